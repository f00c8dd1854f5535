//! A [Moleculer](https://moleculer.services) node that joins clusters speaking protocol 4
//! (Moleculer 0.14), protocol 5 (0.15) or both.
//!
//! ```
//! use moleculer_v4::{Node, Service};
//! use serde::{Deserialize, Serialize};
//!
//! #[derive(Serialize, Deserialize)]
//! struct Add {
//!     a: f64,
//!     b: f64,
//! }
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> moleculer_v4::Result<()> {
//! let math = Service::new("math").action("add", |_ctx, p: Add| async move { Ok(p.a + p.b) });
//! let server = Node::builder("mem://intro").service(math).start().await?;
//!
//! let client = Node::builder("mem://intro").start().await?;
//! let sum: f64 = client.call("math.add", &Add { a: 5.0, b: 3.0 }).await?;
//! assert_eq!(sum, 8.0);
//! server.shutdown().await;
//! # Ok(())
//! # }
//! ```
//!
//! The URL chooses the transporter. `mem://` and every serializer are always there.
//!
//! | Feature | Adds |
//! | --- | --- |
//! | `nats` (default) | `nats://` |
//! | `redis` | `redis://` |
//! | `mqtt` | `mqtt://` |
//! | `amqp` | `amqp://` |
//! | `tcp` | `tcp://`, which needs no broker |
//! | `tls` | `tls://`, `rediss://`, `mqtts://` and `amqps://` |
//! | `compression` | `Compression`, and the option `compression` |
//! | `encryption` | `Encryption`, and the option `encryption_key_file` |
//! | `metrics` | Counters and latencies, through the `metrics` crate |
//! | `health` | `HealthServer`, for `/health` and `/metrics` |
//! | `schemars` | `Action::derived`, which derives `params` from a type |
//! | `zipkin`, `otlp` | Exporting spans to a collector |
//! | `proptest` | `wire::strategies` |

pub mod adapter;
mod builder;
mod cache;
mod channels;
mod client;
mod content;
mod environment;
mod error;
mod gateway;
mod hooks;
mod js;
mod layers;
mod middleware;
mod node;
mod params;
mod policy;
mod registry;
mod routing;
mod service;
mod stream;
mod telemetry;
mod transmit;
mod transporter;
pub mod wire;

pub use builder::{NodeBuilder, Protocol};
pub use cache::{Cache, Cacher};
pub use channels::{Channel, ChannelSend, Channels};
pub use client::{Call, Emit, Reply};
pub use content::{Content, FromContent, IntoContent};
pub use error::MoleculerError;
pub use gateway::HttpMethod;
pub use mesh_core::{
    Broker, Deadline, Error, ErrorKind, Limits, Probe, Result, Stats, join_all, run_blocking,
    try_join_all,
};
#[cfg(feature = "health")]
pub use mesh_health::HealthServer;
pub use middleware::Next;
pub use node::Node;
#[cfg(any(fuzzing, test))]
pub use params::fuzz;
pub use policy::{Bulkhead, CircuitBreaker, Retry};
pub use routing::{CustomStrategy, Instance, Shard, Strategy, event_matches};
pub use service::{Action, Context, Service, Visibility};
pub use stream::{ByteStream, ObjectStream};
pub use telemetry::Tracing;
#[doc(hidden)]
pub use transmit::Appearance;
#[cfg(feature = "compression")]
pub use transmit::Compression;
#[cfg(feature = "encryption")]
pub use transmit::Encryption;
pub use transmit::PacketHook;
pub use wire::{Buffer, Date, Payload, Serializer};

mesh_core::define_handler_adapters!(<P> ctx: Context, params: P);
