//! Moleculer's `Transmit.Compression` middleware.

use std::{
    fmt,
    io::{self, Read},
    str::FromStr,
};

use bytes::Bytes;
use flate2::bufread::{
    DeflateDecoder, DeflateEncoder, GzDecoder, GzEncoder, ZlibDecoder, ZlibEncoder,
};
use mesh_core::{Error, ErrorKind, Result, text};

use super::PacketHook;
use crate::wire::Kind;

/// The first byte of a packet says which of these follows.
const PLAIN: u8 = 0;
const COMPRESSED: u8 = 1;

/// Shorter packets are not compressed, as by default in Node.js.
const THRESHOLD: usize = 1024;

/// The `method` of a cluster's `Transmit.Compression` middleware.
///
/// ```
/// use moleculer_v4::Compression;
///
/// assert_eq!("deflateRaw".parse::<Compression>()?, Compression::DeflateRaw);
/// # Ok::<(), moleculer_v4::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Compression {
    /// The zlib format. Node.js uses it unless it is given `{ method }`: a bare string is ignored.
    #[default]
    Deflate,
    /// DEFLATE without a header or a checksum.
    DeflateRaw,
    /// The gzip format.
    Gzip,
}

impl Compression {
    const ALL: [Self; 3] = [Self::Deflate, Self::DeflateRaw, Self::Gzip];

    fn compress(self, packet: &[u8], out: &mut Vec<u8>) -> io::Result<usize> {
        let level = flate2::Compression::default();
        match self {
            Self::Deflate => ZlibEncoder::new(packet, level).read_to_end(out),
            Self::DeflateRaw => DeflateEncoder::new(packet, level).read_to_end(out),
            Self::Gzip => GzEncoder::new(packet, level).read_to_end(out),
        }
    }

    fn decompress(self, packed: &[u8], limit: u64, out: &mut Vec<u8>) -> io::Result<usize> {
        match self {
            Self::Deflate => ZlibDecoder::new(packed).take(limit).read_to_end(out),
            Self::DeflateRaw => DeflateDecoder::new(packed).take(limit).read_to_end(out),
            Self::Gzip => GzDecoder::new(packed).take(limit).read_to_end(out),
        }
    }
}

impl PacketHook for Compression {
    fn send(&self, _kind: Kind, packet: Bytes) -> Result<Bytes> {
        if packet.len() >= THRESHOLD {
            let mut out = vec![COMPRESSED];
            // A packet that does not shrink goes plain, which keeps the overhead at one byte.
            if self.compress(&packet, &mut out)? < packet.len() {
                return Ok(out.into());
            }
        }
        Ok([&[PLAIN], &packet[..]].concat().into())
    }

    fn receive(&self, _kind: Kind, packet: Bytes, max_bytes: usize) -> Result<Bytes> {
        let packed = match &packet[..] {
            [] => return Err(Error::malformed("the packet is empty")),
            [PLAIN, ..] => return Ok(packet.slice(1..)),
            [_, packed @ ..] => packed,
        };
        let mut out = Vec::new();
        self.decompress(packed, (max_bytes as u64).saturating_add(1), &mut out).map_err(|why| {
            Error::malformed(format_args!("the packet is not compressed with {self}: {why}"))
        })?;
        if out.len() > max_bytes {
            let why = format_args!("the packet unpacks to over {max_bytes} bytes (message_bytes)");
            return Err(Error::new(ErrorKind::TooLarge, why));
        }
        out.shrink_to_fit();
        Ok(out.into())
    }

    fn overhead(&self) -> usize {
        1
    }
}

/// Reads `deflate`, `deflateRaw` or `gzip`, in any case.
impl FromStr for Compression {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let found = Self::ALL.into_iter().find(|it| it.to_string().eq_ignore_ascii_case(name));
        found.ok_or_else(|| {
            let hint = text::suggest(name, Self::ALL.map(|method| method.to_string()));
            Error::invalid(format_args!("{name:?} is not deflate, deflateRaw or gzip{hint}"))
        })
    }
}

impl fmt::Display for Compression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Deflate => "deflate",
            Self::DeflateRaw => "deflateRaw",
            Self::Gzip => "gzip",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packets_are_compressed_from_the_threshold_up() {
        for method in Compression::ALL {
            for (length, flag) in [(0, PLAIN), (1023, PLAIN), (1024, COMPRESSED)] {
                let packet = Bytes::from(vec![b'x'; length]);
                let sent = method.send(Kind::Event, packet.clone()).unwrap();
                assert_eq!(sent[0], flag, "{method}, {length} bytes");
                assert_eq!(method.receive(Kind::Event, sent, length).unwrap(), packet);
            }
        }
    }

    #[test]
    fn a_packet_that_does_not_shrink_grows_by_one_byte() {
        let mut random = fastrand::Rng::with_seed(1);
        let noise: Bytes = std::iter::repeat_with(|| random.u8(..)).take(4096).collect();
        for method in Compression::ALL {
            assert_eq!(method.send(Kind::Event, noise.clone()).unwrap().len(), 4097);
        }
    }

    #[test]
    fn unpacking_stops_at_the_limit() {
        for method in Compression::ALL {
            let sent = method.send(Kind::Event, vec![0; 100_000].into()).unwrap();
            let error = method.receive(Kind::Event, sent, 99_999).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::TooLarge, "{method}");
        }
    }

    #[test]
    fn a_packet_that_is_cut_short_is_refused() {
        for method in Compression::ALL {
            let sent = method.send(Kind::Event, vec![0; 100_000].into()).unwrap();
            for length in [0, sent.len() / 2] {
                let error = method.receive(Kind::Event, sent.slice(..length), 1 << 20).unwrap_err();
                assert_eq!(error.kind(), ErrorKind::Malformed, "{method}");
            }
        }
    }
}
