//! What happens to a packet's bytes between the serializer and the transporter.

#[cfg(feature = "compression")]
mod compression;
mod diagnosis;
#[cfg(feature = "encryption")]
mod encryption;
mod hook;
mod options;
mod pipeline;

#[cfg(feature = "compression")]
pub use compression::Compression;
pub use diagnosis::Appearance;
#[cfg(feature = "encryption")]
pub use encryption::Encryption;
pub use hook::PacketHook;
pub(crate) use options::Options;
pub(crate) use pipeline::Pipeline;
