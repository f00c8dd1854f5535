//! `mesh call` and `mesh emit`.

use bytes::Bytes;
use mesh_core::{
    Deadline, Limits, Result,
    mesh::{Event, Request},
};
use serde_json::json;

use crate::{
    args::{Call, CallOptions, Emit},
    environment::mesh_url,
    output::Output,
    payload,
    session::with_mesh,
};

pub(crate) async fn call(args: Call, out: &Output) -> Result<()> {
    let url = mesh_url(&args.url)?;
    let payload = payload::for_mesh(args.payload.as_deref(), &url).await?;
    let mut request = request(&args.target, payload, &args.options)?;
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
        Ok(response) => out.payload(&response.payload, url.carries_json()).await,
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
    with_mesh(&url, Limits::default(), async |mesh| mesh.emit(event).await).await
}

/// The request that the options describe, without its deadline.
pub(crate) fn request(target: &str, payload: Bytes, options: &CallOptions) -> Result<Request> {
    let mut request = Request::new(target, payload);
    request.method = options.method.clone();
    request.headers = payload::headers(&options.headers)?;
    request.correlation_id = options.correlation_id.clone();
    Ok(request)
}
