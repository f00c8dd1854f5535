//! `dl-agent`: sends one request, alert or reply to a dripline mesh.

mod cli;
mod outgoing;
mod payload;

use std::process::ExitCode;

use cli::Cli;
use dripline::{
    Client, Reply, Result, ReturnCode,
    wire::{Kind, Message},
};
use mesh_cli::dl::{self, Printer};
use outgoing::Outgoing;

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let cli = Cli::read(std::env::args_os());
    dl::finish("dl-agent", run(cli).await)
}

async fn run(cli: Cli) -> Result<ReturnCode> {
    let settings = cli.arguments.iter().filter_map(|a| outgoing::setting(a));
    let config = dl::load(&cli.options, settings)?;
    let outgoing = Outgoing::new(&cli, &config)?;
    let mut printer = Printer::new(cli.style, &config)?;
    if cli.dry_run_msg {
        printer.print(&outgoing.message).await?;
        return Ok(ReturnCode::DRY_RUN);
    }

    let client = config.client().timeout(outgoing.timeout).start().await?;
    let sent = send(&client, outgoing.message).await;
    client.shutdown().await;
    let Some(reply) = sent? else {
        return Ok(ReturnCode::SUCCESS);
    };
    let code = reply.code();
    if !outgoing.suppress_output {
        printer.print(&reply.into_message()).await?;
    }
    Ok(code)
}

/// Returns the reply to a request; of a broadcast's replies, the first.
async fn send(client: &Client, message: Message) -> Result<Option<Reply>> {
    let Kind::Request { operation, lockout_key: Some(key) } = message.kind else {
        return client.send(message).await.map(|()| None);
    };
    let call = client.call(operation, &message.routing_key);
    let call = call.specifier(&message.specifier).lockout_key(key);
    call.json(message.payload).reply().await.map(Some)
}
