//! Typed services for [Kaa](https://github.com/kaaproject/kaa-rfcs)'s inter-service messaging:
//! Avro records over NATS.
//!
//! ```
//! use kaa_ism::{Replica, catalogue::cdtp::{ConfigRequest, ConfigResponse}};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> kaa_ism::Result<()> {
//! let provider = Replica::builder("mem://example", "ecr").start().await?;
//! provider
//!     .serve(|_ctx, _request: ConfigRequest| async {
//!         Ok(ConfigResponse::default().config_id("7").content(r#"{"interval":30}"#))
//!     })
//!     .await?;
//!
//! let consumer = Replica::builder("mem://example", "cmx").start().await?;
//! let request = ConfigRequest::default().app_version_name("v1").endpoint_id("pump-4");
//! let response = consumer.call("ecr", &request).await?;
//! assert_eq!(response.config_id.as_deref(), Some("7"));
//! # Ok(())
//! # }
//! ```
//!
//! A [`Replica`] is one process of a named service instance. The [`catalogue`] has the records of
//! Kaa's published protocols, and [`records!`] declares your own. They match the published
//! schemas; nothing here has run against a live Kaa.

pub mod adapter;
mod builder;
pub mod catalogue;
mod client;
mod error;
mod replica;
mod service;
mod state;
pub mod wire;

pub use builder::ReplicaBuilder;
pub use bytes::Bytes;
pub use client::{Call, Emit, Post, Session, Target};
pub use error::KaaError;
pub use mesh_core::{
    Broker, Deadline, Error, ErrorKind, Limits, Probe, Result, Secret, Stats, join_all,
    run_blocking, try_join_all,
};
#[cfg(feature = "health")]
pub use mesh_health::HealthServer;
pub use replica::Replica;
pub use service::{Context, Subscribe};
pub use wire::{Acknowledged, Event, Layout, Message, Request, Value};

mesh_core::define_handler_adapters!(<P> ctx: Context, record: P);
