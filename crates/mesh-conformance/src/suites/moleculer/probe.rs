//! The services of the Node.js peer's `services.js`, on the Rust side.

use std::{future::ready, sync::Arc, time::Duration};

use moleculer_v4::{
    Action, CircuitBreaker, Content, Context, Error, MoleculerError, Payload, Result, Retry,
    Service, Shard, Strategy,
};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};

use super::values::{Plan, Tagged, consume};

/// The events and uploads that a service has seen.
type Log = Arc<Mutex<Vec<Value>>>;

#[derive(Deserialize)]
struct Add {
    a: f64,
    b: f64,
}

#[derive(Deserialize)]
struct Relay {
    action: String,
    #[serde(default)]
    params: Payload,
}

#[derive(Deserialize)]
struct Failure {
    class: String,
    code: i64,
}

#[derive(Deserialize)]
struct Amount {
    #[serde(alias = "millis")]
    size: usize,
}

pub(super) fn services(name: &str, pattern: &str) -> [Service; 2] {
    let log = Log::default();
    let [read, uploads, events] = [(); 3].map(|()| log.clone());
    let fragile = Action::new("fragile", |_, ()| ready(Err::<(), _>(Error::failed("it broke"))));
    let probe = Service::new(name)
        .action("echo", |_, params: Payload| ready(Ok(params)))
        .action("unwrap", |_, p: Payload| ready(Ok(p.get("value").unwrap_or_default())))
        .action("add", |_, p: Add| ready(Ok(p.a + p.b)))
        .action("log", move |_, ()| ready(Payload::new(&Tagged(&read.lock().clone().into()))))
        .action("where", place)
        .action("text", |_, p: Amount| ready(Ok("x".repeat(p.size))))
        .action("sleep", sleep)
        .action_with(Action::new("brief", sleep).timeout(Duration::from_millis(100)))
        .action_with(flaky().retry(Retry::new(2)))
        .action_with(fragile.circuit_breaker(CircuitBreaker::new(0.5, 2)))
        .action_with(Action::new("shard", place).strategy(Strategy::Shard(Shard::new("key"))))
        .action(
            "relay",
            |ctx, p: Relay| async move { ctx.call::<Payload>(&p.action, p.params).await },
        )
        .action("download", |_, plan: Plan| ready(plan.produce()))
        .action("upload", move |ctx, stream| upload(ctx, stream, uploads.clone()))
        .action("context", |ctx, ()| ready(context(&ctx)))
        .action("hop", |ctx, ()| {
            ready((ctx.set_response_header("answered", service(&ctx))).map(|()| ctx.headers()))
        })
        .action("fail", |ctx, how| ready(fail(&ctx, how)))
        .event(pattern, move |ctx, data: Payload| {
            let (data, meta) = (data.describe(), ctx.meta().describe());
            let seen =
                json!({"event": ctx.name(), "data": data, "meta": meta, "nodeID": ctx.sender()});
            events.lock().push(seen);
            ready(Ok(()))
        });
    let versioned = Service::new(name).version(2);
    [probe, versioned.action("version", |_, ()| ready(Ok(2)))]
}

async fn place(ctx: Context, (): ()) -> Result<String> {
    Ok(ctx.node().id().to_owned())
}

async fn sleep(_: Context, millis: Amount) -> Result<&'static str> {
    tokio::time::sleep(Duration::from_millis(millis.size as u64)).await;
    Ok("awake")
}

/// Fails twice, and then gives the request id of each try.
fn flaky() -> Action {
    let tries = Mutex::new(Vec::new());
    Action::new("flaky", move |ctx, ()| {
        let mut tries = tries.lock();
        tries.push(ctx.request_id().to_owned());
        ready(match tries.len() {
            ..3 => Err(MoleculerError::retryable("not yet").into()),
            _ => Ok(std::mem::take(&mut *tries)),
        })
    })
}

fn service(ctx: &Context) -> &str {
    ctx.name().split('.').next().unwrap_or_default()
}

async fn upload(ctx: Context, stream: Content, log: Log) -> Result<Value> {
    let file = ctx.meta().describe()["file"].clone();
    log.lock().push(json!({"upload": file, "state": "started"}));
    let mut summary = consume(stream).await?;
    let state = summary.get("error").map_or("whole", |_| "failed");
    log.lock().push(json!({"upload": file, "state": state}));
    summary["file"] = file;
    Ok(summary)
}

fn context(ctx: &Context) -> Result<Value> {
    let seen = json!({
        "level": ctx.level(),
        "caller": ctx.caller(),
        "requestID": ctx.request_id(),
        "parentID": ctx.parent_id(),
        "tracing": ctx.tracing(),
        "nodeID": ctx.sender(),
        "meta": ctx.meta(),
        "timeout": ctx.deadline().map(|deadline| deadline.remaining().as_secs_f64() * 1000.0),
    });
    ctx.set_meta("seenBy", service(ctx))?;
    ctx.set_meta("nested", json!({"b": 2}))?;
    Ok(seen)
}

fn fail(ctx: &Context, how: Failure) -> Result<()> {
    ctx.set_meta("failedIn", service(ctx))?;
    let class = match how.class.as_str() {
        "MoleculerError" => MoleculerError::new,
        "MoleculerClientError" => MoleculerError::client,
        "MoleculerServerError" => MoleculerError::server,
        "MoleculerRetryableError" => MoleculerError::retryable,
        _ => return Err(Error::failed("it broke")),
    };
    let error = class("it broke").with_code(how.code).with_type("BROKEN");
    Err(error.with_data(json!({"id": 7})).into())
}
