//! `mesh doctor`, given only a broker's address.

use anyhow::{Result, ensure};
use futures_util::future::{join_all, try_join_all};
use mesh_cli::Protocol;
use serde_json::{Value, json};

use super::{MeshFixture, mesh};
use crate::{
    lab::{self, Kind, Lab, Process, Setup, free_port},
    report::{Direction::Other, Report},
};

pub(super) async fn run(lab: &Lab, report: &Report) {
    let group = |kind: Kind, peer| report.group("mesh doctor", kind.label(), peer);
    let rule =
        "it finds each cluster's settings, prints URLs that join, and stays unknown to nodes";
    group(Kind::Nats, "Node").case(Other, rule, clusters(lab)).await;
    // Each of these mostly waits for heartbeats.
    let corrects = async |kind| {
        group(kind, "Node")
            .case(Other, "it corrects a wrong serializer", wrong_serializer(lab, kind))
            .await;
    };
    join_all([Kind::Redis, Kind::Mqtt, Kind::Amqp].map(corrects)).await;
    let rule = "it names a closed port, a refused login, a missing right and an empty broker";
    group(Kind::Nats, "-").case(Other, rule, failures(lab)).await;
    group(Kind::Amqp, "-").case(Other, "it examines the other four protocols", others(lab)).await;
}

/// The doctor's lines, each as its status, check and detail.
struct Findings(Vec<Vec<String>>);

impl Findings {
    async fn of(lab: &Lab, url: &str, status: i32) -> Result<Self> {
        let output = lab.output(&mut mesh(&["doctor", url, "--wait", "3s"])?, b"").await?;
        let text = output.expect(status)?.text();
        Ok(Self(text.lines().map(|line| line.split('\t').map(Into::into).collect()).collect()))
    }

    fn has(&self, status: &str, check: &str, detail: &str) -> Result<()> {
        let fits = |line: &Vec<String>| line[..2] == [status, check] && line[2].contains(detail);
        ensure!(self.0.iter().any(fits), "no {status} {check} with {detail:?} in {:#?}", self.0);
        Ok(())
    }

    fn urls(&self) -> Vec<&str> {
        self.0.iter().filter(|line| line[0] == "join").map(|line| &*line[2]).collect()
    }
}

async fn node(lab: &Lab, transporter: &str, mut options: Value) -> Result<Process> {
    options["transporter"] = transporter.into();
    lab.spawn(lab::node("cli/cluster.js")?.arg(options.to_string()))?.ready().await
}

async fn lists(lab: &Lab, url: &str, node: &str) -> Result<()> {
    let listed = lab.output(&mut mesh(&["list", url])?, b"").await?.expect(0)?.text();
    ensure!(listed.starts_with(&format!("{node}\t")), "{url} lists {listed}");
    Ok(())
}

async fn clusters(lab: &Lab) -> Result<()> {
    let server = lab.private(Setup::new(Kind::Nats).config("max_payload: 500000")).await?;
    let (broker, url) = (server.url(), format!("moleculer+{}", server.url()));
    let all = [
        json!({ "nodeID": "a", "namespace": "eu.dev", "v5": true, "serializer": "CBOR" }),
        json!({ "nodeID": "b", "namespace": "prod", "serializer": "MsgPack" }),
        json!({ "nodeID": "c", "namespace": "secret", "password": "k".repeat(32) }),
        json!({ "nodeID": "d", "namespace": "zip", "compression": "gzip" }),
    ];
    let mut nodes = try_join_all(all.map(|options| node(lab, &broker, options))).await?;
    let findings = Findings::of(lab, &url, 0).await?;
    let expected = [
        "namespace=eu.dev&serializer=cbor&protocol=5",
        "namespace=prod&serializer=msgpack",
        "namespace=secret&encryption_key_file=FILE",
        "namespace=zip&compression=gzip",
    ];
    assert_eq!(findings.urls(), expected.map(|options| format!("{url}?{options}")));
    findings.has("ok", "broker", " 2.")?;
    findings.has("ok", "size limit", "500000 bytes")?;
    findings.has("unknown", "serializer", "msgpack and notepack")?;
    for (node, id) in nodes.iter_mut().zip(["a", "b", "c", "d"]) {
        assert_eq!(node.ask(&json!({})).await?, json!([id]));
    }
    let urls = findings.urls();
    try_join_all([(0, "a"), (1, "b"), (3, "d")].map(|(n, id)| lists(lab, urls[n], id))).await?;
    Ok(())
}

async fn wrong_serializer(lab: &Lab, kind: Kind) -> Result<()> {
    let (broker, namespace) = (lab.shared(kind).await?.url(), lab.unique("doctor"));
    let options = json!({ "nodeID": "a", "namespace": namespace, "serializer": "CBOR" });
    let _node = node(lab, &broker, options).await?;
    let url = format!("moleculer+{broker}?namespace={namespace}&serializer=");
    let findings = Findings::of(lab, &format!("{url}avro"), 0).await?;
    assert_eq!(findings.urls()[0], format!("{url}cbor"));
    // With the right one the nodes answer at once.
    let right = lab.output(&mut mesh(&["doctor", findings.urls()[0]])?, b"").await?.expect(0)?;
    ensure!(right.text().contains("1 node: a") && !right.stderr.contains("listening"), "{right:?}");
    Ok(())
}

async fn failures(lab: &Lab) -> Result<()> {
    let users = r#"authorization { users = [
        { user: all, password: hunter2 }
        { user: mute, password: hunter2, permissions: { publish: { deny: ">" } } }
    ] }"#;
    let server = lab.private(Setup::new(Kind::Nats).config(users)).await?;
    let at = |protocol, login, port| format!("{protocol}+nats://{login}@127.0.0.1:{port}");
    for (url, check, detail) in [
        (at("kaa", "all:hunter2", free_port()?), "connection", "cannot connect"),
        (at("kaa", "all:hunter22", server.port()), "login", "refused"),
        (at("kaa", "mute:hunter2", server.port()), "permissions", "kaa.v1.replica"),
        (at("moleculer", "all:hunter2", server.port()), "cluster", "no node was heard"),
    ] {
        let findings = Findings::of(lab, &url, 3).await?;
        findings.has("failed", check, detail)?;
        ensure!(!findings.0.concat().concat().contains("hunter2"), "{:?}", findings.0);
    }
    Ok(())
}

async fn others(lab: &Lab) -> Result<()> {
    for (protocol, status, check, detail) in [
        (Protocol::Postman, "ok", "permissions", "response queue"),
        (Protocol::Dripline, "ok", "services", "answer a ping"),
        (Protocol::Ensq, "unknown", "topics", "lookupd"),
        (Protocol::Kaa, "ok", "permissions", "replica"),
    ] {
        let fixture = MeshFixture::new(lab, protocol).await?;
        let _service = fixture.serve(&["--echo"]).await?;
        let findings = Findings::of(lab, &fixture.url, 0).await?;
        findings.has(status, check, detail)?;
        assert_eq!(findings.urls(), [&fixture.url]);
    }
    // It creates no exchange, so the second look finds none either.
    let url = MeshFixture::new(lab, Protocol::Dripline).await?.url + "?requests_exchange=absent";
    for _ in 0..2 {
        Findings::of(lab, &url, 3).await?.has("failed", "permissions", "absent")?;
    }
    Ok(())
}
