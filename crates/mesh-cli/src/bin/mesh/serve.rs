//! `mesh serve`.

use std::sync::Arc;

use mesh_cli::MeshUrl;
use mesh_core::{
    Limits, Result,
    mesh::{Handler, Request, Response},
};

use crate::{
    args::Serve,
    environment::mesh_url,
    exec::Exec,
    health::Health,
    output::Output,
    payload,
    session::{stopped, with_mesh},
};

pub(crate) async fn run(args: Serve, out: &Output) -> Result<()> {
    let url = mesh_url(&args.url)?;
    let mut limits = Limits::default();
    let handler: Arc<dyn Handler> = match (&args.reply, &args.exec) {
        (Some(reply), _) => {
            let reply = fixed_reply(reply, &url).await?;
            Arc::new(move |_| std::future::ready(Ok(reply.clone())))
        }
        (_, Some(command)) => {
            // What cannot start yet is better left at the broker, for another instance.
            limits.prefetch = args.concurrency;
            Arc::new(Exec::new(command, args.concurrency, url.carries_json()))
        }
        (None, None) => Arc::new(echo),
    };
    let health = Health::start(&args.metrics).await?;
    let serving = with_mesh(&url, limits, async |mesh| {
        mesh.serve(&args.target, handler).await?;
        let _serving = health.serving(vec![mesh.clone()]);
        out.ready().await?;
        std::future::pending().await
    });
    stopped(serving.await)
}

async fn echo(mut request: Request) -> Result<Response> {
    let mut response = Response::new(request.payload);
    request.headers.retain(|(name, _)| payload::describes_body(name));
    response.headers = request.headers;
    Ok(response)
}

/// Plain words are sent as a JSON string, but what is meant as JSON must be valid.
async fn fixed_reply(argument: &str, url: &MeshUrl) -> Result<Response> {
    let plain = !argument.trim_start().starts_with(['{', '[', '"', '@']) && argument != "-";
    Ok(Response::new(if plain && url.carries_json() {
        payload::json_or_string(argument.to_owned().into())?
    } else {
        payload::for_mesh(Some(argument), url).await?
    }))
}
