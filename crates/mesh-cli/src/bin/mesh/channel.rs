//! `mesh emit --channel` and `mesh serve --channel`: Moleculer's durable messages.

use std::sync::Arc;

use bytes::Bytes;
use mesh_cli::{MeshUrl, Protocol};
use mesh_core::{
    Error, ErrorKind, Limits, Result,
    mesh::{Handler, Request},
};
use moleculer_v4::{Context, Node, Payload, Service};
use serde_json::json;
use tokio::sync::{mpsc, oneshot};

use crate::{
    args::{Emit, Serve},
    environment::mesh_url,
    exec::Exec,
    health::Health,
    output::Output,
    payload,
    session::{leave, stopped, until_signal},
};

/// A message for the main task to print, and the sender that reports when it has.
type Printing = (Context, Bytes, oneshot::Sender<()>);

/// Returns once the broker has stored the message.
pub(crate) async fn emit(args: Emit) -> Result<()> {
    let url = moleculer_url(&args.url)?;
    let json = payload::for_mesh(args.payload.as_deref(), &url).await?;
    let payload =
        if json.is_empty() { Payload::NULL } else { Payload::from_json(json, &Limits::default())? };
    let headers = payload::headers(&args.headers)?;
    let node = until_signal(Node::builder(url.broker).start()).await?;
    let send = node.send_to_channel(&args.event, payload);
    let send = headers.iter().fold(send, |send, (name, value)| send.meta(name, value));
    let outcome = until_signal(send.into_future()).await;
    leave(node.shutdown()).await?;
    outcome
}

/// Acknowledges each message once its command has succeeded, or else once it has been printed.
pub(crate) async fn serve(args: Serve, out: &Output) -> Result<()> {
    let url = moleculer_url(&args.url)?;
    let exec = args.exec.map(|command| Arc::new(Exec::new(&command, args.concurrency, true)));
    let (printer, mut messages) = mpsc::channel::<Printing>(1);
    let handler = move |ctx: Context, payload: Payload| {
        let (exec, printer) = (exec.clone(), printer.clone());
        async move {
            let json = payload.to_json()?;
            if let Some(exec) = exec {
                let mut request = Request::new(ctx.name(), json);
                request.correlation_id = Some(ctx.request_id().to_owned());
                return exec.handle(request).await.map(drop);
            }
            let (done, printed) = oneshot::channel();
            if printer.send((ctx, json, done)).await.is_err() || printed.await.is_err() {
                // Failing would use up the message's tries. It stays at the broker instead.
                std::future::pending::<()>().await;
            }
            Ok(())
        }
    };
    let service = Service::new(&args.group).channel(&args.target, handler);
    let health = Health::start(&args.metrics).await?;
    let node = match until_signal(Node::builder(url.broker).service(service).start()).await {
        Ok(node) => node,
        Err(error) => return stopped(Err(error)),
    };
    let watched = node.clone();
    let serving = health.serving_while(move || watched.is_connected());
    out.ready().await?;
    let stop = async {
        stopped(until_signal(std::future::pending()).await)?;
        drop(serving);
        leave(node.shutdown()).await
    };
    let print = async {
        while let Some((ctx, json, done)) = messages.recv().await {
            print(out, &ctx, &json).await?;
            let _cancelled = done.send(());
        }
        std::future::pending().await
    };
    tokio::select! {
        outcome = stop => outcome,
        failure = print => failure,
    }
}

async fn print(out: &Output, ctx: &Context, json: &Bytes) -> Result<()> {
    if !out.json {
        // Outside its strings, which escape them, JSON's line breaks mean nothing.
        let line = json.iter().copied().filter(|byte| !b"\r\n".contains(byte));
        return out.payload(&line.collect::<Vec<_>>(), true).await;
    }
    let [headers, meta] = [ctx.headers(), ctx.meta()].map(|object| object.describe());
    let mut line = json!({"channel": ctx.name(), "headers": headers, "meta": meta});
    payload::insert(&mut line, json);
    out.json_line(&line).await
}

fn moleculer_url(url: &str) -> Result<MeshUrl> {
    let url = mesh_url(url)?;
    if url.protocol != Protocol::Moleculer {
        let why = format_args!("--channel is for Moleculer; {} has no channels", url.protocol);
        return Err(Error::new(ErrorKind::Unsupported, why));
    }
    Ok(url)
}
