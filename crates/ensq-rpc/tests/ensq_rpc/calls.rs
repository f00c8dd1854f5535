//! Our caller against our endpoint.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use ensq_rpc::{
    Body, Caller, Context, Deadline, Encoding, Endpoint, Error, ErrorKind, Limits, Result,
};
use futures_util::future::join_all;
use mesh_core::mem::Tap;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use crate::{caller, echo, settle};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Point {
    x: i32,
    label: String,
}

fn point() -> Point {
    let label = "é".into();
    Point { x: -3, label }
}

async fn nap(_: Context, seconds: u64) -> Result<u64> {
    sleep(Duration::from_secs(seconds)).await;
    Ok(seconds)
}

/// The encoding byte of each message so far.
fn encodings(tap: &mut Tap) -> Vec<u8> {
    tap.take().iter().map(|(_, message)| message[17]).collect()
}

#[tokio::test(start_paused = true)]
async fn a_response_is_in_the_encoding_of_its_request() {
    let (url, mut tap) = ("mem://in-kind", Tap::new("in-kind"));
    let all = [Encoding::Json, Encoding::Bert, Encoding::MessagePack, Encoding::Bincode];
    let endpoint = Endpoint::builder(url).encodings(all);
    let _endpoint = endpoint.serve("t", echo::<Point>).start().await.unwrap();
    let caller = caller(url).await;
    for encoding in all {
        let back: Point = caller.call("t", &point()).encoding(encoding).await.unwrap();
        assert_eq!(back, point());
    }
    assert_eq!(encodings(&mut tap), [1, 1, 2, 2, 3, 3, 0, 0]);
}

#[tokio::test(start_paused = true)]
async fn an_encoding_that_the_endpoint_lacks_falls_back_on_json() {
    let (url, mut tap) = ("mem://fallback", Tap::new("fallback"));
    let endpoint = Endpoint::builder(url).encodings([Encoding::Binary]);
    let _endpoint = endpoint.serve("t", echo::<Point>).start().await.unwrap();
    let caller = caller(url).await;
    for encoding in [Encoding::Bert, Encoding::Bincode] {
        let back: Point = caller.call("t", &point()).encoding(encoding).await.unwrap();
        assert_eq!(back, point());
        assert_eq!(encodings(&mut tap), [encoding.code(), 255, 1, 1]);
    }
}

#[tokio::test(start_paused = true)]
async fn binary_bodies_pass_untouched() {
    let url = "mem://binary";
    let _endpoint = Endpoint::builder(url)
        .serve("typed", echo::<Vec<u8>>)
        .serve("length", |_, text: String| async move { Ok(text.len()) })
        .serve_raw("raw", echo)
        .start()
        .await
        .unwrap();
    let caller = Caller::builder(url).encoding(Encoding::Binary);
    let caller = caller.start().await.unwrap();
    for bytes in [Vec::new(), (0..=255).collect()] {
        let body = Body::new(Encoding::Binary, bytes.clone());
        for topic in ["typed", "raw"] {
            assert_eq!(caller.call_raw(topic, body.clone()).await.unwrap(), body);
        }
        assert_eq!(caller.call::<_, Vec<u8>>("raw", &bytes).await.unwrap(), bytes);
    }
    assert_eq!(caller.call::<_, usize>("length", "four").await.unwrap(), 4);
}

#[tokio::test(start_paused = true)]
async fn a_failing_handler_is_silent_runs_once_and_harms_no_other_call() {
    let (url, runs) = ("mem://failing", Arc::new(AtomicUsize::new(0)));
    let counted = runs.clone();
    let handler = move |_, n: u8| {
        counted.fetch_add(1, Relaxed);
        assert_ne!(n, 0, "a panic before the future is made");
        async move {
            match n {
                1 => Err(Error::failed("no")),
                2 => Ok("x".repeat(1 << 20)),
                _ => Ok("fine".to_owned()),
            }
        }
    };
    let endpoint = Endpoint::builder(url).serve("t", handler);
    let (endpoint, caller) = (endpoint.start().await.unwrap(), caller(url).await);
    for n in [0, 1, 2, 256] {
        let error = caller.call::<u16, String>("t", &n).await.unwrap_err();
        assert_eq!((error.kind(), error.may_have_run()), (ErrorKind::Timeout, true));
    }
    assert_eq!(caller.call::<_, String>("t", &3).await.unwrap(), "fine");
    assert_eq!((runs.load(Relaxed), endpoint.stats().bad_messages), (4, 1));
}

#[tokio::test(start_paused = true)]
async fn concurrent_calls_get_their_own_responses_and_late_ones_are_counted() {
    let url = "mem://concurrent";
    let _endpoint = Endpoint::builder(url).serve("nap", nap).start().await.unwrap();
    let caller = caller(url).await;
    let seconds = [12, 9, 5, 0];
    let answers =
        join_all(seconds.iter().map(|s| caller.call::<_, u64>("nap", s).into_future())).await;
    let answers: Vec<_> = answers.into_iter().map(|a| a.map_err(|e| e.kind())).collect();
    assert_eq!(answers, [Err(ErrorKind::Timeout), Ok(9), Ok(5), Ok(0)]);
    sleep(Duration::from_secs(3)).await;
    assert_eq!((caller.stats().late_replies, caller.stats().pending_calls), (1, 0));
}

#[tokio::test(start_paused = true)]
async fn a_deadline_ends_a_call_and_stops_the_next_from_being_sent() {
    let (mut tap, caller) = (Tap::new("deadline"), caller("mem://deadline").await);
    let deadline = Deadline::after(Duration::from_secs(60));
    for sent in [true, false] {
        let error = caller.call::<_, ()>("t", &1).deadline(deadline).await;
        let error = error.unwrap_err();
        assert_eq!((error.kind(), error.may_have_run()), (ErrorKind::Timeout, sent));
        assert_eq!((Instant::now(), tap.take().len()), (deadline.instant(), sent.into()));
    }
}

#[tokio::test(start_paused = true)]
async fn what_cannot_be_sent_fails_at_once_and_did_not_run() {
    let (mut tap, caller) = (Tap::new("unsendable"), caller("mem://unsendable").await);
    let (huge, point) = ("x".repeat(1 << 20), point());
    let failures: [(Result<()>, _); 4] = [
        (caller.call("a b", &1).await, ErrorKind::Invalid),
        (caller.call("t", &huge).await, ErrorKind::TooLarge),
        (caller.call("t", &point).encoding(Encoding::Binary).await, ErrorKind::Invalid),
        (caller.call("t", &1).timeout(Duration::ZERO).await, ErrorKind::Timeout),
    ];
    for (outcome, kind) in failures {
        let error = outcome.unwrap_err();
        assert_eq!((error.kind(), error.may_have_run()), (kind, false), "{error}");
    }
    assert_eq!(tap.take(), []);
}

#[tokio::test(start_paused = true)]
async fn shutdown_answers_what_is_running_and_leaves_the_rest_to_another() {
    let (url, mut limits) = ("mem://draining", Limits::default());
    limits.running_handlers = 2;
    let first = Endpoint::builder(url).limits(limits).serve("nap", nap);
    let (first, caller) = (first.start().await.unwrap(), caller(url).await);
    let calls = join_all((0..5).map(|_| caller.call::<_, u64>("nap", &2).into_future()));
    let handover = async {
        settle().await;
        assert_eq!(first.stats().running_handlers, 2);
        let start = Instant::now();
        tokio::join!(first.shutdown(), first.shutdown());
        assert_eq!(start.elapsed().as_secs_f32().round(), 2.0);
        settle().await;
        assert_eq!((caller.stats().pending_calls, first.is_connected()), (3, false));
        Endpoint::builder(url).serve("nap", nap).start().await
    };
    let (answers, _second) = tokio::join!(calls, handover);
    assert!(answers.iter().all(Result::is_ok), "{answers:?}");
}

#[tokio::test(start_paused = true)]
async fn a_request_outlives_its_instance_until_its_attempts_are_used_up() {
    let url = "mem://attempts";
    let instance = async |max| {
        let handler = |context: Context, ()| async move {
            sleep(Duration::from_secs(1)).await;
            Ok(context.attempts())
        };
        let endpoint = Endpoint::builder(url).max_attempts(max).serve("t", handler);
        let endpoint = endpoint.start().await.unwrap();
        settle().await;
        endpoint
    };
    let caller = caller(url).await;
    for (max, expected, dropped) in [(2, Some(2), 0), (1, None, 1)] {
        let replace = async {
            drop(instance(max).await);
            instance(max).await
        };
        let (answer, second) = tokio::join!(caller.call::<_, u16>("t", &()), replace);
        assert_eq!((answer.ok(), second.stats().dropped), (expected, dropped));
        second.shutdown().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_caller_that_shuts_down_fails_its_calls() {
    let caller = caller("mem://closing").await;
    let shut = async {
        settle().await;
        assert!(caller.is_connected());
        caller.shutdown().await;
    };
    let (waiting, ()) = tokio::join!(caller.call::<_, ()>("t", &()), shut);
    let later = caller.call::<_, ()>("t", &()).await;
    let told = [waiting, later].map(|e| e.map_err(|e| (e.kind(), e.may_have_run())));
    assert_eq!(told, [Err((ErrorKind::Closed, true)), Err((ErrorKind::Closed, false))]);
    assert!(!caller.is_connected());
}

#[tokio::test]
async fn a_bad_setting_is_refused_on_starting() {
    let endpoint = || Endpoint::builder("mem://settings").serve("t", echo::<()>);
    let caller = || Caller::builder("mem://settings");
    for (error, names) in [
        (endpoint().channel("a b").start().await.err(), "a b"),
        (endpoint().allow_reply_to("a/b").start().await.err(), "allow_reply_to"),
        (endpoint().serve("t", echo::<()>).start().await.err(), "already served"),
        (Endpoint::builder("mem://settings").start().await.err(), "topic"),
        (caller().name("x".repeat(38)).start().await.err(), "name"),
        (caller().advertise(&"h".repeat(256), 1).start().await.err(), "advertised"),
    ] {
        let error = error.expect(names);
        assert_eq!(error.kind(), ErrorKind::Invalid);
        assert!(error.to_string().contains(names), "{error}");
    }
    caller().name("x".repeat(37)).start().await.unwrap();
}
