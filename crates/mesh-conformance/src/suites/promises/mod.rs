//! The promises that every protocol makes, checked in the same way on every broker.

mod calls;
mod limits;
mod names;
mod outages;
mod scale;
mod secrets;

use std::sync::Arc;

use anyhow::Result;
use futures_util::future::try_join_all;
use mesh_cli::Protocol;
use mesh_core::mesh::{Handler, Request, Response};
use tokio::sync::watch;

use crate::{
    faults::venue::{BROKERS, Venue, echo},
    lab::{Kind, Lab},
    report::{Direction::Other, Group, Report},
};

pub(super) async fn run(lab: &Lab, report: &Report) -> Result<()> {
    for protocol in Protocol::ALL {
        in_memory(
            lab,
            &report.group(protocol.name(), "in memory", "promises"),
            protocol,
        )
        .await;
    }
    let each = BROKERS.map(async |(kind, protocols)| {
        let server = lab.shared(kind).await?;
        for &protocol in protocols {
            let venue = || Venue::new(lab, protocol, kind, server.url());
            on_a_broker(lab, &group(report, protocol, kind), server.port(), venue).await;
        }
        secrets::run(lab, report, kind, protocols).await
    });
    try_join_all(each).await?;
    // These restart the shared servers, so nothing else may be using them.
    let each = BROKERS.map(|(kind, protocols)| outages::run(lab, report, kind, protocols));
    try_join_all(each).await.map(drop)
}

fn group(report: &Report, protocol: Protocol, kind: Kind) -> Group {
    report.group(protocol.name(), kind.label(), "promises")
}

async fn in_memory(lab: &Lab, group: &Group, protocol: Protocol) {
    // The kind of broker is not looked at.
    let venue = || {
        Venue::new(
            lab,
            protocol,
            Kind::Nats,
            format!("mem://{}", lab.unique("promises")),
        )
    };
    let rule = "A6: nothing is published for a name that is refused";
    group.case(Other, rule, names::unpublished(venue())).await;
    let rule = "ten times the bytes or calls cost about ten times as much";
    group.case(Other, rule, scale::calls(venue())).await;
    if protocol == Protocol::Moleculer {
        let rule = "1,000 nodes of 50 actions cost about ten times as much as 100";
        group.case(Other, rule, scale::nodes(venue())).await;
        group
            .case(
                Other,
                "nodes past known_nodes are refused",
                limits::known_nodes(venue()),
            )
            .await;
    }
}

async fn on_a_broker(lab: &Lab, group: &Group, port: u16, venue: impl Fn() -> Venue) {
    macro_rules! cases {
        ($($rule:literal => $case:expr,)*) => { $(group.case(Other, $rule, $case).await;)* };
    }
    cases! {
        "A1: 10,000 calls that time out or are dropped leave nothing behind" => calls::abandoned(venue()),
        "A2: replies in reverse order reach their own callers" => calls::reversed(venue()),
        "A3: a service can be called the moment it is ready" => calls::ready(venue()),
        "A5: no call fails when an instance stops under load" => calls::graceful(venue()),
        "A6: an odd name is refused or works, and harms nothing" => names::harmless(venue(), port),
        "a panicking handler fails only its call" => calls::panicking(venue()),
        "a message past message_bytes is refused, in either direction" => limits::message_bytes(venue()),
        "a call past pending_calls is refused" => limits::pending_calls(venue()),
        "requests past running_handlers wait or are refused" => limits::running_handlers(venue()),
        "a payload past nesting is refused" => limits::nesting(venue()),
        "a service under a memory cap outlasts a flood" => limits::flood(lab, venue()),
    }
}

/// An echo service that holds its requests until it is opened.
#[derive(Clone, Default)]
struct Gate(Arc<watch::Sender<Passage>>);

#[derive(Clone, Copy, Default)]
struct Passage {
    open: bool,
    arrived: usize,
}

impl Gate {
    fn open(&self) {
        self.0.send_modify(|passage| passage.open = true);
    }

    fn arrived(&self) -> usize {
        self.0.borrow().arrived
    }

    async fn until_arrived(&self, count: usize) -> Result<()> {
        crate::lab::until("the requests have arrived", async || {
            self.arrived() >= count
        })
        .await
    }
}

#[async_trait::async_trait]
impl Handler for Gate {
    async fn handle(&self, request: Request) -> mesh_core::Result<Response> {
        // Unannounced, so that an arrival does not wake every request that is held.
        self.0.send_if_modified(|passage| {
            passage.arrived += 1;
            false
        });
        drop(self.0.subscribe().wait_for(|passage| passage.open).await);
        echo(request).await
    }
}
