//! The promises that every protocol makes, checked in the same way on every broker.

mod bad_messages;
mod calls;
mod deployment;
mod handlers;
mod limits;
mod names;
mod outages;
mod overload;
mod scale;
mod secrets;
mod typed;

use std::sync::Arc;

use anyhow::{Context, Result};
use futures_util::future::{join_all, try_join_all};
use mesh_cli::Protocol;
use mesh_core::mesh::{Handler, Request, Response};
use tokio::sync::watch;

use crate::{
    faults::fixture::{BROKERS, ProtocolFixture, echo},
    lab::{Kind, Lab, free_port},
    report::{Direction::Other, Group, Report},
};

pub(super) async fn run(lab: &Lab, report: &Report) -> Result<()> {
    let without_brokers = async {
        for protocol in Protocol::ALL {
            let group = report.group(protocol.name(), "in memory", "promises");
            in_memory(lab, &group, protocol).await;
        }
        over_tcp(lab, report).await;
    };
    let each = BROKERS.map(async |(kind, protocols)| {
        let server = lab.shared(kind).await?;
        let each = protocols.iter().map(async |&protocol| {
            let fixture = || ProtocolFixture::new(lab, protocol, kind, server.url());
            on_a_broker(lab, &group(report, protocol, kind), server.port(), fixture).await;
        });
        tokio::join!(join_all(each), secrets::run(lab, report, kind, protocols));
        // This restarts the shared server, so nothing else may be using it.
        outages::run(lab, report, kind, protocols).await
    });
    let (on_brokers, ()) = tokio::join!(try_join_all(each), without_brokers);
    on_brokers.map(drop)
}

fn group(report: &Report, protocol: Protocol, kind: Kind) -> Group {
    report.group(protocol.name(), kind.label(), "promises")
}

async fn in_memory(lab: &Lab, group: &Group, protocol: Protocol) {
    // The kind of broker is not looked at.
    let fixture = || {
        ProtocolFixture::new(lab, protocol, Kind::Nats, format!("mem://{}", lab.unique("promises")))
    };
    let rule = "nothing is published for a name that is refused";
    group.case(Other, rule, names::unpublished(fixture())).await;
    let rule = "ten times the bytes or calls cost about ten times as much";
    group.case(Other, rule, scale::calls(fixture().with_long_timeouts())).await;
    let rule = "the earlier of a deadline and a timeout holds, counted from the await";
    group.case(Other, rule, typed::time_limits(fixture())).await;
    let rule = "a handler's failures are counted, and logged with their sources but not every time";
    group.case(Other, rule, handlers::failures_are_reported(fixture().with_long_timeouts())).await;
    if protocol == Protocol::Moleculer {
        let rule = "1,000 nodes of 50 actions cost about ten times as much as 100";
        group.case(Other, rule, scale::nodes(fixture())).await;
        group
            .case(Other, "nodes past known_nodes are refused", limits::known_nodes(fixture()))
            .await;
    }
}

/// Runs each `rule => case` in turn.
macro_rules! cases {
    ($group:expr; $($rule:literal => $case:expr,)*) => { $($group.case(Other, $rule, $case).await;)* };
}

/// The cases that need no broker. `setting` returns a fixture, and what must live as long as it.
async fn anywhere<T>(
    lab: &Lab,
    group: &Group,
    setting: impl AsyncFn() -> Result<(ProtocolFixture, T)>,
) {
    macro_rules! at {
        ($case:path) => {
            async {
                let (fixture, _kept) = setting().await?;
                $case(fixture.with_long_timeouts()).await
            }
        };
    }
    cases! { group;
        "thousands of calls that time out or are dropped leave nothing behind" => at!(calls::abandoned),
        "replies in reverse order reach their own callers" => at!(calls::reversed),
        "no call fails when an instance stops under load" => at!(calls::graceful),
        "a panicking handler fails only its call" => at!(calls::panicking),
        "a handler that blocks its thread holds up no other call" => at!(handlers::blocking),
        "a handler that awaits its own shutdown answers, and the service leaves" => at!(handlers::own_shutdown),
        "a shutdown that is dropped midway and called again goes on" => at!(handlers::interrupted_shutdown),
        "a message past message_bytes is refused, in either direction" => at!(limits::message_bytes),
        "a call past pending_calls is refused" => at!(limits::pending_calls),
        "requests past running_handlers wait or are refused" => at!(limits::running_handlers),
        "a payload past nesting is refused" => at!(limits::nesting),
        "a service under a memory cap outlasts a flood" => async {
            let (fixture, _kept) = setting().await?;
            limits::flood(lab, fixture).await
        },
        "a caller under a memory cap is refused past pending_calls" => async {
            let (fixture, _kept) = setting().await?;
            limits::flooding_caller(lab, fixture.with_long_timeouts()).await
        },
    }
}

/// Moleculer's own transporter, on which the members meet through a node that they all know.
async fn over_tcp(lab: &Lab, report: &Report) {
    let setting = async || {
        let seed = format!("127.0.0.1:{}/seed", free_port()?);
        let fixture = ProtocolFixture::over_tcp(lab, &seed).with("gossip=50ms");
        let seed = fixture.as_node("seed").join().await?;
        Ok((fixture, seed))
    };
    anywhere(lab, &report.group("moleculer", "TCP", "promises"), setting).await;
    outages::short_run(lab, report, None, &[Protocol::Moleculer]).await;
}

async fn on_a_broker(lab: &Lab, group: &Group, port: u16, fixture: impl Fn() -> ProtocolFixture) {
    anywhere(lab, group, async || Ok((fixture(), ()))).await;
    cases! { group;
        "a service can be called the moment it is ready" => calls::ready(fixture()),
        "an odd name is refused or works, and harms nothing" => names::harmless(fixture(), port),
        "a service from MESH_URL reports its health, and finishes its call on SIGTERM" => deployment::graceful_stop(lab, fixture().with_long_timeouts()),
        "a bad message is counted once, and the next is served" => bad_messages::garbage(fixture().with_long_timeouts(), port),
    }
    let (protocol, with_long_timeouts) = (fixture().protocol, || fixture().with_long_timeouts());
    if fixture().event_name().is_some() {
        cases! { group;
            "a backlog of events refuses no call, and loses no event" => overload::backlog(with_long_timeouts()),
            "past queued_bytes, handled, dropped and refused events add up to those sent" => overload::exact_count(with_long_timeouts()),
        }
    }
    if matches!(protocol, Protocol::Moleculer | Protocol::Postman) {
        let rule = "a handler past its deadline is cancelled and counted, or left to finish";
        group.case(Other, rule, handlers::past_the_deadline(with_long_timeouts())).await;
    }
    if fixture().kind == Kind::Nats {
        cases! { group;
            "small waiting events keep no large read buffer in memory" => overload::small_among_large(lab, with_long_timeouts()),
            "a stuck listener under a memory cap outlasts large events" => overload::large_events(lab, with_long_timeouts()),
            "events that are flushed outlive their program" => typed::flush_before_exit(fixture().with("keepalive=30")),
        }
    }
    match (protocol, fixture().kind) {
        (Protocol::Moleculer, Kind::Nats) => {
            let rule = "a service under a memory cap outlasts unfinished streams and new nodes";
            group
                .case(
                    Other,
                    rule,
                    bad_messages::unfinished_streams(lab, fixture().with_long_timeouts()),
                )
                .await;
        }
        (Protocol::Dripline, _) => {
            let rule = "a service under a memory cap outlasts unfinished messages";
            group.case(Other, rule, bad_messages::unfinished_chunks(lab, fixture())).await;
        }
        _ => {}
    }
}

/// Runs `work`, and every task that it starts, on a thread of its own.
async fn on_own_thread(work: impl AsyncFnOnce() -> Result<()> + Send + 'static) -> Result<()> {
    let (mut report, ended) = tokio::sync::oneshot::channel();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    std::thread::spawn(move || {
        let outcome = runtime.block_on(async {
            tokio::select! { outcome = work() => outcome, () = report.closed() => Ok(()) }
        });
        drop(report.send(outcome));
    });
    ended.await.context("it panicked")?
}

/// An echo service that holds its requests until it is opened.
#[derive(Clone, Default)]
struct Gate(Arc<watch::Sender<GateState>>);

#[derive(Clone, Copy, Default)]
struct GateState {
    open: bool,
    arrived: usize,
}

impl Gate {
    fn open(&self) {
        self.0.send_modify(|state| state.open = true);
    }

    fn arrived(&self) -> usize {
        self.0.borrow().arrived
    }

    async fn until_arrived(&self, count: usize) -> Result<()> {
        crate::lab::until("the requests have arrived", async || self.arrived() >= count).await
    }
}

#[async_trait::async_trait]
impl Handler for Gate {
    async fn handle(&self, request: Request) -> mesh_core::Result<Response> {
        // No notification is sent, so that an arrival does not wake every request that is held.
        self.0.send_if_modified(|state| {
            state.arrived += 1;
            false
        });
        drop(self.0.subscribe().wait_for(|state| state.open).await);
        echo(request).await
    }
}
