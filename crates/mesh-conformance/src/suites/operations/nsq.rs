//! nsqd and nsqlookupd: a memory queue of zero, a frozen nsqlookupd, and several nsqds.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use mesh_cli::Protocol;
use mesh_core::{
    ErrorKind::{Invalid, Timeout},
    Limits,
    mesh::Request,
};

use super::{cases, failure};
use crate::{
    faults::fixture::{ProtocolFixture, echo},
    lab::{Kind, Lab, MAX_WAIT, Setup, until},
    relay::{Flow, Relay},
    report::Report,
};

pub(super) async fn run(lab: &Lab, report: &Report) {
    cases! { report.group("operations", Kind::Nsq.label(), "-");
        "reply_topic=durable answers all with a memory queue of zero, and a timeout names it" => durable(lab),
        "a frozen nsqlookupd delays no answer" => frozen_lookupd(lab),
        "a prefetch of one runs one handler at a time, on three nsqds" => prefetch(lab),
        "a setting that nsqd refuses is named by its option" => settings(lab),
    }
}

async fn durable(lab: &Lab) -> Result<()> {
    let nsqd = lab.private(Setup::new(Kind::Nsq).arg("--mem-queue-size=0")).await?;
    let fixture = ProtocolFixture::new(lab, Protocol::Ensq, Kind::Nsq, nsqd.url());
    let unanswered =
        fixture.join().await?.call(fixture.request("x", Duration::from_millis(200))).await;
    failure(unanswered, Timeout, "reply_topic=durable")?;
    let (_service, caller) =
        (fixture.serve(echo).await?, fixture.with("reply_topic=durable").join().await?);
    let texts: Vec<_> = (0..200).map(|n| n.to_string()).collect();
    try_join_all(texts.iter().map(|text| fixture.echoes(&*caller, text))).await.map(drop)
}

async fn frozen_lookupd(lab: &Lab) -> Result<()> {
    let lookupd = lab.private(Setup::new(Kind::NsqLookup)).await?;
    let registers = format!("--lookupd-tcp-address=127.0.0.1:{}", lookupd.second_port());
    let _nsqd = lab.private(Setup::new(Kind::Nsq).arg(registers)).await?;
    let frozen = Relay::start(lookupd.port()).await?;
    frozen.set(Flow::Frozen);
    // With so long a timeout, waiting for the frozen one would outlast the case.
    let both = format!("lookupd=127.0.0.1:{},127.0.0.1:{}", frozen.port(), lookupd.port());
    let (url, limits) = (format!("nsq://?{both}&connect_timeout=1h"), Limits::default());
    let nsq = tokio::time::timeout(MAX_WAIT, mesh_brokers::nsq(url.into(), &limits)).await??;
    until("the nsqd is listed", async || nsq.nodes().await.is_ok_and(|all| all.len() == 1)).await?;
    let fixture = ProtocolFixture::new(lab, Protocol::Ensq, Kind::Nsq, "nsq://".into());
    let fixture = fixture.with(both).with("connect_timeout=1h");
    let (_service, caller) = (fixture.serve(echo).await?, fixture.join().await?);
    fixture.echoes(&*caller, "found").await
}

async fn prefetch(lab: &Lab) -> Result<()> {
    let nsqds = try_join_all((0..3).map(|_| lab.private(Setup::new(Kind::Nsq)))).await?;
    let all: Vec<_> = nsqds.iter().map(|nsqd| nsqd.url()).collect();
    let fixture = ProtocolFixture::new(lab, Protocol::Ensq, Kind::Nsq, all.join(","));
    let counts = Arc::new([AtomicUsize::new(0), AtomicUsize::new(0)]);
    let seen = counts.clone();
    let handler = move |request: Request| {
        let counts = seen.clone();
        async move {
            let [running, max] = &*counts;
            max.fetch_max(running.fetch_add(1, Relaxed) + 1, Relaxed);
            tokio::time::sleep(Duration::from_millis(30)).await;
            running.fetch_sub(1, Relaxed);
            echo(request).await
        }
    };
    let service = fixture.join_with(|limits| limits.prefetch = 1).await?;
    service.serve(&fixture.target(), Arc::new(handler)).await?;
    let by_each = all.into_iter().map(async |url| {
        let caller = fixture.via(url).join().await?;
        try_join_all((0..5).map(|_| fixture.echoes(&*caller, "one"))).await
    });
    try_join_all(by_each).await?;
    ensure!(counts[1].load(Relaxed) == 1, "{counts:?}");
    Ok(())
}

async fn settings(lab: &Lab) -> Result<()> {
    let nsqd = lab.private(Setup::new(Kind::Nsq).arg("--max-heartbeat-interval=3s")).await?;
    let start = async |options| {
        let builder = ensq_rpc::Caller::builder(format!("{}?{options}", nsqd.url()));
        builder.start().await
    };
    failure(start("keepalive=5s").await, Invalid, "option keepalive")?;
    failure(start("keepalive=3s&msg_timeout=1h").await, Invalid, "option msg_timeout")?;
    Ok(start("keepalive=3s").await.map(drop)?)
}
