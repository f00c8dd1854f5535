//! Handlers that block, fail, outlast their callers or stop their own service.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc,
    },
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use futures_util::{FutureExt, future::try_join_all};
use kaa_ism::catalogue::{
    efmp::{EndpointFiltersRequest, EndpointFiltersResponse},
    elce::RegisteredEvent,
};
use mesh_cli::{MeshUrl, Protocol};
use mesh_core::{
    Error, ErrorKind,
    mesh::{Mesh, Request},
};
use parking_lot::Mutex;
use serde_json::Value;
use tokio::runtime::Runtime;

use super::{Gate, on_own_thread};
use crate::{
    faults::fixture::{ProtocolFixture, echo, text},
    lab::{MAX_WAIT, until},
};

/// A runtime that can be dropped from async code.
struct Workers(Option<Runtime>);

impl Drop for Workers {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

/// Blocks its thread on the request `block`, until it is let go.
struct Blocker {
    has_begun: AtomicBool,
    let_go: Mutex<mpsc::Receiver<()>>,
}

impl Blocker {
    fn block(&self) {
        self.has_begun.store(true, Relaxed);
        let _ = self.let_go.lock().recv_timeout(MAX_WAIT * 2);
    }
}

/// Serves with `blocker`. Where awaiting an event only queues it, the handler sends one before it
/// blocks, which wakes the task that owns the connection.
async fn serve_blocking(fixture: ProtocolFixture, blocker: Arc<Blocker>) -> Result<Box<dyn Send>> {
    let broker = MeshUrl::parse(&fixture.url())?.broker;
    match fixture.protocol {
        Protocol::Moleculer => {
            let echo =
                moleculer_v4::with_state(&blocker, |blocker, ctx, params: Value| async move {
                    if params["data"] == "block" {
                        ctx.emit(&ctx.name().replace("echo", "happened"), ()).await?;
                        blocker.block();
                    }
                    Ok(params)
                });
            let service = moleculer_v4::Service::new(&fixture.name).action("echo", echo);
            let node = moleculer_v4::Node::builder(broker.option("discovery", 0)).service(service);
            let node = node.start().await?;
            node.wait_for_services(&["listeners"], MAX_WAIT).await?;
            Ok(Box::new(node))
        }
        Protocol::Kaa => {
            let echo = kaa_ism::with_state(
                &blocker,
                |blocker, ctx, ask: EndpointFiltersRequest| async move {
                    if ask.endpoint_id == "block" {
                        ctx.replica().emit(&RegisteredEvent::default()).await?;
                        blocker.block();
                    }
                    Ok(EndpointFiltersResponse::default().endpoint_id(ask.endpoint_id))
                },
            );
            let replica = kaa_ism::Replica::builder(broker, &fixture.name).start().await?;
            replica.serve(echo).await?;
            Ok(Box::new(replica))
        }
        protocol => {
            let handler = move |request: Request| {
                if text(protocol, &request.payload) == "block" {
                    blocker.block();
                }
                echo(request)
            };
            Ok(Box::new(fixture.serve(handler).await?))
        }
    }
}

pub(super) async fn blocking(fixture: ProtocolFixture) -> Result<()> {
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
    let (handle, _workers) = (runtime.handle().clone(), Workers(Some(runtime)));
    let (unblock, let_go) = mpsc::channel();
    let blocker = Arc::new(Blocker { has_begun: false.into(), let_go: let_go.into() });
    let caller = fixture.join().await?;
    let _events = match fixture.protocol {
        Protocol::Moleculer => Some(fixture.listen(&*caller).await?),
        _ => None,
    };
    let _service = handle.spawn(serve_blocking(fixture.clone(), blocker.clone())).await??;
    fixture.until_served(&*caller).await?;
    let others = async {
        until("the handler blocks", async || blocker.has_begun.load(Relaxed)).await?;
        for _ in 0..10 {
            fixture.echoes(&*caller, "other").await?;
        }
        Ok(unblock.send(())?)
    };
    tokio::try_join!(fixture.echoes(&*caller, "block"), others).map(drop)
}

pub(super) async fn failures_are_reported(fixture: ProtocolFixture) -> Result<()> {
    on_own_thread(async move || {
        let log = tempfile::NamedTempFile::new()?;
        let subscriber = tracing_subscriber::fmt().with_writer(log.reopen()?).finish();
        let _logging = tracing::subscriber::set_default(subscriber);
        let failing = async |_| {
            let cause = anyhow::anyhow!("the disk is full").context("cannot write the row");
            Err(Error::from(cause.context("cannot save")))
        };
        let (service, caller) = (fixture.serve(failing).await?, fixture.join().await?);
        for _ in 0..200 {
            let error =
                caller.call(fixture.request("x", MAX_WAIT)).await.err().context("it worked")?;
            ensure!(!error.to_string().contains("disk"), "the caller was told the sources");
        }
        assert_eq!(service.stats().failed_handlers, 200);
        let log = std::fs::read_to_string(log.path())?;
        let chain = "cannot save: cannot write the row: the disk is full";
        let lines =
            log.lines().filter(|line| line.contains("WARN") && line.contains(chain)).count();
        ensure!((1..100).contains(&lines), "{lines} warnings in {log:.1000}");
        Ok(())
    })
    .await
}

/// For the protocols that carry the caller's deadline and cancel by it.
pub(super) async fn past_the_deadline(fixture: ProtocolFixture) -> Result<()> {
    let caller = fixture.join().await?;
    for cancel in [true, false] {
        let (gate, service) =
            (Gate::default(), fixture.with(format!("cancel_at_deadline={cancel}")));
        let service = service.serve(gate.clone()).await?;
        while gate.arrived() == 0 {
            let late = caller.call(fixture.request("late", Duration::from_millis(500))).await;
            ensure!(late.is_err());
        }
        if cancel {
            until("it is counted", async || service.stats().cancelled_handlers > 0).await?;
        } else {
            // A second call's timeout is well past the first one's deadline at the service.
            let later = caller.call(fixture.request("later", Duration::from_millis(500))).await;
            ensure!(later.is_err_and(|error| error.kind() == ErrorKind::Timeout));
            let stats = service.stats();
            ensure!(stats.running_handlers > 0 && stats.cancelled_handlers == 0, "{stats:?}");
        }
        gate.open();
        service.shutdown().await;
    }
    Ok(())
}

pub(super) async fn own_shutdown(fixture: ProtocolFixture) -> Result<()> {
    let endless = |limits: &mut mesh_core::Limits| limits.shutdown_grace = MAX_WAIT * 10;
    let (service, caller) = (fixture.join_with(endless).await?, fixture.join().await?);
    let own = Arc::downgrade(&service);
    let quit = move |request| {
        let own = own.upgrade();
        async move {
            own.ok_or_else(|| Error::failed("the service is gone"))?.shutdown().await;
            echo(request).await
        }
    };
    service.serve(&fixture.target(), Arc::new(quit)).await?;
    fixture.echoes(&*caller, "goodbye").await?;
    until("it has left", async || !service.is_connected()).await
}

pub(super) async fn interrupted_shutdown(fixture: ProtocolFixture) -> Result<()> {
    let gate = Gate::default();
    let (service, caller) = (fixture.serve(gate.clone()).await?, fixture.join().await?);
    let calls = try_join_all((0..5).map(|_| fixture.echoes(&*caller, "taken")));
    let stop = async {
        gate.until_arrived(5).await?;
        for _ in 0..2 {
            ensure!(
                service.shutdown().now_or_never().is_none(),
                "it did not wait for its handlers"
            );
        }
        gate.open();
        until("it has left", async || !Mesh::is_connected(&*service)).await
    };
    tokio::try_join!(calls, stop).map(drop)
}
