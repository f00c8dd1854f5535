//! `mesh` beside a Node.js Moleculer program that has its default settings.

use anyhow::{Result, ensure};
use mesh_cli::{MeshUrl, Protocol};
use serde_json::{Value, json};

use super::{MeshFixture, mesh, refusal};
use crate::{
    lab::{self, Lab, Process},
    report::{
        Direction::{PeerCalls, WeCall},
        Report,
    },
};

pub(super) async fn run(lab: &Lab, report: &Report) -> Result<()> {
    let fixture = MeshFixture::new(lab, Protocol::Moleculer).await?;
    let group = report.group("mesh moleculer", fixture.kind.label(), "Moleculer 0.14");
    let mut node = stock_node(&fixture).await?;
    let calling = async {
        let sum = fixture.run("call", &["math.add", r#"{"a":5,"b":3}"#]).await?;
        assert_eq!(sum.expect(0)?.text(), "8\n");
        refusal(fixture.run("call", &["math.fail"]).await?, 1, "the abacus is broken")
    };
    group.case(WeCall, "call prints the sum, or the error", calling).await;
    let serving = async {
        let (_service, target) = fixture.serve(&["--echo"]).await?;
        let answer = node.ask(&json!({ "action": target, "params": { "a": [1, "é"] } })).await?;
        assert_eq!(answer, json!({ "result": { "a": [1, "é"] } }));
        Ok(())
    };
    group.case(PeerCalls, "serve --echo answers", serving).await;
    group
        .case(WeCall, "MESH_URL, the aliases, --meta, --node and a pattern", shorthand(&fixture))
        .await;
    group
        .case(WeCall, "describe shows params, route, timeout and instances", describe(&fixture))
        .await;
    let listing = async {
        let nodes = fixture.run("call", &["$node.list"]).await?.expect(0)?.text();
        ensure!(nodes.contains("nodejs"), "{nodes}");
        Ok(())
    };
    group.case(WeCall, "$node.list waits for discovery", listing).await;
    let validation = async {
        let said = fixture.run("call", &["math.sqrt", r#"{"n":-1}"#]).await?.expect(1)?.stderr;
        ensure!(said.contains("The 'n' field must be a positive number"), "{said}");
        Ok(())
    };
    group.case(WeCall, "a validation error names the field", validation).await;
    let unheard =
        async { refusal(fixture.run("pub", &["user.created"]).await?, 0, "nobody listens") };
    group.case(WeCall, "emit says that nobody listens", unheard).await;
    Ok(())
}

async fn shorthand(fixture: &MeshFixture) -> Result<()> {
    let _second = stock_node(fixture).await?;
    let run = async |args: &[&str]| {
        fixture.lab.output(mesh(args)?.env("MESH_URL", &fixture.url), b"").await
    };
    let listed = run(&["ls", "*.who*"]).await?.expect(0)?.text();
    ensure!(
        listed.lines().count() == 2 && listed.lines().all(|row| row.ends_with("math.whoami")),
        "{listed}"
    );
    for node in listed.lines().filter_map(|row| row.split('\t').next()) {
        let meta = json!({ "user": { "id": 7 } });
        let reply =
            run(&["req", "math.whoami", "--node", node, "--meta", &meta.to_string()]).await?;
        let reply: Value = serde_json::from_slice(&reply.expect(0)?.stdout)?;
        assert_eq!(reply, json!({ "node": node, "meta": meta }));
    }
    refusal(run(&["req", "math.whoami", "--meta", "[1]"]).await?, 2, "JSON object")?;
    refusal(run(&["ls", "absent"]).await?, 3, "matches")
}

async fn describe(fixture: &MeshFixture) -> Result<()> {
    let output = fixture.run("describe", &["math.sqrt", "--json"]).await?.expect(0)?;
    let action: Value = serde_json::from_slice(&output.stdout)?;
    assert_eq!(action["params"]["n"], "number|positive");
    assert_eq!(
        [&action["rest"], &action["timeout_ms"]],
        [&json!(["GET /math/sqrt/:n"]), &json!(30000)]
    );
    assert_eq!(action["instances"].as_array().map(Vec::len), Some(1));
    refusal(fixture.run("describe", &["math.sqtr"]).await?, 3, "did you mean \"math.sqrt\"?")
}

/// Starts the Node.js program in the Moleculer mesh of `fixture`.
pub(in crate::suites) async fn stock_node(fixture: &MeshFixture) -> Result<Process> {
    let url = MeshUrl::parse(&fixture.url)?;
    let mut command = lab::node("cli/stock.js")?;
    command.args([url.broker.to_string(), url.option("namespace").unwrap_or_default()]);
    fixture.lab.spawn(&mut command)?.ready().await
}
