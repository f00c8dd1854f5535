//! Long handlers, and the loss of an nsqd or an instance.

use std::time::Duration;

use anyhow::Result;
use ensq_rpc::{Context, Endpoint};
use mesh_core::{ErrorKind, try_join_all};
use serde_json::Value;

use super::{caller, channel_stats, client, cluster::nsqd, echoing, expect_echo, failure, rules};
use crate::{
    lab::{Lab, MAX_WAIT, until},
    report::Group,
};

pub(super) async fn run(group: &Group, lab: &Lab) {
    rules! { group, Other, (lab);
        "with a 1 s heartbeat, a 5 s handler runs once and nothing reconnects" => long_handler,
        "requests that wait for room do not use up their attempts" => no_room,
        "calls fail at once while nsqd is down, and work when it is back" => restart,
        "a caller moves to the next nsqd" => failover,
        "the request of an instance that vanishes is served by another" => vanishing,
        "nsqd's refusal of IDENTIFY is quoted" => refused_identify,
    }
}

async fn long_handler(lab: &Lab) -> Result<()> {
    let nsqd = nsqd(lab, &[]).await?;
    // The handler outlasts msg_timeout, so only TOUCH keeps nsqd from taking the request back.
    let url = format!("{}?keepalive=1&msg_timeout=3", nsqd.url());
    let idle = client(&url).await?;
    let nap = |context: Context, seconds| async move {
        tokio::time::sleep(Duration::from_secs(seconds)).await;
        Ok(context.attempts())
    };
    let _endpoint = Endpoint::builder(&url).serve("t", nap).start().await?;
    let (caller, link) = (caller(&url).await?, idle.link());
    for seconds in [5, 0] {
        assert_eq!(caller.call::<u64, u16>("t", &seconds).await?, 1);
    }
    let stats = channel_stats(&nsqd, "t").await;
    assert_eq!([&stats["timeout_count"], &stats["requeue_count"]], [0, 0]);
    assert!(!link.has_changed()?, "the idle publisher reconnected");
    let topic = mesh_core::transport::nsq::Name::new("other")?;
    Ok(idle.publish(&super::address(&nsqd), &topic, "x".into()).await?)
}

async fn no_room(lab: &Lab) -> Result<()> {
    let nsqd = nsqd(lab, &[]).await?;
    let (open, gate) = tokio::sync::watch::channel(false);
    let hold = move |_, _: String| {
        let mut gate = gate.clone();
        async move { Ok(gate.wait_for(|is_open| *is_open).await.is_ok()) }
    };
    let builder = Endpoint::builder(format!("{}?queued_bytes=1024", nsqd.url())).max_attempts(2);
    let (endpoint, caller) = (builder.serve("t", hold).start().await?, caller(&nsqd.url()).await?);
    let text = "x".repeat(2048);
    let calls = (0..8).map(|_| caller.call::<_, bool>("t", &text).timeout(MAX_WAIT).into_future());
    let release = async {
        let have_come_again = async || {
            let stats = channel_stats(&nsqd, "t").await;
            let are_held =
                stats["requeue_count"].as_u64() > Some(0) && stats["in_flight_count"] == 8;
            are_held || endpoint.stats().dropped > 0
        };
        until("the requests without room have come again", have_come_again).await?;
        assert_eq!(endpoint.stats().dropped, 0);
        anyhow::Ok(open.send(true)?)
    };
    let (answers, released) = tokio::join!(try_join_all(calls), release);
    released?;
    assert_eq!(answers?, [true; 8]);
    Ok(())
}

async fn restart(lab: &Lab) -> Result<()> {
    let nsqd = nsqd(lab, &[]).await?;
    let (endpoint, caller) = (echoing(&nsqd.url(), "t").await?, caller(&nsqd.url()).await?);
    let kill = async {
        // Its response shows that the request before it on the connection has been taken too.
        expect_echo(&caller, "t").await?;
        nsqd.kill().await
    };
    let (waiting, killed) = tokio::join!(biased; caller.call::<_, Value>("unserved", &1), kill);
    killed?;
    assert_eq!(failure(waiting, "lost the connection"), (ErrorKind::Disconnected, true));
    until("both notice", async || !caller.is_connected() && !endpoint.is_connected()).await?;
    let meanwhile = caller.call::<_, Value>("t", &1).await;
    assert_eq!(failure(meanwhile, "redialled"), (ErrorKind::Disconnected, false));
    assert_eq!(failure(client(&nsqd.url()).await, "refused").0, ErrorKind::Unreachable);

    nsqd.start().await?;
    until("a call works", async || expect_echo(&caller, "t").await.is_ok()).await?;
    assert_eq!(channel_stats(&nsqd, "t").await["clients"].as_array().map(Vec::len), Some(1));
    Ok(())
}

async fn failover(lab: &Lab) -> Result<()> {
    let (a, b) = (nsqd(lab, &[]).await?, nsqd(lab, &[]).await?);
    let url = format!("{},{}", a.url(), b.url());
    let (_endpoint, first) = (echoing(&url, "t").await?, caller(&url).await?);
    expect_echo(&first, "t").await?;
    assert!(channel_stats(&b, first.reply_topic()).await.is_null());
    a.kill().await?;
    until("a call works", async || expect_echo(&first, "t").await.is_ok()).await?;
    let _late_endpoint = echoing(&url, "late").await?;
    expect_echo(&caller(&url).await?, "late").await
}

async fn vanishing(lab: &Lab) -> Result<()> {
    let nsqd = nsqd(lab, &[]).await?;
    let url = format!("{}?msg_timeout=1", nsqd.url());
    let doomed = client(&url).await?;
    let (mut inbox, caller) =
        (super::subscribe(&*doomed, "t", "rpc", 1).await?, caller(&url).await?);
    let replace = async {
        let request = super::receive(&mut inbox).await?;
        std::mem::forget(request.receipt);
        drop(doomed);
        let attempts = |context: Context, ()| async move { Ok(context.attempts()) };
        anyhow::Ok(Endpoint::builder(&url).serve("t", attempts).start().await?)
    };
    let (attempts, second) = tokio::join!(caller.call::<_, u16>("t", &()), replace);
    assert_eq!((second.map(drop)?, attempts?), ((), 2));
    Ok(())
}

async fn refused_identify(lab: &Lab) -> Result<()> {
    let nsqd = nsqd(lab, &["--max-heartbeat-interval=2s"]).await?;
    let text = "E_BAD_BODY IDENTIFY heartbeat interval (5000) is invalid";
    assert_eq!(failure(caller(&nsqd.url()).await, text).0, ErrorKind::Invalid);
    Ok(())
}
