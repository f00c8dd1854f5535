//! The client against answers that a real nsqd gives only at the wrong moment.

use anyhow::Result;
use futures_util::{FutureExt, future::join_all};
use mesh_core::{
    ErrorKind,
    transport::{LinkState, nsq::Name},
};

use super::{
    client, failure, receive, rules,
    script::{FakeNsqd, frame},
};
use crate::report::Group;

pub(super) async fn run(group: &Group) {
    rules! { group, Other, ();
        "E_FIN_FAILED costs neither the connection nor a pending PUB" => late_fin,
        "a refused IDENTIFY fails the connect with nsqd's text, and is not retried" => refused_identify,
        "a refused publish fails alone, and those behind it go on a new connection" => refused_publish,
        "a silent nsqd is given up, and its unanswered publish may have run" => silence,
        "a message that times out while it is handled is not handled twice" => repeated,
        "a server that is not nsqd is named as such" => unknown_nsqd,
    }
}

const ID: &str = "0123456789abcdef";

fn message(id: &str, attempts: char, body: &str) -> Vec<u8> {
    frame(2, format!("timestmp\0{attempts}{id}{body}"))
}

async fn late_fin() -> Result<()> {
    let script = FakeNsqd::new().await?;
    let (nsq, mut publisher) = script.connect("keepalive=60").await?;
    let (mut inbox, mut consumer) = script.consumer(&*nsq).await?;
    let late = frame(1, format!("E_FIN_FAILED FIN {ID} failed ID not in flight"));
    for body in ["first", "second"] {
        consumer.send(&message(ID, '\x01', body)).await?;
        let message = receive(&mut inbox).await?;
        assert_eq!(message.body, body);
        message.receipt.finish();
        consumer.expect(&format!("FIN {ID}")).await?;
        consumer.send(&late).await?;
        let answer = [late.clone(), frame(0, "OK")].concat();
        script.publish(&*nsq, &mut publisher, &answer).await??;
    }
    assert!(script.0.accept().now_or_never().is_none(), "it reconnected");
    Ok(())
}

async fn refused_identify() -> Result<()> {
    let (script, text) =
        (FakeNsqd::new().await?, "E_BAD_BODY IDENTIFY heartbeat interval (5000) is invalid");
    let (url, refusal) = (format!("{}?wait=true", script.url()), frame(1, text));
    let (connected, line) = tokio::join!(client(&url), script.accept(&refusal));
    assert_eq!(failure(connected, text).0, ErrorKind::Invalid);
    drop(line?);
    let retry = tokio::time::timeout(std::time::Duration::from_millis(500), script.0.accept());
    assert!(retry.await.is_err(), "it dialled again");
    Ok(())
}

async fn refused_publish() -> Result<()> {
    let script = FakeNsqd::new().await?;
    let (nsq, mut first) = script.connect("keepalive=60").await?;
    let (nsqd, topics) = (script.address(), [Name::new("a")?, Name::new("b")?, Name::new("c")?]);
    let publishes = join_all(topics.iter().map(|topic| nsq.publish(&nsqd, topic, "x".into())));
    let answers = async {
        // All three are here before any is answered.
        for command in ["PUB a", "PUB b", "PUB c"] {
            first.expect(command).await?;
        }
        first.send(&[frame(0, "OK"), frame(1, "E_UNAUTHORIZED no b")].concat()).await?;
        let mut second = script.accept(&frame(0, "OK")).await?;
        second.expect("PUB c").await?;
        second.send(&frame(0, "OK")).await.map(|()| second)
    };
    let (mut outcomes, _second) = tokio::try_join!(publishes.map(Ok), answers)?;
    assert_eq!(failure(outcomes.remove(1), "no b"), (ErrorKind::Denied, false));
    Ok(outcomes.into_iter().collect::<Result<(), _>>()?)
}

async fn silence() -> Result<()> {
    let script = FakeNsqd::new().await?;
    let (nsq, mut line) = script.connect("keepalive=1&connect_timeout=60").await?;
    let outcome = script.publish(&*nsq, &mut line, b"").await?;
    assert_eq!(failure(outcome, "heartbeats"), (ErrorKind::Disconnected, true));
    nsq.link().wait_for(|link| *link == LinkState::Down).await?;
    let _redialled = script.accept(&frame(0, "OK")).await?;
    nsq.link().wait_for(|link| *link == LinkState::Up(1)).await?;
    Ok(())
}

async fn repeated() -> Result<()> {
    let script = FakeNsqd::new().await?;
    let (nsq, _publisher) = script.connect("keepalive=60").await?;
    let (mut inbox, mut line) = script.consumer(&*nsq).await?;
    let other = message("ffffffffffffffff", '\x01', "other");
    line.send(&[message(ID, '\x01', "slow"), message(ID, '\x02', "slow"), other].concat()).await?;
    let (slow, other) = (receive(&mut inbox).await?, receive(&mut inbox).await?);
    assert_eq!([slow.body, other.body], ["slow", "other"]);
    slow.receipt.finish();
    line.expect(&format!("FIN {ID}")).await.map(drop)
}

async fn unknown_nsqd() -> Result<()> {
    let script = FakeNsqd::new().await?;
    let url = script.url();
    let (connected, _line) =
        tokio::join!(client(&url), script.accept(b"HTTP/1.1 400 Bad Request\r\n"));
    assert_eq!(failure(connected, "HTTP port").0, ErrorKind::Unreachable);
    Ok(())
}
