//! What happens to a packet's bytes between the serializer and the transporter.

mod diagnosis;

pub use diagnosis::Appearance;
