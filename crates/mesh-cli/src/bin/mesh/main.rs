//! `mesh`: call, serve, watch and bridge any of the five meshes.

mod activity;
mod args;
mod bench;
mod bridge;
mod call;
mod channel;
mod connection;
mod decode;
mod demo;
mod describe;
mod doctor;
mod environment;
mod exec;
mod health;
mod invocation;
mod limiter;
mod list;
mod output;
mod pattern;
mod payload;
mod ping;
mod serve;
mod session;
mod top;
mod watch;

use args::{Args, Command};
use clap::CommandFactory;
use mesh_core::{Error, ErrorKind, Result};
use output::Output;
use tokio::runtime::Builder;
use tracing::Level;

fn main() {
    let args = invocation::parse();
    let levels = [Level::WARN, Level::INFO, Level::DEBUG, Level::TRACE];
    mesh_cli::logging::init(levels[usize::from(args.verbose).min(3)], std::io::stderr);
    let mut runtime = match args.threads {
        ..=1 => Builder::new_current_thread(),
        _ => Builder::new_multi_thread(),
    };
    let runtime = runtime.worker_threads(args.threads.max(1).into()).enable_all().build();
    let runtime = runtime.expect("the system provides threads and an event queue");
    let status = runtime.block_on(async {
        let out = Output::new(args.json);
        match run(args.command, &out).await {
            Ok(()) => 0,
            Err(error) if output::is_closed_pipe(&error) => 0,
            Err(error) if error.detail::<session::Interrupted>().is_some() => 130,
            Err(error) => {
                out.error(&error).await;
                exit_status(&error)
            }
        }
    });
    // Cancels what is left, which kills the commands of `--exec`, but does not wait for a thread
    // that is blocked on a standard stream.
    runtime.shutdown_timeout(std::time::Duration::from_millis(100));
    std::process::exit(status);
}

async fn run(command: Command, out: &Output) -> Result<()> {
    match command {
        Command::Demo => demo::run(out).await,
        Command::Call(args) => call::call(args, out).await,
        Command::Serve(args) if args.channel => channel::serve(args, out).await,
        Command::Emit(args) if args.channel => channel::emit(args).await,
        Command::Serve(args) => serve::run(args, out).await,
        Command::Emit(args) => call::emit(args).await,
        Command::Watch(args) => watch::run(args, out).await,
        Command::List(args) => list::run(args, out).await,
        Command::Describe(args) => describe::run(args, out).await,
        Command::Ping(args) => ping::run(args, out).await,
        Command::Top(args) => top::run(args, out).await,
        Command::Doctor(args) => doctor::run(args, out).await,
        Command::Decode(args) => decode::run(args, out).await,
        Command::Bench(args) => bench::run(args, out).await,
        Command::Bridge(args) => bridge::run(args, out).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Args::command(), "mesh", &mut script);
            out.write(&script).await
        }
    }
}

/// The exit status: 1 if the remote side answered with an error, 2 for bad usage or input, and 3
/// for no broker, no such target or no answer.
fn exit_status(error: &Error) -> i32 {
    match error.kind() {
        ErrorKind::NotFound if !error.may_have_run() => 3,
        _ if error.is_remote() => 1,
        ErrorKind::Invalid | ErrorKind::Unsupported | ErrorKind::TooLarge => 2,
        _ => 3,
    }
}
