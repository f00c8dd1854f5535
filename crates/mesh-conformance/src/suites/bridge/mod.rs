//! `mesh bridge`, run as a process between real brokers.

mod checking;
mod events;
mod fixture;
mod foreign;
mod outages;
mod pairs;
mod running;

use anyhow::Result;
use mesh_cli::Protocol;
use serde_json::json;

use super::cli::{MeshFixture, mesh};
use crate::{
    lab::{Lab, Process},
    report::Report,
};

pub(super) async fn run(lab: &Lab, report: &Report) -> Result<()> {
    pairs::run(lab, report).await?;
    running::run(lab, report).await;
    events::run(lab, report).await;
    outages::run(lab, report).await;
    foreign::run(lab, report).await
}

/// A new name for an event, and a payload for it that holds `text`.
pub(super) fn event(fixture: &MeshFixture, text: &str) -> (String, String) {
    let name = fixture.lab.unique("event");
    let name = match fixture.protocol {
        Protocol::Kaa => format!("{name}.tenant.lifecycle.updated"),
        _ => name,
    };
    (name, json!({ "tenantId": text }).to_string())
}

/// The text of a route for calls; each end is a URL and a target.
fn route(serve: (&str, &str), call: (&str, &str)) -> String {
    let end = |(url, target)| format!("{{ url = {url:?}, target = {target:?} }}");
    format!("[[route]]\nserve = {}\ncall = {}\n", end(serve), end(call))
}

async fn start(lab: &Lab, routes: &str) -> Result<Process> {
    lab.spawn(mesh(&["bridge"])?.arg(lab.file("bridge.toml", routes)?))?.ready().await
}
