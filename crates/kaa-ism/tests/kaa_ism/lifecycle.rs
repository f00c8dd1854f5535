//! Limits, logs and stopping.

use std::{fs, time::Duration};

use kaa_ism::{
    Context, ErrorKind, Limits, Replica,
    catalogue::cap::{
        ClientBasicAuthenticationRequest as Login, ClientBasicAuthenticationResponse as LoggedIn,
    },
};
use tokio::time::sleep;

use crate::support::{Answer, Ask, TestBroker, ask, idle};

async fn slow_relay(ctx: Context, request: Ask) -> kaa_ism::Result<Answer> {
    sleep(Duration::from_secs(2)).await;
    ctx.replica().call("back", &ask(&request.endpoint_id)).await
}

#[tokio::test(start_paused = true)]
async fn shutdown_finishes_handlers_and_their_nested_calls() {
    let net = TestBroker::new();
    let (_back, server) = (net.server("back", "b").await, net.replica("svc", "s").await);
    server.serve(slow_relay).await.unwrap();
    let (caller, request) = (net.replica("app", "r1").await, ask("e"));
    let (answer, (), ()) = tokio::join!(
        caller.call("svc", &request).into_future(),
        server.shutdown(),
        server.shutdown()
    );
    assert_eq!(answer.unwrap().filter_ids, ["b"]);
    assert!(caller.is_connected() && !server.is_connected());
    assert_eq!(caller.call("svc", &request).await.unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(server.call("back", &request).await.unwrap_err().kind(), ErrorKind::Closed);
    assert_eq!(server.serve(slow_relay).await.unwrap_err().kind(), ErrorKind::Closed);
}

#[tokio::test(start_paused = true)]
async fn dropping_the_last_handle_unsubscribes() {
    let net = TestBroker::new();
    let (caller, server) = (net.replica("app", "r1").await, net.server("svc", "s").await);
    caller.call("svc", &ask("e")).await.unwrap();
    drop(server);
    idle().await;
    for target in ["svc".into(), kaa_ism::Target::replica("s")] {
        assert_eq!(caller.call(target, &ask("e")).await.unwrap_err().kind(), ErrorKind::NotFound);
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_past_the_limit_is_answered_429() {
    let net = TestBroker::new();
    let mut limits = Limits::default();
    limits.running_handlers = 1;
    let server = Replica::builder(&net.url, "svc").limits(limits).start().await.unwrap();
    server.serve(slow_relay).await.unwrap();
    let (_back, caller, request) =
        (net.server("back", "b").await, net.replica("app", "r1").await, ask("e"));
    let call = || caller.call("svc", &request).into_future();
    let (first, second) = tokio::join!(call(), call());
    first.unwrap();
    assert_eq!(second.unwrap_err().kind(), ErrorKind::Overloaded);
    assert_eq!(server.stats().refused, 1);
}

#[tokio::test(start_paused = true)]
async fn log_lines_have_the_correlation_id_and_no_password() {
    // Global, because tracing caches for all threads whether a line is wanted.
    let log = tempfile::NamedTempFile::new().unwrap();
    let subscriber = tracing_subscriber::fmt().with_max_level(tracing::Level::TRACE);
    subscriber.with_writer(log.reopen().unwrap()).init();

    let net = TestBroker::new();
    let replica = net.replica("log-test", "r1").await;
    let check = |ctx: Context, login: Login| async move {
        tracing::info!(?ctx, ?login, "checking");
        Ok(LoggedIn::default())
    };
    replica.serve(check).await.unwrap();
    let login = Login::default().correlation_id("trace-17").password("hunter2");
    replica.send("log-test", &login.clone().timestamp(1).timeout(1)).await.unwrap();
    let call = replica.call("log-test", &login);
    assert!(!format!("{call:?}").contains("hunter2"));
    call.await.unwrap();

    let text = fs::read_to_string(log.path()).unwrap();
    let lines: Vec<_> = text.lines().filter(|line| line.contains("log-test")).collect();
    assert_eq!(lines.len(), 2, "{lines:?}");
    assert!(lines[0].contains("expired") && lines[0].contains("trace-17"), "{lines:?}");
    assert!(lines[1].contains(" id=trace-17}") && !text.contains("hunter2"), "{lines:?}");
}
