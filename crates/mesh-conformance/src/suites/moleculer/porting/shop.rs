//! The shop in `tests/peers/shop`, once all in Node.js and once with the Rust example's `products`.
//!
//! Both get the same environment, and the Node.js services run under `moleculer-runner`.

use std::{collections::BTreeMap, process::Command, sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use mesh_brokers::commands::{self, Redis, Reply};
use moleculer_v4::{Limits, Node, Tracing};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{super::test_node::Implementation, products, spans};
use crate::lab::{self, Kind, Lab, Process, free_port, until};

const USER: [&str; 2] = ["--header", "X-User: ada"];

/// Everything that can be observed of the application from outside.
#[derive(Default)]
struct Observed {
    responses: Vec<Value>,
    cache: Vec<Value>,
    spans: Vec<Value>,
    zipkin: Vec<Value>,
    metrics: Vec<Value>,
}

#[derive(Deserialize)]
struct Collected {
    event: Vec<Value>,
    zipkin: Vec<Value>,
    otlp: Vec<Value>,
}

struct Shop {
    lab: Lab,
    implementation: Implementation,
    environment: BTreeMap<&'static str, String>,
    redis: Arc<dyn Redis>,
    observed: Observed,
}

pub(super) async fn same_with_rust(lab: &Lab, implementation: Implementation) -> Result<()> {
    let (node_js, rust) =
        tokio::try_join!(observe(lab, implementation, false), observe(lab, implementation, true))?;
    let statuses: Vec<_> = node_js.responses.iter().map(|response| &response["status"]).collect();
    let expected = [
        200, 200, 200, 200, 422, 200, 200, 404, 422, 200, 200, 401, 422, 201, 200, 200, 200, 200,
        200,
    ];
    assert_eq!(json!(statuses), json!(expected));
    let mut found = Vec::new();
    for (what, theirs, ours) in [
        ("responses", node_js.responses, rust.responses),
        ("cache entries", node_js.cache, rust.cache),
        ("span trees", node_js.spans, rust.spans),
        ("Zipkin trees", node_js.zipkin, rust.zipkin),
        ("metrics", node_js.metrics, rust.metrics),
    ] {
        ensure!(theirs.len() > 3, "only {} {what}", theirs.len());
        differences(what, &theirs.into(), &ours.into(), &mut found);
    }
    ensure!(found.is_empty(), "Node.js and Rust differ in\n{}", found.join("\n"));
    Ok(())
}

/// Lists the innermost places at which two values differ.
fn differences(place: &str, theirs: &Value, ours: &Value, found: &mut Vec<String>) {
    match (theirs, ours) {
        (Value::Array(a), Value::Array(b)) if a.len() == b.len() => {
            for (index, (a, b)) in a.iter().zip(b).enumerate() {
                differences(&format!("{place}[{index}]"), a, b, found);
            }
        }
        (Value::Object(a), Value::Object(b)) if a.keys().eq(b.keys()) => {
            for (name, a) in a {
                differences(&format!("{place}.{name}"), a, &b[name], found);
            }
        }
        _ if theirs != ours => found.push(format!("{place}:\n  {theirs}\n  {ours}")),
        _ => {}
    }
}

async fn observe(lab: &Lab, implementation: Implementation, in_rust: bool) -> Result<Observed> {
    let mut shop = Shop::new(lab, implementation).await?;
    let rest = shop.run("gateway", &["api", "stock", "collector"])?;
    let (mut _process, mut node) = (None, None);
    if in_rust {
        let collector = &shop.environment["ZIPKIN_URL"];
        let tracing = Tracing::new().export_event().export_zipkin(collector).export_otlp(collector);
        let builder = Node::from_vars(
            shop.environment.clone().into_iter().chain([("NODEID", "products".into())]),
        )?;
        let builder = builder.tracing(tracing.events(true).interval(Duration::from_secs(1)));
        node = Some(builder.metrics(true).service(products::service()).start().await?);
    } else {
        _process = Some(shop.run("products", &["products"])?);
    }
    let outcome = async {
        shop.wait_until_open().await?;
        shop.visit().await?;
        shop.collect(in_rust).await
    };
    outcome.await.map_err(|error| error.context(rest.failure("has logged:")))?;
    if let Some(node) = node {
        node.shutdown().await;
    }
    Ok(shop.observed)
}

impl Shop {
    async fn new(lab: &Lab, implementation: Implementation) -> Result<Self> {
        let cacher = lab.shared(Kind::Redis).await?.url();
        let environment = BTreeMap::from([
            ("TRANSPORTER", lab.shared(Kind::Nats).await?.url()),
            ("NAMESPACE", lab.unique("shop")),
            ("CACHER", cacher.clone()),
            ("REQUESTTIMEOUT", "60000".into()),
            ("PORT", free_port()?.to_string()),
            ("ZIPKIN_URL", format!("http://127.0.0.1:{}", free_port()?)),
        ]);
        let redis = commands::redis(cacher.into(), &Limits::default()).await?;
        Ok(Self {
            lab: lab.clone(),
            implementation,
            environment,
            redis,
            observed: Observed::default(),
        })
    }

    fn run(&self, id: &str, services: &[&str]) -> Result<Process> {
        let version = if self.implementation == Implementation::Node15 { 15 } else { 14 };
        let mut runner =
            lab::node(&format!("node_modules/moleculer{version}/bin/moleculer-runner.js"))?;
        runner.current_dir(lab::root().join("tests/peers/shop")).env_clear();
        runner.envs(&self.environment).env("NODEID", id);
        runner.args(services.iter().map(|name| format!("{name}.service.js")));
        let mut process = self.lab.spawn(&mut runner)?;
        process.log_stdout();
        Ok(process)
    }

    /// Waits, without calling them, until the gateway has the routes of `products`, and `products`
    /// knows the gateway's node.
    async fn wait_until_open(&self) -> Result<()> {
        let is_open = async || {
            tokio::time::sleep(Duration::from_millis(200)).await;
            self.fetch("/collector/ready", &[], 0).await.is_ok_and(|ready| ready["body"] == "true")
        };
        until("the shop is open", is_open).await
    }

    async fn visit(&mut self) -> Result<()> {
        for path in ["", "", "?tag=sale", "?tag=sale&tag=light&limit=1", "?limit=-1.5&tag[a]=1"] {
            self.request(&format!("/items{path}"), &[]).await?;
        }
        for path in ["1", "1", "99", "five", "1/label?price=true", "2/label?price=false"] {
            self.request(&format!("/items/{path}"), &[]).await?;
        }
        self.note_cache().await?;
        let good = r#"{"price": 3.25, "name": "  Mug ", "tags": ["kitchen"]}"#;
        let bad = r#"{"name": " a ", "tags": ["x", "x", 5], "colour": "red"}"#;
        for (body, user) in [(good, &[][..]), (bad, &USER), (good, &USER)] {
            let json = ["--header", "Content-Type: application/json", "--data", body];
            self.request("/items", &[&json, user].concat()).await?;
        }
        self.request("/items?tag=kitchen", &[]).await?;
        let photo = self.lab.file("kettle.jpg", vec![0xC8; 150_000])?;
        self.request("/items/1/photo", &["--form", &format!("photo=@{}", photo.display())]).await?;
        self.request("/stock/1/sell", &["--request", "POST"]).await?;
        let is_clean = async || self.keys("products.get*").await.is_ok_and(|keys| keys.is_empty());
        until("the event has cleaned the cache", is_clean).await?;
        self.request("/items/3/label", &[]).await?;
        self.request("/items/1", &[]).await?;
        self.note_cache().await
    }

    async fn collect(&mut self, in_rust: bool) -> Result<()> {
        // Each node exports in order, and the last request has three spans on the two nodes.
        let last = request_id(self.observed.responses.len());
        let short = last.replace('-', "");
        let mut collected = None;
        until("the last request's spans are exported", async || {
            tokio::time::sleep(Duration::from_millis(200)).await;
            collected = self
                .json("/collector/spans")
                .await
                .ok()
                .and_then(|all| Collected::deserialize(all).ok());
            let count = |spans: &[Value], name: &str, id: &str| {
                spans.iter().filter(|s| s[name] == id).count()
            };
            collected.as_ref().is_some_and(|all| {
                count(&all.event, "traceID", &last) == 3
                    && count(&all.zipkin, "traceId", &short[..16]) == 3
                    && count(&all.otlp, "traceId", &format!("{:0>32.16}", short))
                        == usize::from(in_rust)
            })
        })
        .await?;
        let mut all = collected.context("no spans")?;
        for spans in [&mut all.event, &mut all.zipkin] {
            spans.retain(|span| {
                span["tags"]["requestID"]
                    .as_str()
                    .is_some_and(|id| id.starts_with("5409") && id != request_id(0))
            });
        }
        if in_rust {
            all.otlp.retain(|span| {
                span["traceId"].as_str().is_some_and(|id| id[16..].starts_with("5409"))
            });
            spans::otlp_agrees(&all.otlp, &all.zipkin)?;
        }
        self.observed.spans = spans::trees(&all.event, &spans::EVENT)?;
        self.observed.zipkin = spans::trees(&all.zipkin, &spans::ZIPKIN)?;
        let query = "includes=moleculer.request.**&includes=moleculer.event.**";
        self.observed.metrics =
            spans::counts(&self.json(&format!("/collector/metrics?{query}")).await?);
        Ok(())
    }

    /// Makes a request and notes its response. An error's members may come in any order.
    async fn request(&mut self, path: &str, options: &[&str]) -> Result<()> {
        let mut response = self.fetch(path, options, self.observed.responses.len() + 1).await?;
        if response["status"].as_u64() >= Some(400) {
            response["body"] = serde_json::from_str(response["body"].as_str().unwrap_or_default())?;
        }
        self.observed.responses.push(response);
        Ok(())
    }

    async fn json(&self, path: &str) -> Result<Value> {
        Ok(serde_json::from_str(
            self.fetch(path, &[], 0).await?["body"].as_str().unwrap_or_default(),
        )?)
    }

    async fn fetch(&self, path: &str, options: &[&str], number: usize) -> Result<Value> {
        let mut curl = Command::new("curl");
        curl.args(["--silent", "--globoff", "--include", "--noproxy", "*", "--header", "Expect:"]);
        curl.args(["--header", &format!("X-Request-ID: {}", request_id(number))]).args(options);
        curl.arg(format!("http://127.0.0.1:{}/api{path}", self.environment["PORT"]));
        let text = self.lab.output(&mut curl, b"").await?.expect(0)?.text();
        let (head, body) = text.split_once("\r\n\r\n").context("no HTTP response")?;
        let status: u16 = head.split(' ').nth(1).context("no status")?.parse()?;
        let headers: Vec<_> = head.lines().filter(|line| !line.starts_with("Date:")).collect();
        Ok(json!({"path": path, "status": status, "headers": headers, "body": body}))
    }

    fn prefix(&self) -> String {
        format!("MOL-{}-", self.environment["NAMESPACE"])
    }

    async fn keys(&self, glob: &str) -> Result<Vec<bytes::Bytes>> {
        Ok(self.redis.scan(&(self.prefix() + glob), 1000).await?)
    }

    /// Notes each entry's key and value, and whether it expires.
    async fn note_cache(&mut self) -> Result<()> {
        let has_last = async || self.keys("products.get*").await.is_ok_and(|keys| !keys.is_empty());
        until("the latest result is in the cache", has_last).await?;
        for key in self.keys("*").await? {
            let run = async |name| self.redis.run(commands::Command::new(name).arg(&key)).await;
            let value = run("GET").await?.into_bytes().unwrap_or_default();
            let expires = run("TTL").await? != Reply::Integer(-1);
            let [key, value] = [&key[self.prefix().len()..], &value].map(String::from_utf8_lossy);
            self.observed.cache.push(json!([key, value, expires]));
        }
        Ok(())
    }
}

/// The request id of request number n. It is the same in both runs, so that their traces can be
/// paired. The case's own requests have 0.
fn request_id(number: usize) -> String {
    format!("5409{number:04}-0000-4000-8000-000000000000")
}
