//! `dl-mon`: prints the traffic of a dripline mesh.

use std::process::ExitCode;

use clap::Parser;
use dripline::{Config, Error, Result, ReturnCode, Subscription};
use mesh_cli::dl::{self, Options, Printer, Style};
use serde_json::Value;

const AFTER_HELP: &str = "\
In a pattern, * stands for one word and # for any number. Replies show only under -r '#'.
While that runs, a request to an unknown endpoint times out instead of failing at once.

Examples:
  dl-mon -a 'sensor_value.#' --json-print
  dl-mon -r '#' -a '#'";

/// Prints the requests, replies and alerts of a dripline mesh. It takes none from their
/// receivers, and never replies.
#[derive(Debug, Parser)]
#[command(name = "dl-mon", version, after_help = AFTER_HELP)]
struct Cli {
    /// Settings, such as dripline_mesh.broker=rabbit
    #[arg(value_name = "NAME=VALUE")]
    settings: Vec<String>,
    /// Patterns for the routing keys of requests and replies
    #[arg(short, long, num_args = 1.., value_name = "KEY")]
    requests: Vec<String>,
    /// Patterns for the routing keys of alerts
    #[arg(short, long, num_args = 1.., value_name = "KEY")]
    alerts: Vec<String>,
    #[command(flatten)]
    style: Style,
    #[command(flatten)]
    options: Options,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let cli = dl::parse(std::env::args_os());
    let outcome = tokio::select! {
        biased;
        () = mesh_cli::stop_signal() => Ok(()),
        outcome = run(cli) => outcome,
    };
    dl::finish("dl-mon", outcome.map(|()| ReturnCode::SUCCESS))
}

async fn run(cli: Cli) -> Result<()> {
    let settings = cli.settings.iter().map(|setting| {
        let setting = setting.split_once('=');
        setting
            .ok_or_else(|| Error::invalid("give patterns after -r or -a, settings as name=value"))
    });
    let config = dl::load(&cli.options, settings.collect::<Result<Vec<_>>>()?)?;
    let requests = patterns(cli.requests, &config, "request_keys")?;
    let alerts = patterns(cli.alerts, &config, "alert_keys")?;
    if requests.is_empty() && alerts.is_empty() {
        return Err(Error::invalid("give at least one pattern, after -r or -a"));
    }

    let printer = Printer::new(cli.style, &config)?;
    let client = config.client().start().await?;
    let traffic = client.monitor(&requests, &alerts).await?;
    tracing::info!(?requests, ?alerts, "monitoring {}", config.broker());
    let printed = print_all(traffic, printer).await;
    client.shutdown().await;
    printed
}

async fn print_all(mut traffic: Subscription, mut printer: Printer<'_>) -> Result<()> {
    while let Some(message) = traffic.next().await {
        match printer.print(&message).await {
            Ok(true) => {}
            Ok(false) => break,
            // Valid JSON that has no value here, such as the number 1e999.
            Err(error) if error.kind() == dripline::ErrorKind::Malformed => {
                tracing::warn!("cannot show a message to {:?}: {error}", message.routing_key);
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// The patterns of the command line, or else those of the configuration.
fn patterns(given: Vec<String>, config: &Config, key: &str) -> Result<Vec<String>> {
    match config.keys().get(key).filter(|_| given.is_empty()) {
        None | Some(Value::Null) => Ok(given),
        Some(Value::String(pattern)) => Ok(vec![pattern.clone()]),
        Some(list) => {
            serde_json::from_value(list.clone()).map_err(|e| Error::invalid(e).context(key))
        }
    }
}
