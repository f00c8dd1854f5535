//! HTTP calls over AMQP, compatible with the postman sidecar.
//!
//! An [`Instance`] does in a program what the sidecar does beside one: it calls other services by
//! their id, and answers their requests with an axum `Router` or any other tower service.
//!
//! ```
//! use axum::{Router, routing::get};
//! use postman::{Instance, http::Request};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let orders = Instance::builder("mem://shop", "orders").start().await?;
//! orders.serve(Router::new().route("/items", get(async || "tea, milk"))).await?;
//!
//! let web = Instance::builder("mem://shop", "web").start().await?;
//! let response = web.call("orders", Request::get("/items").body("")?).await?;
//! assert_eq!(response.status(), 200);
//! assert_eq!(response.body(), "tea, milk");
//! # Ok(())
//! # }
//! ```
//!
//! With `amqp://localhost` in place of `mem://shop`, the same code works beside the Go sidecar and
//! beside programs that follow the published specification, although those two use different
//! queues and cannot reach each other.
//!
//! | Feature | Adds |
//! | --- | --- |
//! | `amqp` (default) | `amqp://` |
//! | `tls` | `amqps://` |
//! | `metrics` | Counters and latencies, through the `metrics` crate |
//! | `health` | `HealthServer`, for `/health` and `/metrics` |
//! | `proptest` | `wire::strategies` |

pub mod adapter;
mod body;
mod builder;
mod client;
mod error;
mod instance;
mod service;
pub mod wire;

pub use body::Body;
pub use builder::InstanceBuilder;
pub use bytes::Bytes;
pub use client::{Call, Client, RequestId};
pub use error::{PostmanError, unhealthy};
pub use http;
pub use instance::Instance;
pub use mesh_core::{
    Broker, Deadline, Error, ErrorKind, Limits, Probe, Result, Stats, join_all, run_blocking,
    try_join_all,
};
#[cfg(feature = "health")]
pub use mesh_health::HealthServer;
pub use service::{Context, ServiceFn, service_fn};
pub use wire::ErrorCode;

mesh_core::define_handler_adapters!(<> request: http::Request<Bytes>);
