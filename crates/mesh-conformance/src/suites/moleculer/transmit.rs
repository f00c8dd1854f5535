//! Clusters that compress or encrypt their packets.

use anyhow::{Result, ensure};
use futures_util::{StreamExt, stream};
use moleculer_v4::Serializer;
use serde_json::{Value, json};

use super::{
    NATS, PAIRS_AT_ONCE, TCP, exchanges, group,
    test_node::{Cluster, Implementation},
};
use crate::{
    lab::{self, Kind, Lab, until},
    report::{Direction::Other, Report},
};

const KEY: &str = "an example key of 32 characters.";
const IV: &str = "1234567890123456";

/// A middleware of the cluster.
#[derive(Clone, Copy, Debug)]
enum Middleware {
    Compression(&'static str),
    /// With the algorithm and the key.
    Encryption(&'static str, &'static str),
    /// Encryption with a key and an IV that are derived from a password.
    Password,
}

use Middleware::{Compression, Encryption, Password};

const AES: Middleware = Encryption("aes-256-cbc", KEY);

/// The clusters that are tried, with their middlewares in the order of Node.js's list.
const CLUSTERS: &[(Implementation, Option<Kind>, Serializer, &[Middleware])] = &[
    (Implementation::Node14, NATS, Serializer::Json, &[Compression("deflate")]),
    (Implementation::Node15, NATS, Serializer::MsgPack, &[Compression("deflateRaw")]),
    (Implementation::Node14, Some(Kind::Redis), Serializer::Json, &[Compression("gzip")]),
    (Implementation::Node14, NATS, Serializer::Notepack, &[AES]),
    (
        Implementation::Node15,
        Some(Kind::Mqtt),
        Serializer::Json,
        &[Encryption("aes-192-ctr", "a key with 24 characters")],
    ),
    (Implementation::Node15, Some(Kind::Amqp), Serializer::Json, &[AES, Compression("deflate")]),
    (Implementation::Node14, TCP, Serializer::Json, &[AES, Compression("gzip")]),
    (Implementation::Node15, NATS, Serializer::Json, &[Compression("deflate"), AES]),
    (Implementation::Node14, NATS, Serializer::Json, &[Password]),
];

pub(super) async fn run(lab: &Lab, report: &Report) {
    let each = async |&(implementation, broker, with, middlewares): &(
        Implementation,
        _,
        Serializer,
        &[Middleware],
    )| {
        let names: Vec<_> = middlewares.iter().map(|it| it.label()).collect();
        let rule =
            format!("Transmit {}: calls, events and streams pass both ways", names.join(", "));
        let group = group(report, broker, &format!("{}, {with}", implementation.label()));
        let mut runtime = None;
        if matches!(middlewares, [Password]) {
            runtime = runtime_before_22(lab).await;
            if runtime.is_none() {
                return group.skip(&rule, "it needs a Node.js before version 22 on PATH");
            }
        }
        let case = async {
            let mut cluster = Cluster::new(lab, broker, with).await?;
            cluster.node_js["transmit"] = middlewares.iter().map(|it| it.for_node_js()).collect();
            cluster.node_js["runtime"] = runtime.into();
            cluster.url_options = url_options(lab, middlewares)?;
            exchange_all(&mut cluster, implementation).await
        };
        group.case(Other, &rule, case).await;
    };
    stream::iter(CLUSTERS).for_each_concurrent(PAIRS_AT_ONCE, each).await;
    let rule = "Transmit: a node that lacks a cluster's setting names the option, once";
    group(report, NATS, "Moleculer 0.14, json").case(Other, rule, advice(lab)).await;
}

/// The system's Node.js, if it can still derive a key from a password.
async fn runtime_before_22(lab: &Lab) -> Option<String> {
    let path = lab::find("node")?;
    let mut probe = std::process::Command::new(&path);
    let output = lab.output(probe.args(["-p", "typeof require('crypto').createCipher"]), b"").await;
    (output.ok()?.text().trim() == "function").then(|| path.display().to_string())
}

impl Middleware {
    fn label(self) -> &'static str {
        match self {
            Compression(name) | Encryption(name, _) => name,
            Password => "aes-256-cbc without an IV",
        }
    }

    /// Its name and its arguments.
    fn for_node_js(self) -> Value {
        match self {
            Compression(method) => json!(["Compression", {"method": method}]),
            Encryption(algorithm, key) => json!(["Encryption", key, algorithm, IV]),
            Password => json!(["Encryption", "moleculer"]),
        }
    }
}

fn url_options(lab: &Lab, middlewares: &[Middleware]) -> Result<Vec<(&'static str, String)>> {
    let key_file = |key: &str| {
        let path = lab.file("key", format!("{key}\n"))?;
        Ok::<_, anyhow::Error>(("encryption_key_file", path.display().to_string()))
    };
    let mut options = Vec::new();
    for middleware in middlewares {
        match *middleware {
            Compression(method) => options.push(("compression", method.into())),
            Encryption(algorithm, key) => options.extend([
                key_file(key)?,
                ("encryption_algorithm", algorithm.into()),
                ("encryption_iv", IV.into()),
            ]),
            Password => options.push(key_file("moleculer")?),
        }
    }
    if matches!(middlewares, [Compression(_), _]) {
        options.push(("encrypt_first", "true".into()));
    }
    Ok(options)
}

async fn exchange_all(cluster: &mut Cluster, implementation: Implementation) -> Result<()> {
    let [node, rust] = cluster.pair(implementation).await?;
    let long = json!({"text": "größe ".repeat(5000)});
    for (from, to) in [(&rust, &node), (&node, &rust)] {
        assert_eq!(from.call(&to.action("echo"), long.clone()).await?, long);
        exchanges::main_ones(from, to).await?;
    }
    assert_eq!(rust.rust()?.stats().bad_messages, 0);
    Ok(())
}

/// `mesh serve` joins each cluster without the option that it needs.
async fn advice(lab: &Lab) -> Result<()> {
    let wrong_key =
        url_options(lab, &[Encryption("aes-256-cbc", "another key, also 32 characters.")])?;
    let wrong_key: String =
        wrong_key.iter().map(|(name, value)| format!("&{name}={value}")).collect();
    let mismatches: [(Serializer, &[Middleware], &str, &str); 5] = [
        (Serializer::Json, &[Compression("deflate")], "", "set compression=deflate, or"),
        (Serializer::Json, &[AES], "", "set encryption_key_file=FILE"),
        (Serializer::Cbor, &[], "", "set serializer=cbor"),
        (Serializer::Json, &[], "&compression=gzip", "remove the option compression"),
        (Serializer::Json, &[AES], &wrong_key, "check encryption_key_file"),
    ];
    let each = mismatches.map(async |(with, middlewares, options, advice)| {
        let mut cluster = Cluster::new(lab, NATS, with).await?;
        cluster.node_js["transmit"] = middlewares.iter().map(|it| it.for_node_js()).collect();
        cluster.heartbeat = Some((1, 30));
        let url = format!("moleculer+{}?namespace={}{options}", cluster.url, cluster.namespace);
        let mut serve = lab::program("mesh")?;
        let serve = lab.spawn(serve.args(["serve", &url, "a.b", "--echo"]))?.ready().await?;
        let _node = cluster.join(Implementation::Node14, "node", "").await?;
        let has_seen_several = || serve.log().matches("bad message").count() >= 3;
        until("packets are refused", async || has_seen_several()).await?;
        ensure!(
            serve.log().matches(advice).count() == 1,
            "no single {advice:?} in {}",
            serve.log()
        );
        Ok(())
    });
    futures_util::future::try_join_all(each).await.map(drop)
}
