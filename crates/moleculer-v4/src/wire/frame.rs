//! The frames of the TCP transporter.
//!
//! A header is a check byte (the XOR of the other five), the frame's whole length in four
//! big-endian bytes, and the packet's type. The serialized packet follows.

use bytes::{Buf, Bytes, BytesMut};
use mesh_core::{Error, ErrorKind, Limits, Result};

use super::Kind;

/// The length of a frame's header.
pub const HEADER_BYTES: usize = 6;

/// The packets that TCP carries, in the order of their type bytes, from 1.
const KINDS: [Kind; 8] = [
    Kind::Event,
    Kind::Request,
    Kind::Response,
    Kind::Ping,
    Kind::Pong,
    Kind::GossipRequest,
    Kind::GossipResponse,
    Kind::GossipHello,
];

/// Returns the header that goes before a serialized packet of `len` bytes.
pub fn header(kind: Kind, len: usize) -> Result<[u8; HEADER_BYTES]> {
    let Some((code, _)) = (1..).zip(KINDS).find(|(_, carried)| *carried == kind) else {
        let why = format_args!("TCP does not carry {kind} packets");
        return Err(Error::new(ErrorKind::Unsupported, why));
    };
    let Ok(whole) = u32::try_from(len.saturating_add(HEADER_BYTES)) else {
        let why = format_args!("a packet of {len} bytes does not fit a TCP frame");
        return Err(Error::new(ErrorKind::TooLarge, why));
    };
    let [a, b, c, d] = whole.to_be_bytes();
    Ok([a ^ b ^ c ^ d ^ code, a, b, c, d, code])
}

/// Takes the first frame off `input` and returns its packet, or `None` until all of it is there.
///
/// After an error the next frame cannot be found, so the connection must be closed.
pub fn split(input: &mut BytesMut, limits: &Limits) -> Result<Option<(Kind, Bytes)>> {
    let Some(&[check, a, b, c, d, code]) = input.first_chunk() else {
        return Ok(None);
    };
    if check != a ^ b ^ c ^ d ^ code {
        return Err(Error::malformed("a TCP frame has a wrong check byte"));
    }
    let kind = KINDS.get(usize::from(code).wrapping_sub(1));
    let kind = kind.ok_or_else(|| Error::malformed(format_args!("{code} is not a frame type")))?;
    let whole = u32::from_be_bytes([a, b, c, d]) as usize;
    let len = whole.checked_sub(HEADER_BYTES);
    let len = len.ok_or_else(|| Error::malformed("a TCP frame is shorter than its header"))?;
    limits.check_message(len)?;
    if input.len() < whole {
        return Ok(None);
    }
    input.advance(HEADER_BYTES);
    Ok(Some((*kind, input.split_to(len).freeze())))
}
