//! What the five protocol crates share. This crate opens no socket.
//!
//! Most programs never name it: each protocol crate re-exports [`Broker`], [`Error`], [`Limits`]
//! and [`Stats`]. The modules are for code that works with any protocol, or adds one.
//!
//! | Module | Holds |
//! | --- | --- |
//! | [`mesh`] | The traits that programs use to call, serve and watch any protocol |
//! | [`transport`] | The traits that protocols use to reach a broker, one for each shape of broker |
//! | [`mem`] | In-memory brokers of each shape, reached as `mem://name` |
//! | [`kit`] | Consuming, scheduling handlers, shutting down, correlation, backoff and counters |
//!
//! ```
//! use mesh_core::transport::pubsub::{PubSub, Subject};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> mesh_core::Result<()> {
//! let bus = mesh_core::mem::pubsub("example", &mesh_core::Limits::default());
//! let mut inbox = bus.subscribe("greetings.*", None).await?;
//! bus.publish(&Subject::new("greetings.en")?, None, "hello".into()).await?;
//! assert_eq!(inbox.next().await.unwrap().payload, "hello");
//! # Ok(())
//! # }
//! ```

mod broker;
mod calls;
mod deadline;
mod error;
#[cfg(feature = "proptest")]
pub mod fuzz;
#[doc(hidden)]
pub mod handler;
pub mod kit;
mod limits;
pub mod mem;
pub mod mesh;
mod secret;
#[doc(hidden)]
pub mod text;
pub mod transport;

pub use broker::Broker;
#[doc(hidden)]
pub use calls::NotYetAFuture;
pub use calls::{join_all, try_join_all};
pub use deadline::Deadline;
pub use error::{Error, ErrorKind, Result};
pub use kit::{Probe, monitor::Stats, run_blocking};
pub use limits::Limits;
pub use secret::Secret;

#[cfg(test)]
mod tests {
    use std::any::TypeId;

    use crate::{
        kit::{ReplyFuture, Ticket},
        transport::{self, amqp, nsq},
    };

    #[test]
    fn the_first_releases_names_are_the_same_types() {
        type Old = (transport::Link, transport::Dial, amqp::Receipt, nsq::Receipt);
        type New = (transport::LinkState, transport::DialOptions, amqp::AckHandle, nsq::AckHandle);
        assert_eq!(TypeId::of::<Old>(), TypeId::of::<New>());
        assert_eq!(TypeId::of::<Ticket<u8, u8>>(), TypeId::of::<ReplyFuture<u8, u8>>());
    }
}
