//! Guessing, from a packet that cannot be read, which cluster-wide setting this node lacks.

use bytes::Bytes;
use mesh_core::Limits;

use crate::wire::{Codec, Kind, Serializer};

const AES_BLOCK_BYTES: usize = 16;

/// One serializer of each format. JSONExt reads as JSON, and Notepack as MsgPack.
const FORMATS: [Serializer; 5] = [
    Serializer::Json,
    Serializer::MsgPack,
    Serializer::Cbor,
    Serializer::ProtoBuf,
    Serializer::Avro,
];

/// What the bytes of a packet look like.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Appearance {
    /// A packet that this serializer reads as it is.
    Plain(Serializer),
    /// A packet of the compression middleware. Only a large one reveals the method.
    Compressed(Option<&'static str>),
    /// Random bytes.
    Encrypted,
    /// The compression middleware's first byte, followed by random bytes.
    EncryptedThenCompressed,
}

impl Appearance {
    /// Looks at a packet that arrived on a topic of this `kind`.
    pub fn of(kind: Kind, packet: &Bytes) -> Option<Self> {
        if let Some(serializer) = serializer_of(kind, packet) {
            return Some(Self::Plain(serializer));
        }
        let whole_blocks = packet.len().is_multiple_of(AES_BLOCK_BYTES);
        Some(match &packet[..] {
            [0, ..] if serializer_of(kind, &packet.slice(1..)).is_some() => Self::Compressed(None),
            [0, rest @ ..] if !whole_blocks && is_random(rest) => Self::EncryptedThenCompressed,
            [1, 0x1F, 0x8B, ..] => Self::Compressed(Some("gzip")),
            [1, 0x78, 0x01 | 0x5E | 0x9C | 0xDA, ..] => Self::Compressed(Some("deflate")),
            [1, _, ..] if !whole_blocks || packet.len() > 256 => {
                Self::Compressed(Some("deflateRaw"))
            }
            all if is_random(all) => Self::Encrypted,
            _ => return None,
        })
    }

    /// Says which URL option a node needs to read such packets.
    pub fn advice(self) -> String {
        match self {
            Self::Plain(Serializer::MsgPack) => {
                "packets look like MessagePack: set serializer=msgpack or serializer=notepack"
                    .into()
            }
            Self::Plain(other) => format!("packets look like {other}: set serializer={other}"),
            Self::Compressed(None) => "packets look compressed: set compression=deflate, or \
                                       deflateRaw or gzip if the cluster names that method"
                .into(),
            Self::Compressed(Some(method)) => {
                format!("packets look compressed with {method}: set compression={method}")
            }
            Self::Encrypted => "packets look encrypted: set encryption_key_file=FILE, and \
                                encryption_iv=TEXT if the cluster has an IV"
                .into(),
            Self::EncryptedThenCompressed => "packets look encrypted and then compressed: set \
                                              compression, encryption_key_file and \
                                              encrypt_first=true"
                .into(),
        }
    }
}

fn serializer_of(kind: Kind, packet: &Bytes) -> Option<Serializer> {
    let limits = Limits::default();
    FORMATS.into_iter().find(|format| Codec::new(*format, &limits).decode(kind, packet).is_ok())
}

/// Whether the first bytes look random: varied, and with the top bit set in about half. Plain
/// packets are mostly ASCII.
fn is_random(bytes: &[u8]) -> bool {
    let mut sample = bytes[..bytes.len().min(128)].to_vec();
    let (length, high) = (sample.len(), sample.iter().filter(|byte| !byte.is_ascii()).count());
    sample.sort_unstable();
    sample.dedup();
    length >= AES_BLOCK_BYTES
        && (length / 5..=length * 4 / 5).contains(&high)
        && sample.len() > length / 2
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::{Body, Packet, Version};

    fn appearance(bytes: &[u8]) -> Option<Appearance> {
        Appearance::of(Kind::Discover, &Bytes::copy_from_slice(bytes))
    }

    #[test]
    fn each_format_is_recognized_with_and_without_the_compression_flag() {
        let packet = Packet::new(Version::V4, "node-1", Body::Discover);
        for format in FORMATS {
            let bytes = Codec::new(format, &Limits::default()).encode(&packet).unwrap();
            assert_eq!(appearance(&bytes), Some(Appearance::Plain(format)));
            let flagged = [&[0], &bytes[..]].concat();
            assert_eq!(appearance(&flagged), Some(Appearance::Compressed(None)));
        }
    }

    #[test]
    fn noise_looks_encrypted_and_broken_text_does_not() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut noise = || [(); 48].map(|()| random.u8(..));
        let encrypted = (0..1000).filter(|_| appearance(&noise()) == Some(Appearance::Encrypted));
        assert!(encrypted.count() >= 995);
        let flagged = [&[0], &noise()[..]].concat();
        assert_eq!(appearance(&flagged), Some(Appearance::EncryptedThenCompressed));
        for broken in ["", "{\"ver\":\"4\",\"sender\":\"cut sho", "ééééééééaaaaaaaaaaaaaaaa"]
        {
            assert_eq!(appearance(broken.as_bytes()), None, "{broken}");
        }
    }
}
