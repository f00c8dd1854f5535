//! Long messages, and chunks that are missing, repeated or lying.

use std::time::{Duration, Instant};

use dripline::{
    Client, ErrorKind, Limits,
    Operation::Cmd,
    Settings,
    wire::{Assembler, Chunk},
};
use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn impossible_places_are_refused_and_the_service_goes_on() {
    let lab = Lab::of(echo("e")).await;
    let mut probe = RawClient::new(&lab.url).await;
    for (place, expected) in [
        ("/5/2", None),
        ("/0/0", None),
        ("/0/99999999999", None),
        ("/0/4000000000", Some(303)),
        ("/59999999/60000000", Some(302)),
        ("", Some(0)),
    ] {
        let whole = request(Cmd, "e", "echo", "{}");
        let mut message = unsplit(whole.clone());
        message.message_id = Some(whole.id + place);
        assert_eq!(probe.ask(message).await, expected, "{place}");
    }
    let stats = lab.service.stats();
    assert_eq!((stats.bad_messages, stats.refused), (4, 1));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn interleaved_chunks_and_heartbeats_never_mix() {
    let mut settings = Settings::default();
    (settings.max_payload_size, settings.message_wait) = (64, 600 * SECOND);
    let often = Duration::from_millis(1);
    let lab = Lab::with(echo("e"), |s| s.settings(settings.clone()).heartbeat_interval(often));
    let lab = lab.await;
    let clients = (0..20).map(|id| {
        let builder = Client::builder(&lab.url).settings(settings.clone());
        tokio::spawn(async move {
            let client = builder.timeout(600 * SECOND).start().await.unwrap();
            for call in 0..50 {
                let payload = json!({"id": id, "text": "µΩ°𝄞".repeat(call + id)});
                assert_eq!(client.cmd::<Value>("e.echo", &payload).await.unwrap(), payload);
            }
        })
    });
    join_all(clients).await.into_iter().for_each(Result::unwrap);
    assert_eq!(lab.service.stats().bad_messages, 0);
}

#[tokio::test(start_paused = true)]
async fn a_missing_chunk_is_answered_once_with_its_gap_marked() {
    let lab = Lab::of(echo("e")).await;
    let mut probe = RawClient::new(&lab.url).await;
    let whole = request(Cmd, "e", "echo", r#"{"values":[1,2]}"#);
    let chunks: Vec<_> = whole.encode("requests", 6).collect();
    let start = tokio::time::Instant::now();
    probe.send(chunks[2].clone()).await;
    probe.send(chunks[0].clone()).await;
    let reply = probe.receive().await.unwrap();
    assert_eq!((code_of(&reply), start.elapsed()), (302, SECOND));
    assert_eq!(reply.parse::<Value>().unwrap()["invalid"], r#"{"valu######,2]}"#);
    assert_eq!(probe.ask(chunks[1].clone()).await, None);
}

#[tokio::test(start_paused = true)]
async fn messages_over_the_limit_are_refused_in_both_directions() {
    let mut limits = Limits::default();
    limits.message_bytes = 15_000;
    let long = "x".repeat(20_000);
    let endpoint = echo("e").get("", |_| async { Ok("x".repeat(20_000)) });
    let lab = Lab::with(endpoint, |s| s.limits(limits)).await;
    assert_eq!(code(lab.client.cmd::<Value>("e.echo", &long).await), 303);
    assert_eq!(code(lab.client.get::<String>("e").await), 999);
    let unsent = lab.service.client().set("e", &long).await.unwrap_err();
    assert_eq!((unsent.kind(), unsent.may_have_run()), (ErrorKind::TooLarge, false));
}

#[test]
fn incomplete_messages_hold_bounded_memory_and_give_it_back() {
    let mut limits = Limits::default();
    limits.reassembly_bytes = 100_000;
    let (mut assembler, now) = (Assembler::new(SECOND, &limits), Instant::now());
    let mut refused = 0;
    for _ in 0..1000 {
        let first = request(Cmd, "e", "", "{}").encode("requests", 1).next();
        if let Err(broken) = assembler.insert(Chunk::decode(first.unwrap()).unwrap(), now) {
            assert_eq!(broken.error.kind(), ErrorKind::Overloaded);
            refused += 1;
        }
        assert!(assembler.held_bytes() <= 100_000);
    }
    assert!(refused > 800 && assembler.expire(now).is_none());
    let expired = std::iter::from_fn(|| assembler.expire(now + SECOND)).count();
    assert_eq!((expired + refused, assembler.held_bytes()), (1000, 0));
}
