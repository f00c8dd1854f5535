//! Node.js's `Buffer`, and the object that stands for one in JSON.

use std::{fmt, ops::Deref};

use bytes::Bytes;
use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{
        self,
        value::{MapAccessDeserializer, SeqAccessDeserializer},
    },
};

use super::{Format, Members, Reader, Token, jsonext};

/// The name under which a [`Buffer`] asks for bytes.
pub(super) const NAME: &str = "$moleculer::Buffer";

const JSON_START: &[u8] = br#"{"type":"Buffer","data":["#;
const JSON_END: &[u8] = b"]}";
/// The longest header that a binary format puts before the bytes.
const BINARY_HEAD: usize = 9;

/// Bytes that a Node.js service sees as a `Buffer`.
///
/// A `Vec<u8>` can be read from a Buffer too, but is written as an array of numbers. JSON has no
/// bytes, so there, as in Node.js, a Buffer travels as `{"type":"Buffer","data":[..]}`.
///
/// ```
/// use moleculer_v4::{Buffer, Payload};
///
/// let payload = Payload::new(&Buffer::from(vec![0, 255]))?;
/// assert_eq!(payload.to_json()?, r#"{"type":"Buffer","data":[0,255]}"#);
/// # Ok::<(), moleculer_v4::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Buffer(pub Bytes);

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl From<Bytes> for Buffer {
    fn from(bytes: Bytes) -> Self {
        Self(bytes)
    }
}

impl From<Vec<u8>> for Buffer {
    fn from(bytes: Vec<u8>) -> Self {
        Self(bytes.into())
    }
}

impl Serialize for Buffer {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self)
    }
}

impl<'de> Deserialize<'de> for Buffer {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_newtype_struct(NAME, BufferVisitor)
    }
}

struct BufferVisitor;

#[derive(Deserialize)]
#[serde(tag = "type")]
enum JsonForm {
    Buffer { data: Vec<u8> },
}

impl<'de> de::Visitor<'de> for BufferVisitor {
    type Value = Buffer;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a Buffer")
    }

    fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<Buffer, E> {
        self.visit_byte_buf(bytes.to_vec())
    }

    fn visit_byte_buf<E: de::Error>(self, bytes: Vec<u8>) -> Result<Buffer, E> {
        Ok(bytes.into())
    }

    /// Handles a foreign deserializer, such as the one that serde uses for a flattened struct.
    fn visit_newtype_struct<D: Deserializer<'de>>(self, other: D) -> Result<Buffer, D::Error> {
        other.deserialize_any(self)
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, bytes: A) -> Result<Buffer, A::Error> {
        Vec::deserialize(SeqAccessDeserializer::new(bytes)).map(Buffer::from)
    }

    fn visit_map<A: de::MapAccess<'de>>(self, members: A) -> Result<Buffer, A::Error> {
        let JsonForm::Buffer { data } = JsonForm::deserialize(MapAccessDeserializer::new(members))?;
        Ok(data.into())
    }
}

/// Returns how many leading bytes of `data` take at most `room` bytes as a Buffer.
pub(in crate::wire) fn fit(format: Format, data: &[u8], room: usize) -> usize {
    let fitting = match format {
        Format::MsgPack | Format::Cbor => room.saturating_sub(BINARY_HEAD),
        Format::JsonExt => room.saturating_sub(jsonext::BUFFER.len() + 2) / 4 * 3,
        Format::Json => {
            // Each byte is counted with a comma, which the last does not have.
            let room = room.saturating_sub(JSON_START.len() + JSON_END.len() - 1);
            if data.len() <= room / 4 {
                return data.len();
            }
            let mut used = 0;
            let fits = |byte: &&u8| {
                used += DECIMALS[usize::from(**byte)].1;
                used <= room
            };
            data.iter().take_while(fits).count()
        }
    };
    fitting.min(data.len())
}

/// Each byte's digits and a comma, padded to four, and how many of the four count.
static DECIMALS: [([u8; 4], usize); 256] = {
    let mut table = [([0; 4], 0); 256];
    let mut byte = 0;
    while byte < 256 {
        let n = byte as u8;
        let (hundreds, tens, ones) = (b'0' + n / 100, b'0' + n / 10 % 10, b'0' + n % 10);
        table[byte] = match byte {
            0..10 => ([ones, b',', 0, 0], 2),
            10..100 => ([tens, ones, b',', 0], 3),
            _ => ([hundreds, tens, ones, b','], 4),
        };
        byte += 1;
    }
    table
};

pub(super) fn write_json(out: &mut Vec<u8>, bytes: &[u8]) {
    out.extend_from_slice(JSON_START);
    let mut end = out.len();
    out.resize(end + bytes.len() * 4, 0);
    for byte in bytes {
        let (text, len) = &DECIMALS[usize::from(*byte)];
        out[end..end + 4].copy_from_slice(text);
        end += len;
    }
    out.truncate(end - usize::from(!bytes.is_empty()));
    out.extend_from_slice(JSON_END);
}

/// Reads the object that stands for a Buffer, or leaves the reader where it was.
pub(super) fn read_object(reader: &mut Reader<'_>) -> Option<Vec<u8>> {
    let start = reader.at;
    let bytes = read_compact(reader).or_else(|| {
        reader.at = start;
        read_members(reader)
    });
    if bytes.is_none() {
        reader.at = start;
    }
    bytes
}

/// Reads the exact text that Node.js writes, which is most of a JSON stream, in one tight loop.
fn read_compact(reader: &mut Reader<'_>) -> Option<Vec<u8>> {
    if !(reader.format.is_text() && reader.eat_all(JSON_START)) {
        return None;
    }
    let mut bytes = Vec::new();
    let mut rest = &reader.bytes[reader.at..];
    let digit = |digit: u8| u16::from(digit - b'0');
    loop {
        let (number, after) = match *rest {
            [a @ b'1'..=b'2', b @ b'0'..=b'9', c @ b'0'..=b'9', ref after @ ..] => {
                (digit(a) * 100 + digit(b) * 10 + digit(c), after)
            }
            [a @ b'1'..=b'9', b @ b'0'..=b'9', ref after @ ..] => (digit(a) * 10 + digit(b), after),
            [a @ b'0'..=b'9', ref after @ ..] => (digit(a), after),
            _ => return None,
        };
        bytes.push(number.try_into().ok()?);
        let Some(next) = after.strip_prefix(b",") else {
            reader.at = reader.bytes.len() - after.len();
            return reader.eat_all(JSON_END).then_some(bytes);
        };
        rest = next;
    }
}

fn read_members(reader: &mut Reader<'_>) -> Option<Vec<u8>> {
    let Token::Object(mut members) = reader.token().ok()? else {
        return None;
    };
    let (mut marked, mut bytes) = (false, None);
    while let Some(name) = reader.key(&mut members).ok()? {
        match (&*name, reader.token().ok()?) {
            ("type", Token::String(kind)) => marked = kind == "Buffer",
            ("data", Token::Array(elements)) => bytes = Some(read_elements(reader, elements)?),
            _ => return None,
        }
    }
    bytes.filter(|_| marked)
}

fn read_elements(reader: &mut Reader<'_>, mut elements: Members) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    while reader.more(&mut elements).ok()? {
        let Token::Integer(number) = reader.token().ok()? else {
            return None;
        };
        bytes.push(number.try_into().ok()?);
    }
    Some(bytes)
}
