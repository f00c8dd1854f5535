//! Moleculer's channels against npm's `@moleculer/channels`, on each of the three brokers.

mod delivery;
pub mod faults;
mod fixture;
mod mixed;
mod program;

use anyhow::{Result, anyhow};
use fixture::{ChannelFixture, Version};
use futures_util::future::join_all;
use tokio::sync::OnceCell;

use crate::{
    lab::{Kind, Lab, Setup},
    report::{
        Direction::{Other, PeerCalls, WeCall},
        Report,
    },
};

const BROKERS: [Kind; 3] = [Kind::Redis, Kind::Nats, Kind::Amqp];

pub(super) async fn run(lab: &Lab, report: &Report) -> Result<()> {
    join_all(BROKERS.map(|kind| run_on(lab, report, kind))).await;
    Ok(())
}

/// A broker that keeps what it has stored through a restart.
fn durable(kind: Kind) -> Setup {
    Setup::new(kind).config(match kind {
        Kind::Redis => "appendonly yes",
        Kind::Nats => "jetstream { store_dir: \"store\" }",
        _ => "",
    })
}

async fn run_on(lab: &Lab, report: &Report, kind: Kind) {
    // Started by the first case that the filter lets run.
    let server = OnceCell::new();
    let server = async || {
        let started = server.get_or_init(|| lab.private(durable(kind))).await;
        started.as_ref().map_err(|error| anyhow!("{error:#}"))
    };
    let fixture = async || Ok::<_, anyhow::Error>(ChannelFixture::new(lab, server().await?));
    macro_rules! cases {
        ($group:expr, $args:tt; $($direction:ident $case:path: $rule:literal,)*) => {
            $($group.case($direction, $rule, async { $case(&fixture().await?, $args).await }).await;)*
        };
    }
    for version in [Version::V14, Version::V15] {
        let group = report.group("channels", kind.label(), version.label());
        cases! { group, version;
            WeCall mixed::to_node_js: "from Rust: a message brings its payload, headers and context",
            PeerCalls mixed::from_node_js: "from Node: a message brings its payload, headers and context",
            Other mixed::shared_group: "Rust and Node.js share a group, whichever made it, and each group gets all",
            Other mixed::shared_failures: "tries are counted across Rust and Node.js, and dead letters are alike",
        }
    }
    let group = report.group("channels", kind.label(), "itself");
    cases! { group, ();
        Other delivery::in_flight: "no more than max_in_flight messages are handled at once",
        Other delivery::failures: "errors, panics and payloads that do not fit are retried, then dead letters",
        Other delivery::slow_handler: "a slow handler keeps its message from the other consumers",
        Other delivery::stopping: "a stop finishes what was taken, and the rest waits at the broker",
        Other delivery::unstored: "a send fails unless the broker stores the message",
        Other program::emit_and_serve: "mesh emit --channel reaches mesh serve --channel",
        Other program::killed_consumer: "the message of a killed consumer goes to another",
    }
    if kind != Kind::Amqp {
        let rule = "a consumer goes on after the broker has lost all its data";
        group.case(Other, rule, delivery::lost_data(lab, kind)).await;
    }
    let rule = "killing consumers and the broker loses no confirmed message";
    group.case(Other, rule, async { faults::short_run(lab, server().await?).await }).await;
}
