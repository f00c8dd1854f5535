//! Requests and responses.

use std::{collections::BTreeSet, time::Duration};

use futures_util::future::join_all;
use kaa_ism::{
    Context, Error, ErrorKind, KaaError, Layout, Replica, Target,
    catalogue::{
        cip::{CommandInvocationRequest, CommandInvocationResult},
        esp::{ClientData, ExtensionData},
        scmp::ServiceSpecificConfigurationUpdateEvent as Reload,
    },
    wire::Record,
};
use tokio::time::{Instant, sleep};

use crate::support::{Answer, Ask, TestBroker, ask, collector, decode, idle, reply_of};

const ASKED: &str = "kaa.v1.service.svc.efmp.ep-filters-request";

#[tokio::test(start_paused = true)]
async fn a_request_has_the_common_fields_and_the_usual_reply_subject() {
    let net = TestBroker::new();
    let (caller, mut tap) = (net.replica("app", "r1").await, net.tap(ASKED).await);
    let request = ask("e");
    let (answer, seen) = tokio::join!(caller.call("svc", &request).into_future(), async {
        let seen = tap.next().await.unwrap();
        net.answer(&seen).await;
        seen
    });
    assert_eq!(reply_of(&seen), "kaa.v1.replica.r1.efmp.ep-filters-response");
    let sent: Ask = decode(&seen);
    assert_eq!((sent.correlation_id.len(), sent.timeout), (36, 10_000));
    assert!(sent.timestamp > 1_700_000_000_000);
    assert_eq!(answer.unwrap().correlation_id, sent.correlation_id);
}

#[tokio::test(start_paused = true)]
async fn replicas_share_an_instance_and_can_be_named() {
    let net = TestBroker::new();
    let _servers = [net.server("svc", "a").await, net.server("svc", "b").await];
    let (caller, mut served) = (net.replica("app", "r1").await, BTreeSet::new());
    for _ in 0..64 {
        served.extend(caller.call("svc", &ask("e")).await.unwrap().filter_ids);
        let named = caller.call(Target::replica("b"), &ask("e")).await.unwrap();
        assert_eq!((named.filter_ids, &*named.endpoint_id), (vec!["b".to_owned()], "e"));
    }
    idle().await;
    assert_eq!((served.len(), caller.stats().late_replies), (2, 0));
}

#[tokio::test(start_paused = true)]
async fn calls_that_share_a_correlation_id_each_get_their_own_response() {
    let net = TestBroker::new();
    let (caller, mut tap) = (net.replica("app", "r1").await, net.tap(ASKED).await);
    let requests: Vec<_> = (0..100).map(|n| ask(&n.to_string()).correlation_id("trace")).collect();
    let calls = join_all(requests.iter().map(|request| caller.call("svc", request).into_future()));
    let (answers, ()) = tokio::join!(calls, async {
        let mut seen = Vec::new();
        while seen.len() < 100 {
            seen.push(tap.next().await.unwrap());
        }
        for request in seen.iter().rev() {
            net.answer(request).await;
        }
    });
    for (request, answer) in requests.iter().zip(answers) {
        let answer = answer.unwrap();
        assert_eq!((&answer.endpoint_id, &*answer.correlation_id), (&request.endpoint_id, "trace"));
    }
}

#[tokio::test(start_paused = true)]
async fn a_late_response_does_not_answer_the_retry() {
    let net = TestBroker::new();
    let (caller, mut tap) = (net.replica("app", "r1").await, net.tap(ASKED).await);
    let first = caller.call("svc", &ask("first")).correlation_id("trace").await.unwrap_err();
    assert_eq!((first.kind(), first.may_have_run()), (ErrorKind::Timeout, true));
    let second = ask("second");
    let retry = caller.call("svc", &second).correlation_id("trace").into_future();
    let (answer, ()) = tokio::join!(retry, async {
        for request in [tap.next().await.unwrap(), tap.next().await.unwrap()] {
            net.answer(&request).await;
        }
    });
    assert_eq!(answer.unwrap().endpoint_id, "second");
    assert_eq!((caller.stats().late_replies, caller.stats().pending_calls), (1, 0));
}

#[tokio::test(start_paused = true)]
async fn a_missing_instance_fails_at_once() {
    let net = TestBroker::new();
    let (caller, request, start) = (net.replica("app", "r1").await, ask("e"), Instant::now());
    for error in join_all((0..20).map(|_| caller.call("nobody", &request).into_future())).await {
        let error = error.unwrap_err();
        assert_eq!((error.kind(), error.may_have_run()), (ErrorKind::NotFound, false));
        assert!(error.to_string().starts_with("kaa.v1.service.nobody.efmp."), "{error}");
    }
    assert_eq!(start.elapsed(), Duration::ZERO);
}

#[tokio::test(start_paused = true)]
async fn a_nameless_503_spares_the_live_call() {
    for (watched, kind) in [(false, ErrorKind::NotFound), (true, ErrorKind::Timeout)] {
        let net = TestBroker::new();
        let _monitor = net.tap(if watched { "kaa.v1.>" } else { "other" }).await;
        let (server, caller) = (net.replica("svc", "s").await, net.replica("app", "r1").await);
        let slow = |_, _: Ask| async {
            sleep(Duration::from_secs(2)).await;
            Ok(Answer::default())
        };
        server.serve(slow).await.unwrap();
        let request = ask("e");
        let (live, missing) = tokio::join!(caller.call("svc", &request).into_future(), async {
            idle().await;
            caller.call("nobody", &request).await
        });
        assert_eq!(live.unwrap().endpoint_id, "e");
        assert_eq!(missing.unwrap_err().kind(), kind);
        assert_eq!(caller.stats().bad_messages, 0);
    }
}

#[tokio::test(start_paused = true)]
async fn the_answer_to_a_one_way_message_is_not_taken_for_that_of_a_call_with_its_id() {
    for call_first in [false, true] {
        let net = TestBroker::new();
        let (caller, mut tap) = (net.replica("app", "r1").await, net.tap(ASKED).await);
        let (receiver, mut received) = collector::<Answer>();
        caller.receive(receiver).await.unwrap();
        let pause = async |waits: bool| sleep(Duration::from_millis(waits.into())).await;
        let send = async {
            pause(call_first).await;
            caller
                .send("svc", &ask("sent"))
                .correlation_id("c")
                .reply_to::<Answer>()
                .await
                .unwrap();
        };
        let call = async {
            pause(!call_first).await;
            caller.call("svc", &ask("called")).correlation_id("c").await.unwrap()
        };
        let answer_the_message_first = async {
            let mut seen = [tap.next().await.unwrap(), tap.next().await.unwrap()];
            seen.rotate_left(call_first.into());
            for request in &seen {
                net.answer(request).await;
            }
        };
        let ((), response, ()) = tokio::join!(send, call, answer_the_message_first);
        assert_eq!(response.endpoint_id, "called");
        assert_eq!(received.recv().await.unwrap().1.endpoint_id, "sent");
    }
}

#[tokio::test(start_paused = true)]
async fn the_503_of_a_one_way_message_spares_a_call() {
    let net = TestBroker::new();
    let (caller, mut tap) = (net.replica("app", "r1").await, net.tap(ASKED).await);
    let request = ask("e");
    let (live, ()) = tokio::join!(caller.call("svc", &request).into_future(), async {
        let seen = tap.next().await.unwrap();
        caller.send("nobody", &request).reply_to::<Answer>().await.unwrap();
        idle().await;
        net.answer(&seen).await;
    });
    assert_eq!(live.unwrap().endpoint_id, "e");
}

#[tokio::test(start_paused = true)]
async fn errors_panics_and_oversized_responses_become_statuses() {
    let net = TestBroker::new();
    let (server, caller) = (net.replica("ext", "s").await, net.replica("app", "r1").await);
    let handler = |_, request: ClientData| async move {
        match &*request.resource_path {
            "/own" => Err(KaaError::new(409, "conflict").into()),
            "/fine" => Err(KaaError::new(200, "fine").into()),
            "/denied" => Err(Error::new(ErrorKind::Denied, "no")),
            "/huge" => Ok(ExtensionData::default().payload(vec![0; 2 << 20])),
            _ => panic!("boom"),
        }
    };
    server.serve(handler).await.unwrap();
    for (path, status) in
        [("/own", 409), ("/panic", 500), ("/fine", 500), ("/denied", 403), ("/huge", 413)]
    {
        let request = ClientData::default().resource_path(path).endpoint_id("e").request_id(7);
        let error = caller.call("ext", &request).await.unwrap_err();
        assert!(error.is_remote() && error.may_have_run());
        assert_eq!(error.detail::<KaaError>().unwrap().status_code, status);

        let answer = caller.call("ext", &request).any_status().await.unwrap();
        assert_eq!(
            (answer.status_code, answer.request_id, &*answer.resource_path),
            (status, Some(7), path)
        );
        assert_eq!(answer.endpoint_id.as_deref(), Some("e"));
        assert_eq!(answer.extension_instance_name.as_deref(), Some("ext"));
    }
}

#[tokio::test(start_paused = true)]
async fn a_nested_call_carries_the_correlation_id_even_to_itself() {
    let net = TestBroker::new();
    let server = net.replica("svc", "s").await;
    let handler = |ctx: Context, request: Ask| async move {
        let mut ids = match request.endpoint_id.get(1..) {
            Some(rest) => ctx.replica().call("svc", &ask(rest)).await?.filter_ids,
            None => Vec::new(),
        };
        ids.push(request.correlation_id);
        Ok(Answer::default().filter_ids(ids))
    };
    server.serve(handler).await.unwrap();
    let answer = server.call("svc", &ask("ab")).await.unwrap();
    assert_eq!(answer.filter_ids, [&*answer.correlation_id; 3]);
}

#[tokio::test(start_paused = true)]
async fn command_results_are_matched_by_their_triple() {
    let net = TestBroker::new();
    let caller = net.replica("app", "r1").await;
    let mut tap = net.tap("kaa.v1.service.cex.cip.command-request").await;
    let command =
        CommandInvocationRequest::default().endpoint_id("e").command_type("reboot").command_id(2);
    let (result, ()) = tokio::join!(caller.call("cex", &command).into_future(), async {
        let seen = tap.next().await.unwrap();
        let result = CommandInvocationResult::default()
            .correlation_id("other")
            .endpoint_id("e")
            .command_type("reboot");
        for id in [1, 2] {
            net.put(reply_of(&seen), None, &result.clone().command_id(id)).await;
        }
    });
    assert_eq!(result.unwrap().command_id, 2);
}

#[tokio::test(start_paused = true)]
async fn expired_and_broken_requests_are_counted_and_not_answered() {
    let net = TestBroker::new();
    let (server, mut answers) = (net.server("svc", "s").await, net.tap("back").await);
    let whole = ask("cut").encode(Layout::CURRENT);
    net.raw(ASKED, Some("back"), "").await;
    net.raw(ASKED, Some("back"), whole.slice(..whole.len() - 1)).await;
    net.put(ASKED, Some("back"), &ask("expired").timestamp(1).timeout(1000)).await;
    net.put(ASKED, Some("back"), &ask("old").timestamp(1).timeout(-1)).await;
    idle().await;
    assert_eq!(decode::<Answer>(&answers.try_next().unwrap()).endpoint_id, "old");
    assert!(answers.try_next().is_none());
    assert_eq!((server.stats().bad_messages, server.stats().refused), (2, 1));
}

#[tokio::test(start_paused = true)]
async fn a_broken_response_fails_its_call() {
    let net = TestBroker::new();
    let (caller, mut tap) = (net.replica("app", "r1").await, net.tap(ASKED).await);
    let request = ask("e");
    let (answer, ()) = tokio::join!(caller.call("svc", &request).into_future(), async {
        let seen = tap.next().await.unwrap();
        net.raw(reply_of(&seen), None, seen.payload.clone()).await;
    });
    assert_eq!(answer.unwrap_err().kind(), ErrorKind::Malformed);
    assert_eq!(caller.stats().bad_messages, 1);
}

#[tokio::test(start_paused = true)]
async fn a_message_type_of_two_tokens_reaches_every_replica() {
    let net = TestBroker::new();
    let (handler, mut seen) = collector::<Reload>();
    let replicas = [net.replica("svc", "a").await, net.replica("svc", "b").await];
    for replica in &replicas {
        replica.receive(handler.clone()).every_replica().await.unwrap();
    }
    let notice = Reload::default().tenant_id("t");
    for wrong in
        [replicas[0].send("svc", &notice), replicas[0].send("svc", &notice).variant("drop")]
    {
        assert_eq!(wrong.await.unwrap_err().kind(), ErrorKind::Invalid);
    }
    replicas[0].send("svc", &notice).variant("delete").await.unwrap();
    idle().await;
    assert_eq!(seen.len(), 2);
    let subject = seen.recv().await.unwrap().0.subject();
    assert_eq!(subject.as_str(), "kaa.v1.service.svc.scmp.configuration.delete");
}

#[tokio::test(start_paused = true)]
async fn a_bad_name_or_a_passed_deadline_sends_nothing() {
    let net = TestBroker::new();
    let (caller, mut tap) = (net.replica("app", "r1").await, net.tap(">").await);
    for name in ["", "a b", "a\r\nb", "*", ">", "a.b", "a\u{a0}b"] {
        let error = caller.call(name, &ask("e")).await.unwrap_err();
        assert_eq!((error.kind(), error.may_have_run()), (ErrorKind::Invalid, false));
        assert!(Replica::builder(&net.url, name).start().await.is_err());
        assert!(Replica::builder(&net.url, "app").id(name).start().await.is_err());
    }
    let error = caller.call("svc", &ask("e")).timeout(Duration::ZERO).await.unwrap_err();
    assert_eq!((error.kind(), error.may_have_run()), (ErrorKind::Timeout, false));
    assert!(tap.try_next().is_none());
}

#[tokio::test(start_paused = true)]
async fn one_timeout_does_not_hide_a_missing_instance_for_ever() {
    let net = TestBroker::new();
    let (client, _silent) = (net.replica("c", "c1").await, net.tap("kaa.v1.service.mute.>").await);
    let (request, second) = (ask("e"), std::time::Duration::from_secs(1));
    let call = async |to: &str| client.call(to, &request).timeout(second).await.unwrap_err().kind();
    assert_eq!(call("mute").await, ErrorKind::Timeout);
    let mut kinds = Vec::new();
    for _ in 0..40 {
        tokio::time::sleep(3 * second).await;
        kinds.push(call("missing").await);
    }
    assert_eq!(kinds[1..], [ErrorKind::NotFound; 39]);
}
