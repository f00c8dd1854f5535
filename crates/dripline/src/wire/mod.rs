//! Dripline messages as AMQP messages, and back. Nothing here does I/O.
//!
//! A [`Message`] travels as one or more [`Chunk`]s, which an [`Assembler`] joins again.
//!
//! ```
//! use std::time::{Duration, Instant};
//!
//! use dripline::wire::{Assembler, Chunk, Kind, Message, SenderInfo};
//!
//! let sender = SenderInfo::local("oven");
//! let alert = Message::new(Kind::Alert, "sensor_value.oven", sender, r#"{"value_raw":21.5}"#);
//!
//! let mut assembler = Assembler::new(Duration::from_secs(1), &Default::default());
//! let mut whole = None;
//! for amqp in alert.clone().encode("alerts", 8) {
//!     whole = assembler.insert(Chunk::decode(amqp)?, Instant::now()).unwrap();
//! }
//! assert_eq!(whole, Some(alert));
//! # Ok::<(), dripline::Error>(())
//! ```

mod assembler;
mod chunk;
pub(crate) mod json;
mod key;
mod message;
mod return_code;
mod seen;
mod sender;
#[cfg(feature = "proptest")]
pub mod strategies;

pub use assembler::{Assembler, Broken};
pub use chunk::Chunk;
pub use key::LockoutKey;
pub(crate) use message::new_id;
pub use message::{Kind, Message, Operation};
pub use return_code::ReturnCode;
pub use sender::{SenderInfo, Version};
