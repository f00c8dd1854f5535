//! Brokers as operators run them: today's versions, limits, permissions, alarms and failovers.

mod mqtt;
mod nats;
mod nsq;
mod rabbitmq;
mod rabbitmq_cluster;
mod redis;
mod urls;

use std::{process::Command, sync::Arc, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use mesh_cli::Protocol;
use mesh_core::{
    Error, ErrorKind, Limits,
    mesh::Mesh,
    transport::{
        Inbox,
        pubsub::{Message, PubSub, Subject},
    },
};
pub use rabbitmq::stop_cleanly;

use crate::{
    faults::fixture::{ProtocolFixture, echo},
    lab::{self, Lab, MAX_WAIT, Process, until},
    report::Report,
};

/// Runs each `rule => future` as a case of `group`, one after the other.
macro_rules! cases {
    ($group:expr; $($rule:literal => $case:expr,)*) => {
        $($group.case($crate::report::Direction::Other, $rule, $case).await;)*
    };
}
use cases;

pub(super) async fn run(lab: &Lab, report: &Report) -> Result<()> {
    let light = async {
        urls::run(lab, report).await;
        nats::run(lab, report).await;
        mqtt::run(lab, report).await;
        nsq::run(lab, report).await;
    };
    tokio::join!(light, redis::run(lab, report), rabbitmq::run(lab, report));
    rabbitmq_cluster::run(lab, report).await;
    Ok(())
}

async fn pubsub(url: &str) -> mesh_core::Result<Arc<dyn PubSub>> {
    mesh_brokers::pubsub(url.into(), &Limits::default()).await
}

async fn send(bus: &dyn PubSub, to: &str, payload: &'static str) -> mesh_core::Result<()> {
    bus.publish(&Subject::new(to)?, None, payload.into()).await
}

async fn next<T>(inbox: &mut Inbox<T>) -> Result<T> {
    let next = tokio::time::timeout(MAX_WAIT, inbox.next()).await;
    next.context("no message came")?.context("the inbox ended")
}

/// Publishes until a message comes through, as it does once everything is restored.
async fn until_carried(sender: &dyn PubSub, to: &str, inbox: &mut Inbox<Message>) -> Result<()> {
    while inbox.try_next().is_some() {}
    let carried = async || send(sender, to, "again").await.is_ok() && inbox.try_next().is_some();
    until("a message comes through", carried).await
}

/// The error of an outcome that must be of this kind, and say `words`.
fn failure<T>(outcome: mesh_core::Result<T>, kind: ErrorKind, words: &str) -> Result<Error> {
    let Err(error) = outcome else {
        bail!("it succeeded, instead of failing with {words:?}");
    };
    ensure!(error.kind() == kind && error.to_string().contains(words), "{error:?}");
    Ok(error)
}

fn with_login(url: &str, login: &str) -> String {
    url.replacen("://", &format!("://{login}@"), 1)
}

fn mesh(args: &[&str]) -> Result<Command> {
    let mut command = lab::program("mesh")?;
    command.args(args);
    Ok(command)
}

/// Starts `mesh serve --echo`, whose log a case can read.
async fn serving(lab: &Lab, fixture: &ProtocolFixture) -> Result<Process> {
    lab.spawn(&mut mesh(&["serve", &fixture.url(), &fixture.target(), "--echo"])?)?.ready().await
}

async fn until_logged(process: &Process, words: &str) -> Result<()> {
    let logged = until("it is logged", async || process.log().contains(words)).await;
    logged.map_err(|_| process.failure(&format!("did not log {words:?}")))
}

/// `mesh emit` must fail, and give the broker's own `words`.
async fn emit_is_refused(lab: &Lab, fixture: &ProtocolFixture, words: &str) -> Result<()> {
    let payload = String::from_utf8(fixture.request("x", MAX_WAIT).payload.into())?;
    let output =
        lab.output(&mut mesh(&["emit", &fixture.url(), &fixture.target(), &payload])?, b"").await?;
    ensure!(output.status != Some(0) && output.stderr.contains(words), "{output:?}");
    Ok(())
}

/// A call of `bytes` fails as too large and not run, while small calls around it are answered.
async fn too_large_alone(fixture: &ProtocolFixture, bytes: usize) -> Result<()> {
    let (_service, caller) = (fixture.serve(echo).await?, fixture.join().await?);
    fixture.echoes(&*caller, "before").await?;
    let small =
        futures_util::future::try_join_all((0..20).map(|_| fixture.echoes(&*caller, "small")));
    let (large, small) =
        tokio::join!(caller.call(fixture.request(&"x".repeat(bytes), MAX_WAIT)), small);
    ensure!(!failure(large, ErrorKind::TooLarge, "")?.may_have_run());
    small?;
    ensure!(caller.is_connected());
    Ok(())
}

/// Keeps 16 calls in flight until `work` is done, and fails with the first that fails.
async fn calling_throughout(
    fixture: &ProtocolFixture,
    caller: &dyn Mesh,
    work: impl Future<Output = Result<()>>,
) -> Result<usize> {
    let (sent, is_done) = (std::cell::Cell::new(0), std::cell::Cell::new(false));
    let calls = (0..16).map(|_| async {
        while !is_done.get() {
            fixture.echoes(caller, &sent.replace(sent.get() + 1).to_string()).await?;
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        anyhow::Ok(())
    });
    let work = async { work.await.map(|()| is_done.set(true)) };
    tokio::try_join!(futures_util::future::try_join_all(calls), work)?;
    Ok(sent.get())
}

const ON_AMQP: [Protocol; 3] = [Protocol::Moleculer, Protocol::Postman, Protocol::Dripline];
