//! An extension that answers devices. A device would reach it over MQTT, on the topic
//! `kp1/{app version}/greeter/{token}/hello/{request id}`.
//!
//! `cargo run -p kaa-ism --example extension [nats://localhost:4222]`

use kaa_ism::{
    Context, KaaError, Replica, Result, Session,
    catalogue::esp::{ClientData, ExtensionData},
};

#[tokio::main]
async fn main() -> Result<()> {
    let url = std::env::args().nth(1).unwrap_or_else(|| "mem://".into());

    let mut replicas = Vec::new();
    for id in ["greeter-1", "greeter-2"] {
        let replica = Replica::builder(&url, "greeter").id(id).start().await?;
        replica.serve(answer).await?;
        replicas.push(replica);
    }

    // The rest stands in for Kaa's gateway, which holds a session for each device.
    let gateway = Replica::builder(&url, "example-gateway").start().await?;
    let session = Session::new("greeter");
    ask(&gateway, &session, "/hello", 1).await?;
    ask(&gateway, &session, "/hello", 2).await?;
    ask(&gateway, &session, "/goodbye", 3).await?;

    for replica in replicas.iter().filter(|r| session.replica().as_deref() == Some(r.id())) {
        println!("stopping {}", replica.id());
        replica.shutdown().await;
    }
    ask(&gateway, &session, "/hello", 4).await
}

/// The endpoint id, resource path and request id are copied into the answer, an error's too.
async fn answer(ctx: Context, request: ClientData) -> Result<ExtensionData> {
    if request.resource_path != "/hello" {
        return Err(KaaError::new(404, "the only resource is /hello").into());
    }
    ctx.pin();
    let greeting = format!(r#"{{"hello":"from {}"}}"#, ctx.replica().id());
    Ok(ExtensionData::default().payload(greeting))
}

async fn ask(gateway: &Replica, session: &Session, path: &str, request_id: i32) -> Result<()> {
    let request = ClientData::default()
        .app_version_name("greenhouse-v1")
        .endpoint_id("sensor-1")
        .resource_path(path)
        .request_id(request_id)
        .payload("{}");
    let answer = gateway.call(session, &request).any_status().await?;
    let payload = answer.payload.unwrap_or_default();
    let text = answer.reason_phrase.unwrap_or_else(|| String::from_utf8_lossy(&payload).into());
    println!("{request_id} {path}: {} {text}", answer.status_code);
    Ok(())
}
