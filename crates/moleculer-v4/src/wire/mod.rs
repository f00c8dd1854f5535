//! Packets of protocols 4 and 5, to bytes and back. Nothing here does I/O.
//!
//! A [`Codec`] reads a packet's envelope once. Its values ([`Payload`]) and long strings ([`Text`])
//! are slices of the frame, and a value stays undecoded until it is parsed into a type.
//!
//! ```
//! use moleculer_v4::wire::{Body, Codec, Kind, Serializer};
//!
//! # fn main() -> mesh_core::Result<()> {
//! let limits = mesh_core::Limits::default();
//! let frame = r#"{"ver":"4","sender":"a","id":"1","action":"math.sum","params":[5,3]}"#;
//! let packet = Codec::new(Serializer::Json, &limits).decode(Kind::Request, &frame.into())?;
//!
//! let cbor = Codec::new(Serializer::Cbor, &limits);
//! let Body::Request(request) = cbor.decode(Kind::Request, &cbor.encode(&packet)?)?.body else {
//!     unreachable!()
//! };
//! assert_eq!(request.params.parse::<Vec<u8>>()?, [5, 3]);
//! # Ok(())
//! # }
//! ```

mod codec;
mod envelope;
pub mod frame;
mod kind;
mod packet;
#[cfg(feature = "proptest")]
pub mod strategies;
mod text;
mod value;

pub use codec::{Codec, Serializer};
pub use kind::{Kind, Version};
pub use packet::{
    Body, Client, Event, EventAck, Gossip, Heartbeat, Hello, Info, Packet, Ping, Pong, Request,
    Response,
};
pub use text::Text;
pub use value::{Buffer, Date, Mismatch, Payload};
