//! A service of each protocol, written as the tutorial recommends, for the cases on deployment.

use kaa_ism::catalogue::efmp::{EndpointFiltersRequest, EndpointFiltersResponse};
use mesh_cli::Protocol;
use moleculer_v4::{Broker, HealthServer, Probe, Result};
use serde_json::Value;

/// Its arguments are the protocol and the service's name; `MESH_URL` names the broker. It prints
/// the address of its health server once it serves, and `handling` at each request.
#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let [protocol, name] = [1, 2].map(|n| std::env::args().nth(n).unwrap_or_default());
    let (broker, health) = (Broker::from_env()?, HealthServer::bind("127.0.0.1:0").await?);
    let announce = |probe: Probe| {
        health.watch(probe);
        println!("{}", health.local_addr());
    };
    match protocol.parse()? {
        Protocol::Moleculer => {
            let service =
                moleculer_v4::Service::new(name).action("echo", |_, v: Value| when_told(v));
            let node = moleculer_v4::Node::builder(broker).service(service).start().await?;
            announce(node.probe());
            node.run_until_signal().await;
        }
        Protocol::Postman => {
            let instance = postman::Instance::builder(broker, name).start().await?;
            let echo =
                postman::service_fn(|r| when_told(postman::http::Response::new(r.into_body())));
            instance.serve(echo).await?;
            announce(instance.probe());
            instance.run_until_signal().await;
        }
        Protocol::Dripline => {
            let endpoint = dripline::Endpoint::new(name).cmd("echo", |_, v: Value| when_told(v));
            let service = dripline::Service::builder(broker, endpoint).start().await?;
            announce(service.probe());
            service.run_until_signal().await;
        }
        Protocol::Ensq => {
            let endpoint =
                ensq_rpc::Endpoint::builder(broker).serve(name, |_, v: Value| when_told(v));
            let endpoint = endpoint.start().await?;
            announce(endpoint.probe());
            endpoint.run_until_signal().await;
        }
        Protocol::Kaa => {
            let replica = kaa_ism::Replica::builder(broker, name).start().await?;
            let echo = |_, request: EndpointFiltersRequest| {
                when_told(EndpointFiltersResponse::default().endpoint_id(request.endpoint_id))
            };
            replica.serve(echo).await?;
            announce(replica.probe());
            replica.run_until_signal().await;
        }
    }
    Ok(())
}

/// Answers once a line arrives on standard input.
async fn when_told<T>(answer: T) -> Result<T> {
    println!("handling");
    moleculer_v4::run_blocking(|| Ok(std::io::stdin().read_line(&mut String::new())?)).await?;
    Ok(answer)
}
