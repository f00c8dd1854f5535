//! Request and response over NSQ, compatible with Erlang's ensq_rpc.
//!
//! An [`Endpoint`] reads requests from a topic. A [`Caller`] owns a reply topic, and each of its
//! requests names that topic and the nsqd that has it. Bodies are your serde types, in the
//! [`Encoding`] that the caller chooses.
//!
//! ```
//! use ensq_rpc::{Caller, Endpoint};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> ensq_rpc::Result<()> {
//! let broker = "mem://example"; // or "nsq://localhost:4150"
//! let endpoint = Endpoint::builder(broker)
//!     .serve("add", |_context, (a, b): (i64, i64)| async move { Ok(a + b) })
//!     .start()
//!     .await?;
//!
//! let caller = Caller::builder(broker).start().await?;
//! let sum: i64 = caller.call("add", &(5, 3)).await?;
//! assert_eq!(sum, 8);
//! # endpoint.shutdown().await;
//! # Ok(())
//! # }
//! ```
//!
//! The protocol has no error reply: the caller of a handler that fails waits out its timeout. To
//! tell it more, answer with a value that says so, such as a `Result` inside the handler's own.
//! Delivery is at least once.
//!
//! | Feature | Adds |
//! | --- | --- |
//! | `nsq` (default) | `nsq://`; without it there is only `mem://` |
//! | `tls` | `nsqs://` |
//! | `bincode` | `Encoding::Bincode` |
//! | `metrics` | Counters and latencies, through the `metrics` crate |
//! | `health` | `HealthServer`, for `/health` and `/metrics` |
//! | `proptest` | `wire::strategies` |

pub mod adapter;
mod client;
mod service;
pub mod wire;

pub use bytes::Bytes;
pub use client::{Call, Caller, CallerBuilder};
pub use mesh_core::{
    Broker, Deadline, Error, ErrorKind, Limits, Probe, Result, Stats, join_all, run_blocking,
    try_join_all,
};
#[cfg(feature = "health")]
pub use mesh_health::HealthServer;
pub use service::{Context, Endpoint, EndpointBuilder};
pub use wire::{Body, Encoding, bert::Term};

/// The label of this protocol's spans and metrics.
const PROTOCOL: &str = "ensq";

mesh_core::define_handler_adapters!(<P> context: Context, request: P);
