//! The trait for changing packets on their way out and in.

use bytes::Bytes;
use mesh_core::Result;

use crate::wire::Kind;

/// Changes the bytes of every packet that a node sends and receives, like a Node.js middleware
/// with `transporterSend` and `transporterReceive`. All nodes of a cluster need the same hooks.
///
/// A hook runs on the task that sends or reads the packet, so it must not block.
///
/// ```
/// use bytes::Bytes;
/// use moleculer_v4::{Error, PacketHook, Result, wire::Kind};
///
/// /// Keeps out the nodes of other releases.
/// struct Release(u8);
///
/// impl PacketHook for Release {
///     fn send(&self, _kind: Kind, packet: Bytes) -> Result<Bytes> {
///         Ok([&[self.0], &packet[..]].concat().into())
///     }
///
///     fn receive(&self, _kind: Kind, packet: Bytes, _max_bytes: usize) -> Result<Bytes> {
///         if packet.first() != Some(&self.0) {
///             return Err(Error::malformed("the packet is from another release"));
///         }
///         Ok(packet.slice(1..))
///     }
///
///     fn overhead(&self) -> usize {
///         1
///     }
/// }
/// ```
pub trait PacketHook: Send + Sync + 'static {
    /// Changes a packet that is about to leave. An error fails the call or event that it carries.
    fn send(&self, kind: Kind, packet: Bytes) -> Result<Bytes>;

    /// Undoes [`send`](Self::send). After an error the packet is dropped, counted and logged.
    ///
    /// A result longer than `max_bytes` is refused, so a hook that unpacks should stop there.
    fn receive(&self, kind: Kind, packet: Bytes, max_bytes: usize) -> Result<Bytes>;

    /// The most bytes that [`send`](Self::send) adds to a packet. Stream chunks are cut smaller by
    /// this much, so that they still fit the broker's limit. Defaults to 0.
    fn overhead(&self) -> usize {
        0
    }
}
