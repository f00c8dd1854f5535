//! Services and clients for a [dripline](https://github.com/driplineorg/dripline) slow-controls
//! mesh: wire protocol 3.0.0, over RabbitMQ.
//!
//! ```
//! use dripline::{Client, Endpoint, Reading, Sensor, Service};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> dripline::Result<()> {
//! let broker = "mem://lab"; // or "amqp://localhost:5672"
//! let math = Endpoint::new("math").cmd("add", |_, (a, b): (f64, f64)| async move { Ok(a + b) });
//! let gain = Sensor::key_value_store("gain", 1.5).calibration(|raw: f64| 2.0 * raw);
//! let service = Service::builder(broker, math).endpoint(gain).start().await?;
//!
//! let client = Client::builder(broker).start().await?;
//! assert_eq!(client.cmd::<f64>("math.add", (5, 3)).await?, 8.0);
//! client.set("gain", 2.25).await?;
//! let reading: Reading<f64> = client.get("gain").await?;
//! assert_eq!(reading.value_cal, Some(4.5));
//! service.shutdown().await;
//! # Ok(())
//! # }
//! ```
//!
//! | To | Use |
//! | --- | --- |
//! | call, lock, broadcast, and send or receive alerts | [`Client`] |
//! | answer requests | [`Service`], [`Endpoint`] |
//! | calibrate and log readings | [`Sensor`], [`Formula`] |
//! | tell which services are alive | [`HeartbeatMonitor`] |
//! | read a lab's configuration and auth files | `Config` |
//!
//! | Feature | Default | Adds |
//! | --- | --- | --- |
//! | `amqp` | yes | the RabbitMQ client; without it there is only `mem://` |
//! | `config` | yes | `Config`, with its YAML reader |
//! | `tls` | no | `amqps://` |
//! | `metrics` | no | Counters and latencies, through the `metrics` crate |
//! | `health` | no | `HealthServer`, for `/health` and `/metrics` |
//! | `proptest` | no | `wire::strategies` |

pub mod adapter;
mod client;
#[cfg(feature = "config")]
mod config;
mod connection;
mod error;
mod formula;
mod heartbeat;
mod loose;
mod names;
mod reader;
mod sensor;
mod service;
mod settings;
pub mod wire;

pub use bytes::Bytes;
pub use client::{Call, Client, ClientBuilder, Reply, Subscription};
#[cfg(feature = "config")]
pub use config::{Config, ConfigLoader, Keys, Origin};
pub use error::DriplineError;
pub use formula::{Formula, Functions, Template};
pub use heartbeat::{Health, HeartbeatMonitor};
pub use mesh_core::{
    Broker, Deadline, Error, ErrorKind, Limits, Probe, Result, Stats, join_all, run_blocking,
    try_join_all,
};
#[cfg(feature = "health")]
pub use mesh_health::HealthServer;
pub use sensor::{Reading, Sensor};
pub use service::{Context, Endpoint, Service, ServiceBuilder};
pub use settings::Settings;
pub use wire::{LockoutKey, Operation, ReturnCode};

mesh_core::define_handler_adapters!(<P> context: Context, arguments: P);

/// [`blocking`], [`with_state`] and [`fallible`] for handlers that take only a [`Context`]: those
/// of [`Endpoint::get`], [`Endpoint::condition`] and [`Endpoint::fallback`].
pub mod getter {
    mesh_core::define_handler_adapters!(<> context: crate::Context);
}
