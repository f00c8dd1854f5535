//! The program: its command line, log, signals and exit status.

use std::{io::Write, process::ExitCode};

use clap::Parser;
use dripline::{Config, Error, Origin, Result};
use mesh_core::{kit::stop_signal, text::printable};
use serde_json::Value;
use tracing::{Level, level_filters::LevelFilter};
use tracing_subscriber::{filter::Targets, prelude::*};

use crate::{Modules, Options, ServerBuilder};

/// dripline-python's exit status for any failure to start.
const FAILED_TO_START: u8 = 100;

const AFTER_HELP: &str = "\
It serves until Ctrl-C or SIGTERM, and then exits with 0. Any failure to start exits with 100.

Examples:
  dl-serve -c multimeter.yaml --check
  dl-serve -c multimeter.yaml -b rabbit --auth-file auth.json
  dl-serve -c store.yaml name=store2 endpoints.0.initial_value=5";

/// Runs a service file of dripline-python.
#[derive(Debug, Parser)]
#[command(name = "dl-serve", version, after_help = AFTER_HELP)]
struct Cli {
    /// Overrides a key of the file, such as name=store2
    #[arg(value_name = "KEY=VALUE")]
    overrides: Vec<String>,
    /// Only read the file and list its endpoints; connect to nothing
    #[arg(long)]
    check: bool,
    /// The time between heartbeats; 0 sends none [default: 60]
    #[arg(long, value_name = "SECONDS")]
    heartbeat_interval_s: Option<f64>,
    /// How long to wait for the next chunk of a long message [default: 1000]
    #[arg(long, value_name = "MS")]
    message_wait_ms: Option<u32>,
    /// Has no effect
    #[arg(long, value_name = "MS", hide = true)]
    loop_timeout_ms: Option<u32>,
    #[command(flatten)]
    options: Options,
}

pub(crate) fn main(modules: &Modules) -> ExitCode {
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => {
            // There is nowhere left to report a closed output.
            let _ = error.print();
            return if error.use_stderr() { FAILED_TO_START } else { 0 }.into();
        }
    };
    start_logging(cli.options.level());
    let runtime = tokio::runtime::Runtime::new().map_err(Error::from);
    let outcome = runtime.and_then(|runtime| {
        let outcome = runtime.block_on(run(&cli, modules));
        // A lookup of a host's name, or a module's blocking call, must not hold up the exit.
        runtime.shutdown_background();
        outcome
    });
    let Err(error) = outcome else {
        return ExitCode::SUCCESS;
    };
    let origin = error.detail::<Origin>().map(|origin| format!("{origin}: ")).unwrap_or_default();
    eprintln!("dl-serve: {}", printable(&format!("{origin}{error}")));
    FAILED_TO_START.into()
}

async fn run(cli: &Cli, modules: &Modules) -> Result<()> {
    let stop = stop_signal();
    tokio::pin!(stop);
    let config = cli.load()?;
    let builder = modules.build(&config)?;
    if cli.check {
        return list(&builder);
    }
    let children = builder.endpoints().count() - 1;
    let server = tokio::select! {
        server = builder.start() => server?,
        () = &mut stop => return Ok(()),
    };
    let (name, broker) = (config.name()?, config.broker());
    tracing::info!("{name} is serving on {broker}; endpoints: {children}");
    stop.await;
    let second_signal = stop_signal();
    tracing::info!("stopping; a second signal ends it at once");
    tokio::select! {
        () = server.shutdown() => {}
        () = second_signal => {}
    }
    Ok(())
}

impl Cli {
    fn load(&self) -> Result<Config> {
        let mut settings = self.overrides.iter().map(|a| setting(a)).collect::<Result<Vec<_>>>()?;
        settings.extend(self.heartbeat_interval_s.map(|s| ("heartbeat_interval_s", s.into())));
        settings.extend(self.message_wait_ms.map(|ms| ("message_wait_ms", ms.into())));
        settings.extend(self.loop_timeout_ms.map(|ms| ("loop_timeout_ms", ms.into())));
        let loader = self.options.loader(settings);
        // A file is often checked away from its host, where the auth file that it names is not.
        if self.check && !self.options.has_auth_file() {
            return loader.allow_missing_auth_file().load();
        }
        loader.load()
    }
}

/// Reads `key=value`. A value is a number or a boolean if it is spelt as one, and null if empty.
fn setting(argument: &str) -> Result<(&str, Value)> {
    let Some((key, text)) = argument.split_once('=').filter(|(key, _)| !key.is_empty()) else {
        let message = format_args!("{argument:?} is not KEY=VALUE; a file goes after -c");
        return Err(Error::invalid(message));
    };
    let value = match serde_json::from_str(text) {
        _ if Options::is_setting(key) => text.into(),
        _ if text.is_empty() => Value::Null,
        Ok(value @ (Value::Number(_) | Value::Bool(_) | Value::Null)) => value,
        _ => text.into(),
    };
    Ok((key, value))
}

fn list(builder: &ServerBuilder) -> Result<()> {
    let width = builder.endpoints().map(|(name, _)| name.chars().count()).max().unwrap_or(0);
    let line = |(name, module)| format!("{name:width$}  {module}\n");
    let listing: String = builder.endpoints().map(line).collect();
    match std::io::stdout().write_all(listing.as_bytes()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// Shows a lab's own messages too. The libraries under the broker and database clients stay silent:
/// their verbose levels print passwords, and their failures are logged by the code that calls them.
fn start_logging(level: Level) {
    let silent = ["lapin", "amq_protocol", "async_rs", "hickory", "tcp_stream", "tokio_postgres"];
    // Formatting a span for every request costs more than the request, so only debugging pays.
    let spans = if level == Level::INFO { Level::WARN } else { level };
    let targets = Targets::new()
        .with_default(level)
        .with_targets(silent.map(|name| (name, LevelFilter::OFF)))
        .with_target("mesh_core::kit::monitor", spans);
    let lines = tracing_subscriber::fmt::layer().with_target(false).log_internal_errors(false);
    // A lab's program may have set up a log of its own, which then stays.
    let _ = tracing_subscriber::registry()
        .with(targets)
        .with(lines.with_writer(std::io::stderr))
        .try_init();
}
