//! Several nsqds, nsqlookupd, and where a response may go.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use anyhow::Result;
use ensq_rpc::{Caller, Endpoint};
use mesh_core::{ErrorKind, transport::nsq::Name};
use serde_json::{Value, json};

use super::{
    address, caller, channel_stats, client, echo, echoing, expect_echo, failure, rules,
    script::{FakeNsqd, fake_http_server, frame},
    subscribe,
};
use crate::{
    lab::{Kind, Lab, MAX_WAIT, Server, Setup, until},
    report::Group,
    standin::http,
};

pub(super) async fn run(group: &Group, lab: &Lab) {
    rules! { group, Other, (lab);
        "RDY is shared equally among the nsqds that are up" => fair_shares,
        "nsqlookupd answers 404, then wrapped, then bare with a second nsqd" => lookupd_forms,
        "an endpoint on an ephemeral topic that knows only nsqlookupd serves" => lookupd_only,
        "calls in a row do not wait for the flush timer" => no_flush_wait,
        "a response goes to a given nsqd under another of its names" => other_name,
        "a response goes to an unknown nsqd only if it is allowed" => unknown_nsqds,
        "the pool of reply connections is bounded" => bounded_pool,
        "a message over nsqd's own limit fails alone, with its text" => lower_limit,
    }
}

pub(super) async fn nsqd(lab: &Lab, flags: &[&str]) -> Result<Server> {
    let setup = flags.iter().copied().fold(Setup::new(Kind::Nsq), Setup::arg);
    lab.private(setup).await
}

async fn fair_shares(lab: &Lab) -> Result<()> {
    let (a, b) = (nsqd(lab, &[]).await?, nsqd(lab, &["--max-rdy-count=70"]).await?);
    let nsq = client(&format!("{},{}", a.url(), b.url())).await?;
    let _inbox = subscribe(&*nsq, "t", "c", 100).await?;
    let ready = async |nsqd: &Server, count: u8| {
        let has = async || channel_stats(nsqd, "t").await["clients"][0]["ready_count"] == count;
        until(&format!("RDY is {count}"), has).await
    };
    tokio::try_join!(ready(&a, 50), ready(&b, 50))?;
    a.kill().await?;
    ready(&b, 70).await?;
    a.start().await?;
    tokio::try_join!(ready(&a, 50), ready(&b, 50)).map(drop)
}

async fn lookupd_forms(lab: &Lab) -> Result<()> {
    let (a, b) = (nsqd(lab, &[]).await?, nsqd(lab, &[]).await?);
    let [first, second] =
        [&a, &b].map(|n| json!({"broadcast_address": "127.0.0.1", "tcp_port": n.port()}));
    let answers = [
        (404, json!({"message": "TOPIC_NOT_FOUND"})),
        (200, json!({"status_code": 200, "status_txt": "OK", "data": {"producers": [first]}})),
        (200, json!({"channels": [], "producers": [first, second]})),
    ];
    let stage = Arc::new(AtomicUsize::new(0));
    let current = stage.clone();
    let (_site, lookupd) = fake_http_server(move |path| match path {
        "/lookup?topic=t" => answers[current.load(Relaxed)].clone(),
        "/nodes" => (200, json!({"producers": []})),
        _ => http::not_found(),
    })
    .await?;
    let _endpoint = echoing(&format!("nsq://?lookupd={lookupd}"), "t").await?;
    for (next, nsqd) in [(1, &a), (2, &b), (2, &a)] {
        stage.store(next, Relaxed);
        expect_echo(&caller(&nsqd.url()).await?, "t").await?;
    }
    Ok(())
}

async fn lookupd_only(lab: &Lab) -> Result<()> {
    let lookupd = lab.private(Setup::new(Kind::NsqLookup)).await?;
    let register = format!("--lookupd-tcp-address=127.0.0.1:{}", lookupd.second_port());
    let url = format!("nsq://?lookupd={}", lookupd.url());
    let _endpoint = echoing(&url, "svc#ephemeral").await?;
    let late = nsqd(lab, &[&register]).await?;
    expect_echo(&caller(&late.url()).await?, "svc#ephemeral").await?;
    expect_echo(&caller(&url).await?, "svc#ephemeral").await?;

    let peers =
        ensq_rpc::adapter::join(url.as_str().into(), Default::default()).await?.peers().await?;
    let listed: Vec<_> = peers.iter().map(|peer| (&peer.id, peer.targets.join(","))).collect();
    assert_eq!(listed, [(&address(&late).to_string(), "svc#ephemeral".to_owned())]);
    lookupd.kill().await?;
    assert_eq!(failure(client(&url).await, "nsqlookupd").0, ErrorKind::Unreachable);
    expect_echo(&caller(&late.url()).await?, "svc#ephemeral").await
}

/// The flush timer and the heartbeats are so slow here that waiting for either would take hours.
async fn no_flush_wait(lab: &Lab) -> Result<()> {
    let nsqd = nsqd(lab, &["--output-buffer-timeout=30s"]).await?;
    let url = format!("{}?keepalive=60", nsqd.url());
    let (_endpoint, caller) = (echoing(&url, "t").await?, caller(&url).await?);
    for _ in 0..100 {
        expect_echo(&caller, "t").await?;
    }
    Ok(())
}

async fn other_name(lab: &Lab) -> Result<()> {
    let (nsqd, topic) = (lab.shared(Kind::Nsq).await?, lab.unique("alias"));
    let _endpoint = echoing(&nsqd.url(), &topic).await?;
    let caller = Caller::builder(nsqd.url()).advertise("localhost", nsqd.port());
    expect_echo(&caller.timeout(MAX_WAIT).start().await?, &topic).await
}

async fn unknown_nsqds(lab: &Lab) -> Result<()> {
    let (nsqd, unknown_nsqd) = (lab.shared(Kind::Nsq).await?, FakeNsqd::new().await?);
    let caller = Caller::builder(nsqd.url()).advertise("127.0.0.1", unknown_nsqd.address().port);
    let (caller, topic) = (caller.timeout(MAX_WAIT).start().await?, lab.unique("far"));
    let strict = echoing(&nsqd.url(), &topic).await?;
    tokio::select! {
        outcome = caller.call::<_, Value>(&topic, &1) => panic!("{outcome:?}"),
        _ = unknown_nsqd.0.accept() => panic!("it was dialled"),
        refused = until("it is refused", async || strict.stats().refused == 1) => refused?,
    }
    strict.shutdown().await;

    let lenient = Endpoint::builder(nsqd.url()).allow_reply_to(unknown_nsqd.address().to_string());
    let _lenient = lenient.serve(&topic, echo).start().await?;
    let published = async {
        let mut line = unknown_nsqd.accept(&frame(0, "OK")).await?;
        line.expect(&format!("PUB {}", caller.reply_topic())).await
    };
    tokio::select! {
        outcome = caller.call::<_, Value>(&topic, &2) => panic!("{outcome:?}"),
        response = published => assert_eq!(response?[17..], *b"\x012"),
    }
    Ok(())
}

async fn bounded_pool(lab: &Lab) -> Result<()> {
    let url = format!("{}?max_connections=1&keepalive=60", lab.shared(Kind::Nsq).await?.url());
    let (nsq, topic, ok) = (client(&url).await?, Name::new("t")?, frame(0, "OK"));
    let (a, b) = (FakeNsqd::new().await?, FakeNsqd::new().await?);
    let publish = async |to: &FakeNsqd| nsq.publish(&to.address(), &topic, "x".into()).await;
    let answer = async |script: &FakeNsqd, other: &FakeNsqd| {
        let mut line = script.accept(&ok).await?;
        line.expect("PUB t").await?;
        assert_eq!(
            failure(publish(other).await, "max_connections"),
            (ErrorKind::Overloaded, false)
        );
        line.send(&ok).await.map(|()| line)
    };
    let ((), mut idle) = tokio::try_join!(async { Ok(publish(&a).await?) }, answer(&a, &b))?;
    tokio::try_join!(async { Ok(publish(&b).await?) }, answer(&b, &a))?;
    let closed = idle.expect("nothing").await.unwrap_err();
    assert!(closed.to_string().starts_with("got \"\""), "{closed}");
    Ok(())
}

async fn lower_limit(lab: &Lab) -> Result<()> {
    let nsqd = nsqd(lab, &["--max-msg-size=1000"]).await?;
    let (_endpoint, caller) = (echoing(&nsqd.url(), "t").await?, caller(&nsqd.url()).await?);
    let large = "x".repeat(1000);
    let (before, refused) =
        tokio::join!(expect_echo(&caller, "t"), caller.call::<_, Value>("t", &large));
    assert_eq!(failure(refused, "message too big"), (ErrorKind::TooLarge, false));
    before.and(expect_echo(&caller, "t").await)
}
