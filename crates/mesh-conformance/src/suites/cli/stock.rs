//! `mesh` beside a Node Moleculer program that has its default settings.

use anyhow::Result;
use mesh_cli::{MeshUrl, Protocol};
use serde_json::json;

use super::{Place, refusal};
use crate::{
    lab::{self, Lab, Process},
    report::{
        Direction::{PeerCalls, WeCall},
        Report,
    },
};

pub(super) async fn run(lab: &Lab, report: &Report) -> Result<()> {
    let place = Place::new(lab, Protocol::Moleculer).await?;
    let group = report.group("mesh moleculer", place.kind.label(), "Node 0.14");
    let mut node = stock_node(&place).await?;
    let calling = async {
        let sum = place.run("call", &["math.add", r#"{"a":5,"b":3}"#]).await?;
        assert_eq!(sum.expect(0)?.text(), "8\n");
        refusal(place.run("call", &["math.fail"]).await?, 1, "the abacus is broken")
    };
    group.case(WeCall, "call prints the sum, or the error", calling).await;
    let serving = async {
        let (_service, target) = place.serve(&["--echo"]).await?;
        let answer = node.ask(&json!({ "action": target, "params": { "a": [1, "é"] } })).await?;
        assert_eq!(answer, json!({ "result": { "a": [1, "é"] } }));
        Ok(())
    };
    group.case(PeerCalls, "serve --echo answers", serving).await;
    Ok(())
}

/// Starts the Node program in the Moleculer mesh of `place`.
pub(in crate::suites) async fn stock_node(place: &Place) -> Result<Process> {
    let url = MeshUrl::parse(&place.url)?;
    let mut command = lab::node("cli/stock.js")?;
    command.args([url.broker.to_string(), url.option("namespace").unwrap_or_default()]);
    place.lab.spawn(&mut command)?.ready().await
}
