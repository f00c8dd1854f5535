//! The protocol crates' typed APIs, used as a program would: default settings, a task for each
//! call in flight, payloads as structs, and every answer checked.

use anyhow::{Result, bail, ensure};
use bytes::Bytes;
use kaa_ism::catalogue::efmp::{EndpointFiltersRequest, EndpointFiltersResponse};
use mesh_bench::{
    load::{Caller, call_in_tasks, serve_until_end_of_input},
    samples::{self, CALLER, Echo, SERVICE},
};

use crate::{Protocol, Side};

/// A protocol's handle, and what it sends in every call.
#[derive(Clone)]
struct Echoing<H, P>(H, P);

pub(crate) async fn echo(side: Side, protocol: Protocol, url: &str, size: usize) -> Result<()> {
    // Runs that share a broker must not answer each other, so the URL ends in `#name`.
    let (url, name) = url.split_once('#').unwrap_or((url, "echo"));
    match (protocol, side) {
        (Protocol::Moleculer, _) => bail!("Moleculer has a program of its own, bench-moleculer"),
        (Protocol::Postman, Side::Serve) => serve_postman(url, name).await,
        (Protocol::Postman, Side::Call) => {
            let instance = postman::Instance::builder(url, CALLER).start().await?;
            call((instance, name.to_owned()), samples::json(size)).await
        }
        (Protocol::Dripline, Side::Serve) => {
            let endpoint =
                dripline::Endpoint::new(name).cmd("echo", |_, echo: Echo| async { Ok(echo) });
            let _service = dripline::Service::builder(url, endpoint).start().await?;
            serve_until_end_of_input().await
        }
        (Protocol::Dripline, Side::Call) => {
            let client = dripline::Client::builder(url).start().await?;
            call((client, format!("{name}.echo")), Echo::new(size)).await
        }
        (Protocol::Ensq, Side::Serve) => {
            let endpoint = ensq_rpc::Endpoint::builder(url);
            let _endpoint =
                endpoint.serve(name, |_, echo: Echo| async { Ok(echo) }).start().await?;
            serve_until_end_of_input().await
        }
        (Protocol::Ensq, Side::Call) => {
            let caller = ensq_rpc::Caller::builder(url).encoding(ensq_rpc::Encoding::Json);
            call((caller.start().await?, name.to_owned()), Echo::new(size)).await
        }
        (Protocol::Kaa, Side::Serve) => serve_kaa(url, name).await,
        (Protocol::Kaa, Side::Call) => {
            let replica = kaa_ism::Replica::builder(url, CALLER).id(format!("c{name}"));
            let request = EndpointFiltersRequest::default();
            let request = request.endpoint_id(samples::kaa(size).0.endpoint_id);
            call((replica.start().await?, name.to_owned()), request).await
        }
    }
}

async fn call<H: Clone, P: Clone>(handle: H, payload: P) -> Result<()>
where
    Echoing<H, P>: Caller,
{
    let caller = Echoing(handle, payload);
    call_in_tasks(async || Ok(caller.clone())).await
}

async fn serve_postman(url: &str, name: &str) -> Result<()> {
    let echo = async |request: http::Request<Bytes>| {
        let response = http::Response::builder().header("content-type", "application/json");
        Ok(response.body(request.into_body()).unwrap_or_default())
    };
    let instance = postman::Instance::builder(url, name).start().await?;
    instance.serve(postman::service_fn(echo)).await?;
    serve_until_end_of_input().await
}

async fn serve_kaa(url: &str, name: &str) -> Result<()> {
    let replica =
        kaa_ism::Replica::builder(url, name).id(format!("{SERVICE}{name}")).start().await?;
    let echo = |_, request: EndpointFiltersRequest| async {
        Ok(EndpointFiltersResponse::default().endpoint_id(request.endpoint_id))
    };
    replica.serve(echo).await?;
    serve_until_end_of_input().await
}

impl Caller for Echoing<(postman::Instance, String), Bytes> {
    async fn call(&mut self) -> Result<()> {
        let Self((instance, service), body) = &*self;
        let request = http::Request::post("/").header("content-type", "application/json");
        let response = instance.call(service, request.body(body.clone())?).await?;
        ensure!(response.body() == body, "{response:?} is no echo");
        Ok(())
    }
}

impl Caller for Echoing<(dripline::Client, String), Echo> {
    async fn call(&mut self) -> Result<()> {
        let Self((client, target), echo) = &*self;
        echo.check(&client.cmd(target, echo).await?)
    }
}

impl Caller for Echoing<(ensq_rpc::Caller, String), Echo> {
    async fn call(&mut self) -> Result<()> {
        let Self((caller, topic), echo) = &*self;
        echo.check(&caller.call(topic, echo).await?)
    }
}

impl Caller for Echoing<(kaa_ism::Replica, String), EndpointFiltersRequest> {
    async fn call(&mut self) -> Result<()> {
        let Self((replica, instance), request) = &*self;
        let response = replica.call(instance.as_str(), request).await?;
        ensure!(response.endpoint_id == request.endpoint_id, "{response:?} is no echo");
        Ok(())
    }
}
