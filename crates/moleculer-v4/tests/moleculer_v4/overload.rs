//! Backlogs, handlers that fail or outlast their callers, and stops that are interrupted.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::FutureExt;
use moleculer_v4::{
    Action, Context, ErrorKind, Limits, Result, Service, blocking, fallible, with_state,
};
use serde_json::Value;
use tokio::{
    sync::Semaphore,
    time::{sleep, timeout},
};

use crate::support::{Cluster, Log, SECOND, settle, test_service};

type Count = Arc<AtomicUsize>;

/// A handler that takes two seconds, and is counted if it gets to its end.
async fn transfer(done: Count, _: Context, (): ()) -> Result<()> {
    sleep(2 * SECOND).await;
    done.fetch_add(1, Relaxed);
    Ok(())
}

fn counting_stops(service: Service, stops: &Count) -> Service {
    let stops = stops.clone();
    service.stopped(move |_| {
        stops.fetch_add(1, Relaxed);
        async { Ok(()) }
    })
}

#[tokio::test(start_paused = true)]
async fn a_backlog_of_events_refuses_no_call_and_holds_up_no_other_subscription() {
    let (cluster, mut log) = (Cluster::new(), Log::new());
    let state = (Arc::new(Semaphore::new(10)), Count::default());
    let query = with_state(&state, |(connections, done), ctx, (): ()| async move {
        let _connection = connections.acquire().await;
        sleep(Duration::from_millis(5)).await;
        ctx.node().call::<String>("test.where", ()).await?;
        done.fetch_add(1, Relaxed);
        Ok(())
    });
    let service = log.listen(test_service().event("row", query), "other");
    let (server, client) = (cluster.node("a", service).await, cluster.client().await);
    for _ in 0..20_000 {
        client.emit("row", ()).await.unwrap();
    }
    client.emit("other", ()).await.unwrap();
    assert_eq!(log.names().await, ["other"]);
    assert!(server.stats().waiting_messages > 9_000);
    client.call::<String>("test.where", ()).await.unwrap();
    client.call::<Value>("$node.list", ()).node("a").await.unwrap();
    server.shutdown().await;
    let stats = server.stats();
    assert_eq!((state.1.load(Relaxed), stats.refused, stats.dropped), (20_000, 0, 0));
}

#[tokio::test(start_paused = true)]
async fn a_node_whose_handlers_are_all_busy_still_reports_on_itself() {
    let (cluster, mut limits) = (Cluster::new(), Limits::default());
    limits.running_handlers = 1;
    let _server = cluster.builder("a").limits(limits).service(test_service()).start().await;
    let client = cluster.client().await;
    timeout(SECOND, client.call::<()>("test.never", ())).await.unwrap_err();
    let refusal = client.call::<()>("test.echo", ()).await.unwrap_err();
    assert!(refusal.to_string().contains("running_handlers") && !refusal.may_have_run());
    client.call::<Value>("$node.list", ()).node("a").await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_local_call_runs_on_when_it_is_dropped() {
    let done = Count::default();
    let bank = Service::new("bank").action("transfer", with_state(&done, transfer));
    let node = Cluster::new().node("a", bank).await;
    timeout(SECOND, node.call::<()>("bank.transfer", ())).await.unwrap_err();
    node.shutdown().await;
    assert_eq!(done.load(Relaxed), 1);
}

#[tokio::test(start_paused = true)]
async fn a_late_handler_is_cancelled_and_counted_unless_its_node_or_action_says_otherwise() {
    for (option, own, finishes) in [
        ("", None, false),
        ("", Some(false), true),
        ("cancel_at_deadline=false", None, true),
        ("cancel_at_deadline=false", Some(true), false),
    ] {
        let (cluster, done) = (Cluster::with(option), Count::default());
        let action = Action::new("transfer", with_state(&done, transfer));
        let action = own.into_iter().fold(action, Action::cancel_at_deadline);
        let server = cluster.node("a", Service::new("bank").action_with(action)).await;
        for caller in [&server, &cluster.client().await] {
            let error = caller.call::<()>("bank.transfer", ()).timeout(SECOND).await.unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Timeout);
        }
        server.shutdown().await;
        let stats = server.stats();
        let outcome = (done.load(Relaxed), stats.cancelled_handlers, stats.failed_handlers);
        assert_eq!(outcome, if finishes { (2, 0, 0) } else { (0, 2, 0) }, "{option} {own:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn shutdown_waits_for_what_a_context_spawned() {
    let done = Count::default();
    let later = with_state(&done, |done, ctx, (): ()| async move {
        ctx.spawn(transfer(done, ctx.clone(), ()).map(drop))
    });
    let node = Cluster::new().node("a", Service::new("bank").action("later", later)).await;
    node.call::<()>("bank.later", ()).timeout(SECOND).await.unwrap();
    node.shutdown().await;
    assert_eq!(done.load(Relaxed), 1);
}

#[tokio::test(start_paused = true)]
async fn hooks_run_once_however_a_node_or_a_service_is_stopped() {
    for way in ["own shutdown", "own removal", "dropped shutdown", "dropped removal", "all at once"]
    {
        let (cluster, stops) = (Cluster::new(), Count::default());
        let service = Service::new("s")
            .action("quit", |ctx, (): ()| async move {
                ctx.node().shutdown().await;
                Ok("bye")
            })
            .action("leave", |ctx, (): ()| async move { ctx.node().remove_service("s").await });
        let server = cluster.node("a", counting_stops(service, &stops)).await;
        let client = cluster.client().await;
        client.wait_for_services(&["s"], SECOND).await.unwrap();
        let midway = SECOND / 100;
        match way {
            "own shutdown" => assert_eq!(client.call::<String>("s.quit", ()).await.unwrap(), "bye"),
            "own removal" => client.call::<()>("s.leave", ()).await.unwrap(),
            "dropped shutdown" => assert!(timeout(midway, server.shutdown()).await.is_err()),
            "dropped removal" => {
                assert!(timeout(midway, server.remove_service("s")).await.is_err())
            }
            _ => {
                let remove = || server.remove_service("s");
                let (first, second, ..) =
                    tokio::join!(remove(), remove(), server.shutdown(), server.shutdown());
                assert!(first.is_ok() && second.is_ok());
            }
        }
        sleep(SECOND).await;
        assert_eq!(stops.load(Relaxed), 1, "{way}");
        assert_eq!(server.is_connected(), way.ends_with("removal"), "{way}");
        let error = client.call::<()>("s.quit", ()).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Unavailable, "{way}");
        server.shutdown().await;
        assert_eq!(stops.load(Relaxed), 1, "{way}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_draining_handler_reaches_its_own_node() {
    for options in ["", "balancer=false", "balancer=false&amqp=true"] {
        let (cluster, mut log) = (Cluster::with(options), Log::new());
        let service = log.listen(test_service(), "done").action("last", |ctx, (): ()| async move {
            sleep(2 * SECOND).await;
            ctx.emit("done", ()).await?;
            ctx.call::<String>("test.where", ()).await
        });
        let (server, client) = (cluster.node("a", service).await, cluster.client().await);
        let (answer, ()) = tokio::join!(client.call::<String>("test.last", ()), async {
            sleep(SECOND).await;
            server.shutdown().await;
        });
        assert_eq!(answer.unwrap(), "a", "{options}");
        assert_eq!(log.names().await, ["done"], "{options}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_service_that_is_being_removed_reaches_its_own_actions() {
    let service = test_service().action("last", |ctx, (): ()| async move {
        sleep(SECOND).await;
        ctx.call::<String>("test.where", ()).await
    });
    let node = Cluster::new().node("a", service).await;
    let (answer, removed) =
        tokio::join!(node.call::<String>("test.last", ()), node.remove_service("test"));
    assert!(answer.is_ok() && removed.is_ok(), "{answer:?}");
}

#[tokio::test(start_paused = true)]
async fn events_that_do_not_fit_their_type_are_counted() {
    let cluster = Cluster::new();
    let service = Service::new("s").event("n", |_, _: u32| async { Ok(()) });
    let (server, client) = (cluster.node("a", service).await, cluster.client().await);
    for _ in 0..500 {
        client.emit("n", "five").await.unwrap();
    }
    settle().await;
    assert_eq!((server.stats().bad_messages, server.stats().failed_handlers), (500, 0));
}

#[tokio::test]
async fn a_blocking_handler_leaves_a_runtime_of_one_thread_free() {
    let (unblock, blocked) = std::sync::mpsc::channel::<u8>();
    let blocked = parking_lot::Mutex::new(blocked);
    let wait = blocking(move |_, (): ()| Ok(blocked.lock().recv_timeout(60 * SECOND).ok()));
    let parse = fallible(|_, text: String| async move { serde_json::from_str::<u8>(&text) });
    let service = Service::new("s").action("wait", wait).action("parse", parse);
    let node = Cluster::new().node("a", service).await;
    let (waited, ()) = tokio::join!(node.call::<u8>("s.wait", ()), async {
        assert_eq!(node.call::<u8>("s.parse", "x").await.unwrap_err().kind(), ErrorKind::Failed);
        unblock.send(node.call("s.parse", "7").await.unwrap()).unwrap();
    });
    assert_eq!(waited.unwrap(), 7);
}
