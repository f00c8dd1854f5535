//! ensq-rpc and the NSQ client beneath it, on nsqd if it is on `PATH` and else on the stand-in.

mod cluster;
mod contract;
mod dialogues;
mod erlang;
mod python;
mod recovery;
mod script;
mod scripted;
mod security;
mod vectors;

use std::sync::Arc;

use anyhow::{Context as _, Result};
use ensq_rpc::{Caller, Context, Endpoint};
use mesh_core::{
    ErrorKind, Limits,
    transport::{
        Inbox,
        nsq::{Address, Message, Name, Nsq, Subscription},
    },
};
use serde_json::{Value, json};
pub(super) use vectors::{check_vectors, samples};

use crate::{
    lab::{Kind, Lab, MAX_WAIT, Server},
    report::Report,
    standin::http,
};

/// Runs each `rule => function` as a case of `group`, with the same arguments.
macro_rules! rules {
    ($group:expr, $direction:ident, $arguments:tt; $($rule:literal => $case:ident,)*) => {
        $($group.case($crate::report::Direction::$direction, $rule, $case $arguments).await;)*
    };
}
use rules;

/// Runs the cases against brokers and peers.
pub(super) async fn run(lab: &Lab, report: &Report) -> Result<()> {
    let nsqd = lab.shared(Kind::Nsq).await?;
    let on_nsqd = |peer| report.group("ensq", Kind::Nsq.label(), peer);
    contract::run(&report.group("ensq", "in memory", "contract"), "mem://contract").await;
    // Only an outright REQ, and no timeout, can bring a message back within a case.
    contract::run(&on_nsqd("contract"), &format!("{}?msg_timeout=15m", nsqd.url())).await;
    python::run(&on_nsqd("pynsq"), lab, &nsqd).await;
    erlang::run(&report.group("ensq", "-", "Erlang terms"), lab).await;
    scripted::run(&report.group("ensq", "scripted", "-")).await;
    let own = on_nsqd("-");
    tokio::join!(cluster::run(&own, lab), recovery::run(&own, lab));
    security::run(&own, lab).await?;
    dialogues::run(&on_nsqd("captured dialogues"), lab).await
}

async fn client(url: &str) -> mesh_core::Result<Arc<dyn Nsq>> {
    mesh_brokers::nsq(url.into(), &Limits::default()).await
}

async fn caller(url: &str) -> mesh_core::Result<Caller> {
    Caller::builder(url).timeout(MAX_WAIT).start().await
}

async fn echo(_: Context, request: Value) -> mesh_core::Result<Value> {
    Ok(request)
}

async fn echoing(url: &str, topic: &str) -> mesh_core::Result<Endpoint> {
    Endpoint::builder(url).serve(topic, echo).start().await
}

async fn expect_echo(caller: &Caller, topic: &str) -> Result<()> {
    let sent = json!({"n": fastrand::u32(..)});
    assert_eq!(caller.call::<_, Value>(topic, &sent).await?, sent);
    Ok(())
}

async fn subscribe(
    nsq: &dyn Nsq,
    topic: &str,
    channel: &str,
    prefetch: u16,
) -> Result<Inbox<Message>> {
    let subscription = Subscription::new(Name::new(topic)?, Name::new(channel)?, prefetch);
    Ok(nsq.subscribe(subscription).await?)
}

async fn receive(inbox: &mut Inbox<Message>) -> Result<Message> {
    tokio::time::timeout(MAX_WAIT, inbox.next()).await?.context("the inbox has ended")
}

/// The kind of an error that says `text`, and whether the request may have run.
#[track_caller]
fn failure<T>(outcome: mesh_core::Result<T>, text: &str) -> (ErrorKind, bool) {
    let error = outcome.err().unwrap_or_else(|| panic!("no error about {text:?}"));
    assert!(error.to_string().contains(text), "{error}");
    (error.kind(), error.may_have_run())
}

fn address(nsqd: &Server) -> Address {
    Address::new("127.0.0.1", nsqd.port())
}

/// What nsqd itself says of the first channel of `topic`; null if there is none.
async fn channel_stats(nsqd: &Server, topic: &str) -> Value {
    let stats = http::get(([127, 0, 0, 1], nsqd.second_port()).into(), "/stats?format=json").await;
    let stats = stats.map(|(_, stats)| stats).unwrap_or_default();
    let mut topics = stats["topics"].as_array().into_iter().flatten();
    let found = topics.find(|found| found["topic_name"] == topic);
    found.map(|found| found["channels"][0].clone()).unwrap_or_default()
}
