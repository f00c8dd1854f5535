//! The contract of [`PubSub`].

use anyhow::Result;
use bytes::Bytes;
use mesh_core::{
    ErrorKind, Limits,
    transport::{
        Inbox, LinkState,
        pubsub::{Message, PubSub, Subject},
    },
};

use super::{BrokerFixture, cases, next, refusal, rest};
use crate::{lab::until, report::Group};

pub(super) async fn contract(group: &Group, fixture: impl Fn() -> BrokerFixture) {
    cases! { group, fixture();
        "a subscription is live once made, and gets all in order" => in_order,
        "any bytes arrive unchanged" => any_bytes,
        "patterns match whole tokens, and overlapping ones get one copy each" => patterns,
        "a group shares messages, and replies have an address, or both are refused" => groups,
        "what the broker sent earlier can be taken from another inbox" => across_inboxes,
        "stopping loses nothing that was published before" => stopping,
        "ending one of two like subscriptions leaves the other" => duplicate_subscriptions,
        "a bad pattern or an oversized message fails alone" => refusals,
        "a full inbox drops the excess and counts it" => overflow,
        "an inbox is bounded in bytes, and what is read and dropped adds up exactly" => flood,
        "closing sends what is buffered and ends every inbox" => closing,
        "dropping the connection ends every inbox" => dropping,
    }
}

pub(super) async fn send(
    bus: &dyn PubSub,
    to: &str,
    payload: impl Into<Bytes>,
) -> mesh_core::Result<()> {
    bus.publish(&Subject::new(to)?, None, payload.into()).await
}

/// Publishes `count` numbers.
async fn count_to(bus: &dyn PubSub, to: &str, count: usize) -> Result<()> {
    for n in 0..count {
        send(bus, to, n.to_string()).await?;
    }
    Ok(())
}

/// The payloads up to the next `end`.
async fn until_end(inbox: &mut Inbox<Message>) -> Result<Vec<Bytes>> {
    let mut payloads = Vec::new();
    loop {
        match next(inbox).await?.payload {
            end if end == "end" => return Ok(payloads),
            payload => payloads.push(payload),
        }
    }
}

async fn in_order(fixture: BrokerFixture) -> Result<()> {
    let (sender, receiver) = (fixture.pubsub().await?, fixture.pubsub().await?);
    for round in 0..20 {
        let subject = fixture.name(&round.to_string());
        let mut inbox = receiver.subscribe(&subject, None).await?;
        count_to(&*sender, &subject, 50).await?;
        for n in 0..50 {
            let message = next(&mut inbox).await?;
            assert_eq!(
                (message.subject.as_str(), message.payload),
                (&*subject, n.to_string().into())
            );
        }
    }
    Ok(())
}

async fn any_bytes(fixture: BrokerFixture) -> Result<()> {
    let (bus, subject) = (fixture.pubsub().await?, fixture.name("grüße/$x"));
    let mut inbox = bus.subscribe(&subject, None).await?;
    for payload in
        [vec![], b"\r\nPING\r\n\0\xFF".to_vec(), (0..1 << 20).map(|n| (n % 251) as u8).collect()]
    {
        send(&*bus, &subject, payload.clone()).await?;
        let message = next(&mut inbox).await?;
        assert!(message.payload == payload && !message.no_responders, "{} bytes", payload.len());
    }
    Ok(())
}

async fn patterns(fixture: BrokerFixture) -> Result<()> {
    let bus = fixture.pubsub().await?;
    let mut inboxes = Vec::new();
    for (pattern, expected) in [
        ("a.b", &["a.b"][..]),
        ("a.*", &["a.b", "a.c"]),
        ("*.b", &["a.b", "ab.b"]),
        ("a.>", &["a.b", "a.c", "a.b.c"]),
    ] {
        inboxes.push((bus.subscribe(&fixture.name(pattern), None).await?, pattern, expected));
    }
    for subject in ["a", "a.b", "a.c", "ab.b", "a.b.c"] {
        send(&*bus, &fixture.name(subject), subject).await?;
    }
    send(&*bus, &fixture.name("a.b"), "end").await?;
    for (inbox, pattern, expected) in &mut inboxes {
        assert_eq!(until_end(inbox).await?, *expected, "{pattern}");
    }
    for (mut inbox, pattern, _) in inboxes.split_off(1) {
        inbox.stop().await;
        assert!(rest(&mut inbox).await.is_empty(), "{pattern}");
    }
    send(&*bus, &fixture.name("a.b"), "still").await?;
    assert_eq!(next(&mut inboxes[0].0).await?.payload, "still");
    Ok(())
}

async fn groups(fixture: BrokerFixture) -> Result<()> {
    let bus = fixture.pubsub().await?;
    let (to, reply) = (Subject::new(fixture.name("work"))?, Subject::new(fixture.name("reply"))?);
    if !bus.has_groups() {
        let unsupported = Some(ErrorKind::Unsupported);
        assert_eq!(refusal(bus.subscribe(to.as_str(), Some("g")).await), unsupported);
        assert_eq!(refusal(bus.publish(&to, Some(&reply), Bytes::new()).await), unsupported);
        return Ok(());
    }
    let mut replies = bus.subscribe(reply.as_str(), None).await?;
    bus.publish(&to, Some(&reply), Bytes::new()).await?;
    bus.flush().await?;
    assert!(replies.try_next().is_some_and(|notice| notice.no_responders));
    let mut members = [
        bus.subscribe(to.as_str(), Some("g")).await?,
        bus.subscribe(to.as_str(), Some("g")).await?,
    ];
    for _ in 0..100 {
        bus.publish(&to, Some(&reply), Bytes::new()).await?;
    }
    let mut shares = Vec::new();
    for member in &mut members {
        member.stop().await;
        let share = rest(member).await;
        assert!(share.iter().all(|message| message.reply.as_ref() == Some(&reply)));
        shares.push(share.len());
    }
    assert!(shares[0] + shares[1] == 100 && !shares.contains(&0), "{shares:?}");
    Ok(())
}

async fn across_inboxes(fixture: BrokerFixture) -> Result<()> {
    let (bus, early, late) = (fixture.pubsub().await?, fixture.name("early"), fixture.name("late"));
    let (mut first, mut second) =
        (bus.subscribe(&early, None).await?, bus.subscribe(&late, None).await?);
    count_to(&*bus, &early, 500).await?;
    send(&*bus, &late, "").await?;
    next(&mut second).await?;
    assert_eq!(std::iter::from_fn(|| first.try_next()).count(), 500);
    Ok(())
}

async fn stopping(fixture: BrokerFixture) -> Result<()> {
    let (bus, subject) = (fixture.pubsub().await?, fixture.name("x"));
    let mut inbox = bus.subscribe(&subject, None).await?;
    count_to(&*bus, &subject, 500).await?;
    inbox.stop().await;
    send(&*bus, &subject, "late").await?;
    bus.flush().await?;
    assert_eq!(rest(&mut inbox).await.len(), 500);
    if bus.has_groups() {
        // This shows that the broker itself has unsubscribed, or it would not report that nobody
        // listens.
        let reply = Subject::new(fixture.name("reply"))?;
        let mut replies = bus.subscribe(reply.as_str(), None).await?;
        let mut other = bus.subscribe(&subject, None).await?;
        other.stop().await;
        bus.publish(&Subject::new(subject)?, Some(&reply), Bytes::new()).await?;
        assert!(next(&mut replies).await?.no_responders);
    }
    Ok(())
}

async fn duplicate_subscriptions(fixture: BrokerFixture) -> Result<()> {
    let (bus, subject) = (fixture.pubsub().await?, fixture.name("x"));
    let mut kept = bus.subscribe(&subject, None).await?;
    drop(bus.subscribe(&subject, None).await?);
    bus.subscribe(&subject, None).await?.stop().await;
    send(&*bus, &subject, "one").await?;
    send(&*bus, &subject, "end").await?;
    assert_eq!(until_end(&mut kept).await?, ["one"]);
    Ok(())
}

async fn refusals(fixture: BrokerFixture) -> Result<()> {
    let (bus, subject) = (fixture.pubsub().await?, fixture.name("x"));
    let mut inbox = bus.subscribe(&subject, None).await?;
    for pattern in ["", "a b", "a\r\nb", "a.>.b", &"x".repeat(5000)] {
        assert_eq!(refusal(bus.subscribe(pattern, None).await), Some(ErrorKind::Invalid));
    }
    let oversized = send(&*bus, &subject, vec![0; bus.max_payload() + 1]).await;
    assert_eq!(refusal(oversized), Some(ErrorKind::TooLarge));
    // Subjects that only some brokers can carry.
    for odd in ["a#", "a+", "a\u{85}", "a\u{FFFF}", &"a/".repeat(300)] {
        let outcome = refusal(send(&*bus, &fixture.name(odd), "").await);
        assert!(matches!(outcome, None | Some(ErrorKind::Invalid)), "{odd:?}: {outcome:?}");
    }
    send(&*bus, &subject, "fine").await?;
    assert_eq!(next(&mut inbox).await?.payload, "fine");
    assert_eq!(*bus.link().borrow(), LinkState::Up(0));
    Ok(())
}

async fn overflow(fixture: BrokerFixture) -> Result<()> {
    let mut limits = Limits::default();
    limits.queued_messages = 10;
    let (bus, subject) =
        (mesh_brokers::pubsub((&fixture.url).into(), &limits).await?, fixture.name("x"));
    let mut inbox = bus.subscribe(&subject, None).await?;
    count_to(&*bus, &subject, 30).await?;
    until("20 are counted as dropped", async || bus.dropped() == 20).await?;
    assert_eq!(std::iter::from_fn(|| inbox.try_next()).count(), 10);
    send(&*bus, &subject, "next").await?;
    assert_eq!(next(&mut inbox).await?.payload, "next");
    Ok(())
}

async fn flood(fixture: BrokerFixture) -> Result<()> {
    let mut limits = Limits::default();
    limits.queued_bytes = 200_000;
    let bus = mesh_brokers::pubsub((&fixture.url).into(), &limits).await?;
    let (full, other) = (fixture.name("full"), fixture.name("other"));
    let (mut unread, mut read) =
        (bus.subscribe(&full, None).await?, bus.subscribe(&other, None).await?);
    // In rounds, since Mosquitto itself drops what is 1,000 messages ahead of a subscriber.
    let (rounds, payload) = (if bus.has_groups() { 40 } else { 2 }, Bytes::from(vec![0; 1000]));
    for _ in 0..rounds {
        for _ in 0..500 {
            send(&*bus, &full, payload.clone()).await?;
        }
        send(&*bus, &other, "end").await?;
        next(&mut read).await?;
    }
    let kept = std::iter::from_fn(|| unread.try_next()).count() as u64;
    assert!((50..=100).contains(&kept), "{kept}");
    assert_eq!(kept + bus.dropped(), rounds * 500);
    Ok(())
}

async fn closing(fixture: BrokerFixture) -> Result<()> {
    let (sender, receiver, subject) =
        (fixture.pubsub().await?, fixture.pubsub().await?, fixture.name("x"));
    let mut inbox = receiver.subscribe(&subject, None).await?;
    let mut own = sender.subscribe(&fixture.name("own"), None).await?;
    count_to(&*sender, &subject, 500).await?;
    send(&*sender, &subject, "end").await?;
    sender.close().await;
    sender.close().await;
    assert!(own.next().await.is_none());
    assert_eq!(*sender.link().borrow(), LinkState::Closed);
    assert_eq!(refusal(send(&*sender, &subject, "").await), Some(ErrorKind::Closed));
    assert_eq!(until_end(&mut inbox).await?.len(), 500);
    Ok(())
}

async fn dropping(fixture: BrokerFixture) -> Result<()> {
    let bus = fixture.pubsub().await?;
    let (mut inbox, link) = (bus.subscribe(&fixture.name("x"), None).await?, bus.link());
    drop(bus);
    assert!(inbox.next().await.is_none());
    assert_eq!(*link.borrow(), LinkState::Closed);
    Ok(())
}
