//! The command line.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use clap::{ArgAction, Parser, Subcommand, value_parser};
use mesh_cli::Protocol;
use mesh_core::text;

const OVERVIEW: &str = "\
A mesh is named <protocol>+<broker>://[user:password@]host[:port][?option=value]

  Protocol   Brokers                       TARGET
  moleculer  nats, redis, mqtt, amqp, tcp  math.add
  postman    amqp                          orders/items?x=1 (to serve: orders)
  dripline   amqp                          endpoint or endpoint.specifier
  ensq       nsq                           the topic
  kaa        nats                          instance.protocol.message-type

For TLS use tls, rediss, mqtts, amqps or nsqs. ${NAME} in a URL is taken from the environment,
and with MESH_URL set the URL may be left out.

Examples:
  mesh demo
  mesh doctor moleculer+nats://localhost
  mesh list moleculer+nats://localhost
  mesh call moleculer+nats://localhost math.add '{\"a\":5,\"b\":3}'
  mesh serve dripline+amqp://localhost probe --echo

Exit status: 0 success, 1 the remote side answered with an error, 2 bad usage or input,
3 no broker, no such target or no answer.";

/// Call, serve, watch and bridge Moleculer, postman, dripline, ensq-rpc and Kaa meshes
#[derive(Parser)]
#[command(name = "mesh", version, after_help = OVERVIEW)]
pub(crate) struct Args {
    #[command(subcommand)]
    pub(crate) command: Command,
    /// Print JSON Lines
    #[arg(long, global = true)]
    pub(crate) json: bool,
    /// Log more to stderr; repeat for more still
    #[arg(short, long, global = true, action = ArgAction::Count)]
    pub(crate) verbose: u8,
    /// Threads to run on
    #[arg(long, global = true, value_name = "N", default_value_t = 1)]
    pub(crate) threads: u8,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Run a service and a caller for each protocol on in-memory brokers
    Demo,
    /// Call a target and print the reply's payload
    #[command(after_help = "\
Examples:
  mesh call moleculer+nats://localhost math.add '{\"a\":5,\"b\":3}'
  mesh call postman+amqp://localhost 'orders/items?x=1' -H 'Accept: text/csv'
  mesh call dripline+amqp://localhost gain '{\"values\":[2.5]}' --method set
  mesh call 'ensq+nsq://localhost?encoding=bert' jobs @job.json
  mesh call kaa+nats://localhost epr.efmp.ep-filters-request '{\"endpointId\":\"e1\"}'")]
    #[command(visible_alias = "req")]
    Call(Call),
    /// Stand in for a service; prints `ready` once it can be called
    #[command(after_help = "\
Examples:
  mesh serve moleculer+nats://localhost test.echo --echo
  mesh serve dripline+amqp://localhost gain --reply '{\"value_raw\":1.5}'
  mesh serve postman+amqp://localhost shout --exec 'tr a-z A-Z'")]
    Serve(Serve),
    /// Send an event
    #[command(after_help = "\
Examples:
  mesh emit moleculer+nats://localhost user.created '{\"id\":7}'
  mesh emit dripline+amqp://localhost sensor_value.gain '{\"value_raw\":1.5}'")]
    #[command(visible_alias = "pub")]
    Emit(Emit),
    /// Show decoded traffic without taking any from its owner
    #[command(after_help = "\
Examples:
  mesh watch moleculer+nats://localhost
  mesh watch dripline+amqp://localhost 'sensor_value.#' --json")]
    #[command(visible_alias = "sub")]
    Watch(Watch),
    /// List nodes and services
    #[command(after_help = "Example:\n  mesh list 'moleculer+redis://localhost?namespace=dev'")]
    #[command(visible_alias = "ls")]
    List(List),
    /// Show a target's params, route, timeout and instances, or a Kaa record's fields
    #[command(after_help = "\
Examples:
  mesh describe moleculer+nats://localhost users.create
  mesh describe kaa+nats://localhost ecr.cdtp.request")]
    Describe(Describe),
    /// Measure the round trip to each peer, or else to the broker
    #[command(after_help = "Example:\n  mesh ping moleculer+nats://localhost")]
    Ping(Ping),
    /// Show calls a second, errors and latency by target
    #[command(after_help = "Example:\n  mesh top moleculer+nats://localhost 'users.*'")]
    Top(Top),
    /// Check the broker, work out the cluster's settings, and print the URL that joins it
    #[command(after_help = "Example:\n  mesh doctor moleculer+nats://localhost")]
    Doctor(Doctor),
    /// Print one captured message as JSON
    #[command(after_help = "\
Examples:
  mesh decode moleculer --topic MOL.REQ.node-1 --serializer cbor --hex b90002...
  mesh decode kaa --topic kaa.v1.service.kpc.esp.ClientData < message.bin")]
    Decode(Decode),
    /// Measure calls a second and latency
    #[command(after_help = "\
Example:
  mesh bench moleculer+nats://localhost test.echo -n 100000 -c 64 --size 128")]
    Bench(Bench),
    /// Serve targets in one mesh by calling another; prints `ready`
    #[command(after_help = "\
Example file:
  [[route]]
  serve = { url = \"moleculer+nats://localhost\", target = \"lab.echo\" }
  call  = { url = \"dripline+amqp://lab:${PASSWORD}@localhost\", target = \"probe.echo\", method = \"cmd\" }

  [[route]]
  listen = { url = \"dripline+amqp://localhost\", event = \"sensor_value.#\" }
  emit   = { url = \"moleculer+nats://localhost\", prefix = \"lab.\" }")]
    Bridge(Bridge),
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  source <(mesh completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

#[derive(clap::Args)]
pub(crate) struct Call {
    /// The mesh, such as moleculer+nats://localhost:4222; may be left out if MESH_URL is set
    pub(crate) url: String,
    /// What to call
    pub(crate) target: String,
    /// The payload; `-` reads stdin and `@file` a file
    #[arg(allow_negative_numbers = true)]
    pub(crate) payload: Option<String>,
    /// Moleculer's meta, as a JSON object; `@file` reads a file
    #[arg(long, value_name = "JSON")]
    pub(crate) meta: Option<String>,
    /// The Moleculer node that must answer
    #[arg(long, value_name = "ID")]
    pub(crate) node: Option<String>,
    #[command(flatten)]
    pub(crate) options: CallOptions,
}

#[derive(clap::Args)]
pub(crate) struct CallOptions {
    /// An HTTP method, or get, set or cmd [default: GET or get; with a payload, POST or cmd]
    #[arg(short = 'X', long)]
    pub(crate) method: Option<String>,
    /// An HTTP header or a Moleculer meta entry; may be repeated
    #[arg(short = 'H', long = "header", value_name = "NAME: VALUE")]
    pub(crate) headers: Vec<String>,
    /// How long to wait for a reply, such as 500ms or 2s
    #[arg(short, long, default_value = "10s", value_parser = text::duration)]
    pub(crate) timeout: Duration,
    /// The id that traces this work across services
    #[arg(long, value_name = "ID")]
    pub(crate) correlation_id: Option<String>,
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("answer"))]
#[command(group = clap::ArgGroup::new("work").required(true).multiple(true).args(["echo", "reply", "exec", "channel"]))]
pub(crate) struct Serve {
    /// The mesh, such as moleculer+nats://localhost:4222; may be left out if MESH_URL is set
    pub(crate) url: String,
    /// What to serve
    pub(crate) target: String,
    /// Answer with the request's payload
    #[arg(long, group = "answer")]
    pub(crate) echo: bool,
    /// Answer with this; `@file` reads a file
    #[arg(long, value_name = "TEXT", group = "answer", allow_negative_numbers = true)]
    pub(crate) reply: Option<String>,
    /// Answer with what this shell command prints. It gets the payload on stdin, and
    /// MESH_TARGET, MESH_METHOD and MESH_CORRELATION_ID in its environment
    #[arg(long, value_name = "COMMAND", group = "answer")]
    pub(crate) exec: Option<String>,
    /// Consume a Moleculer channel: print each message, or give it to --exec. The URL needs channels=
    #[arg(long, conflicts_with = "reply")]
    pub(crate) channel: bool,
    /// The channel's group, whose members share the messages
    #[arg(long, value_name = "NAME", default_value = "mesh", requires = "channel")]
    pub(crate) group: String,
    /// How many commands may run at once
    #[arg(short, long, value_name = "N", default_value_t = 32, value_parser = value_parser!(u16).range(1..))]
    pub(crate) concurrency: u16,
    #[command(flatten)]
    pub(crate) metrics: Metrics,
}

#[derive(clap::Args)]
pub(crate) struct Metrics {
    /// Serve /health, and Prometheus metrics at /metrics, on this loopback port, or on IP:PORT
    #[arg(long = "metrics", value_name = "PORT", value_parser = listen_address)]
    pub(crate) address: Option<SocketAddr>,
}

#[derive(clap::Args)]
pub(crate) struct Emit {
    /// The mesh, such as moleculer+nats://localhost:4222; may be left out if MESH_URL is set
    pub(crate) url: String,
    /// The event's name
    pub(crate) event: String,
    /// The payload; `-` reads stdin and `@file` a file
    #[arg(allow_negative_numbers = true)]
    pub(crate) payload: Option<String>,
    /// An HTTP header or a Moleculer meta entry; may be repeated
    #[arg(short = 'H', long = "header", value_name = "NAME: VALUE")]
    pub(crate) headers: Vec<String>,
    /// Send to a Moleculer channel, and wait until the broker has stored it. The URL needs channels=
    #[arg(long)]
    pub(crate) channel: bool,
}

#[derive(clap::Args)]
pub(crate) struct Watch {
    /// The mesh, such as moleculer+nats://localhost:4222; may be left out if MESH_URL is set
    pub(crate) url: String,
    /// What to show, in the protocol's own pattern syntax [default: everything]
    pub(crate) pattern: Option<String>,
    /// Show every message in full, as a pipe gets them, and not a line for each call and event
    #[arg(short, long)]
    pub(crate) all: bool,
    /// Stop after this many lines
    #[arg(short = 'n', long, value_name = "N")]
    pub(crate) count: Option<usize>,
}

#[derive(clap::Args)]
pub(crate) struct List {
    /// The mesh, such as moleculer+nats://localhost:4222; may be left out if MESH_URL is set
    pub(crate) url: String,
    /// Only the peers, targets and events whose names contain this, or match it with * and **
    pub(crate) pattern: Option<String>,
}

#[derive(clap::Args)]
pub(crate) struct Describe {
    /// The mesh, such as moleculer+nats://localhost:4222; may be left out if MESH_URL is set
    pub(crate) url: String,
    /// What to describe; in Moleculer also an event or a whole service
    pub(crate) target: String,
}

#[derive(clap::Args)]
pub(crate) struct Ping {
    /// The mesh, such as moleculer+nats://localhost:4222; may be left out if MESH_URL is set
    pub(crate) url: String,
    /// A Moleculer node or a dripline endpoint [default: every peer]
    pub(crate) peer: Option<String>,
    /// How many times
    #[arg(short = 'n', long, value_name = "N", default_value_t = 1)]
    pub(crate) count: usize,
    /// How long to wait for an answer
    #[arg(short, long, default_value = "2s", value_parser = text::duration)]
    pub(crate) timeout: Duration,
}

#[derive(clap::Args)]
pub(crate) struct Top {
    /// The mesh, such as moleculer+nats://localhost:4222; may be left out if MESH_URL is set
    pub(crate) url: String,
    /// What to count, as for watch [default: everything]
    pub(crate) pattern: Option<String>,
    /// Stop after this many seconds
    #[arg(short = 'n', long, value_name = "N")]
    pub(crate) count: Option<usize>,
}

#[derive(clap::Args)]
pub(crate) struct Doctor {
    /// The mesh, such as moleculer+nats://localhost:4222; may be left out if MESH_URL is set
    pub(crate) url: String,
    /// How long to listen [default: Moleculer 11s, unless the URL's namespace answers; Kaa 3s]
    #[arg(long, value_name = "TIME", value_parser = text::duration)]
    pub(crate) wait: Option<Duration>,
}

#[derive(clap::Args)]
pub(crate) struct Decode {
    /// moleculer, postman, dripline, ensq or kaa
    pub(crate) protocol: Protocol,
    /// The subject, queue or topic that the message travelled on, which tells its type
    #[arg(long, default_value = "", hide_default_value = true)]
    pub(crate) topic: String,
    /// Moleculer's serializer [default: json]
    #[arg(long)]
    pub(crate) serializer: Option<String>,
    /// The message in hexadecimal; `-` reads stdin and `@file` a file [default: raw bytes on stdin]
    #[arg(long)]
    pub(crate) hex: Option<String>,
}

#[derive(clap::Args)]
pub(crate) struct Bench {
    /// The mesh, such as moleculer+nats://localhost:4222; may be left out if MESH_URL is set
    pub(crate) url: String,
    /// What to call
    pub(crate) target: String,
    /// How many calls to make
    #[arg(short = 'n', long, default_value_t = 10_000, value_parser = value_parser!(u64).range(1..))]
    pub(crate) calls: u64,
    /// How many calls to keep in flight
    #[arg(short, long, default_value_t = 64, value_parser = value_parser!(u32).range(1..=1_000_000))]
    pub(crate) concurrency: u32,
    /// The size of the payload {"data":"xx…"}; Kaa gets endpointId in place of data
    #[arg(long, value_name = "BYTES", default_value_t = 128, value_parser = value_parser!(u32).range(..=1 << 30))]
    pub(crate) size: u32,
    /// Send this instead; `-` reads stdin and `@file` a file
    #[arg(long, conflicts_with = "size")]
    pub(crate) payload: Option<String>,
    /// How many calls to make before measuring
    #[arg(long, value_name = "CALLS", default_value_t = 0)]
    pub(crate) warmup: u64,
    #[command(flatten)]
    pub(crate) options: CallOptions,
}

#[derive(clap::Args)]
pub(crate) struct Bridge {
    /// A TOML file of routes
    pub(crate) file: PathBuf,
    /// Only check the file, without connecting, and print its routes
    #[arg(long)]
    pub(crate) check: bool,
    #[command(flatten)]
    pub(crate) metrics: Metrics,
}

fn listen_address(text: &str) -> Result<SocketAddr, &'static str> {
    let port = text.strip_prefix("localhost:").or(text.strip_prefix(':')).unwrap_or(text);
    let on_loopback = port.parse().map(|port| SocketAddr::from(([127, 0, 0, 1], port)));
    on_loopback.or(text.parse()).map_err(|_| "expected a port such as 9090, or IP:PORT")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_definition_is_consistent() {
        <Args as clap::CommandFactory>::command().debug_assert();
    }

    #[test]
    fn a_bare_port_means_loopback() {
        assert_eq!(listen_address("9090").unwrap().to_string(), "127.0.0.1:9090");
        assert_eq!(listen_address("[::]:1").unwrap().to_string(), "[::]:1");
    }
}
