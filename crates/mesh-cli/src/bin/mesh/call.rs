//! `mesh call` and `mesh emit`.

use bytes::Bytes;
use mesh_cli::{MeshUrl, Protocol};
use mesh_core::{
    Deadline, Error, Limits, Result,
    mesh::{Event, Request},
    text,
};
use serde_json::{Value, json};

use crate::{
    args::{Call, CallOptions, Emit},
    environment::mesh_url,
    output::{Output, note},
    payload,
    session::with_mesh,
};

pub(crate) async fn call(args: Call, out: &Output) -> Result<()> {
    let url = mesh_url(&args.url)?;
    let payload = payload::for_mesh(args.payload.as_deref(), &url).await?;
    let mut request = request(&args.target, payload, &args.options)?;
    if url.protocol != Protocol::Moleculer && (args.meta.is_some() || args.node.is_some()) {
        return Err(Error::invalid("--meta and --node are for Moleculer only"));
    }
    if let Some(meta) = &args.meta {
        request.meta = parse_meta(meta, &url).await.map_err(|error| error.context("--meta"))?;
    }
    request.node = args.node;
    let outcome = with_mesh(&url, Limits::default(), async |mesh| {
        request.deadline = Some(Deadline::after(args.options.timeout));
        mesh.call(request).await
    });
    match outcome.await {
        Ok(response) if out.json => {
            let mut line = json!({ "headers": response.headers });
            payload::insert(&mut line, &response.payload);
            out.json_line(&line).await
        }
        Ok(response) => {
            out.payload(&response.payload, url.carries_json() && !response.binary).await
        }
        Err(error) => {
            // An HTTP error page is the reply's payload like any other.
            if let Some(body) = error.payload().filter(|_| !out.json && !url.carries_json()) {
                let _ = out.payload(body, false).await;
            }
            Err(error)
        }
    }
}

pub(crate) async fn emit(args: Emit) -> Result<()> {
    let url = mesh_url(&args.url)?;
    let mut event = Event::new(args.event, payload::for_mesh(args.payload.as_deref(), &url).await?);
    event.headers = payload::headers(&args.headers)?;
    with_mesh(&url, Limits::default(), async |mesh| {
        let name = event.name.clone();
        mesh.emit(event).await?;
        if mesh.listeners(&name, None).is_some_and(|listeners| listeners.is_empty()) {
            let hint = match mesh.peers().await {
                Ok(peers) => text::suggest(&name, peers.iter().flat_map(|peer| &peer.events)),
                Err(alone) => format!("; {alone}"),
            };
            note(format_args!("nobody listens to {name:?}, so it was not sent{hint}"));
        }
        Ok(())
    })
    .await
}

async fn parse_meta(argument: &str, url: &MeshUrl) -> Result<Vec<(String, Value)>> {
    match serde_json::from_slice(&payload::for_mesh(Some(argument), url).await?) {
        Ok(Value::Object(members)) => Ok(members.into_iter().collect()),
        _ => Err(Error::invalid("it must be a JSON object")),
    }
}

/// The request that the options describe, without its deadline.
pub(crate) fn request(target: &str, payload: Bytes, options: &CallOptions) -> Result<Request> {
    let mut request = Request::new(target, payload);
    request.method = options.method.clone();
    request.headers = payload::headers(&options.headers)?;
    request.correlation_id = options.correlation_id.clone();
    Ok(request)
}
