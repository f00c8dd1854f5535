//! The two envelopes. All integers are big-endian.

use bytes::{Buf, BufMut, Bytes};
use mesh_core::{Error, Result};

use super::Body;

/// The encoding of a [`Response`] that asks for its request again, as JSON. It has no body.
pub const REENCODE: u8 = 255;

const VERSION: u8 = 0;
/// The version, the id and the encoding.
const HEAD: usize = 18;
/// The lengths of the host and the topic, and the port.
const ADDRESS_HEAD: usize = 6;

/// A request: version, id, encoding, host length, topic length, port, host, topic, body.
///
/// The reply address is as its sender wrote it, and need not be usable.
///
/// ```
/// use ensq_rpc::{Encoding, wire::Request};
///
/// let request = Request {
///     id: [7; 16],
///     encoding: Encoding::Json.code(),
///     host: "127.0.0.1".into(),
///     port: 4150,
///     topic: "replies#ephemeral".into(),
///     body: "[5,3]".into(),
/// };
/// assert_eq!(Request::decode(request.encode()?)?, request);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    /// The request's id, which the response must repeat.
    pub id: [u8; 16],
    /// The [code](super::Encoding::code) of the body's encoding, which may be unassigned.
    pub encoding: u8,
    /// The host of the nsqd on which to publish the response.
    pub host: Bytes,
    /// Its TCP port, for which the envelope has four bytes.
    pub port: u32,
    /// The topic of the response.
    pub topic: Bytes,
    /// The content.
    pub body: Bytes,
}

/// A response: version, id, encoding, body.
///
/// ```
/// use ensq_rpc::wire::{REENCODE, Response};
///
/// let bytes = Response::reencode([7; 16]).encode();
/// assert_eq!((bytes.len(), Response::decode(bytes)?.encoding), (18, REENCODE));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Response {
    /// The request's id.
    pub id: [u8; 16],
    /// The [code](super::Encoding::code) of the body's encoding, or [`REENCODE`].
    pub encoding: u8,
    /// The content.
    pub body: Bytes,
}

impl Request {
    /// Reads a request, whose fields are then slices of `message`.
    pub fn decode(mut message: Bytes) -> Result<Self> {
        let (id, encoding) = read_head(&mut message, "request", HEAD + ADDRESS_HEAD)?;
        let (host, topic) = (usize::from(message.get_u8()), usize::from(message.get_u8()));
        let port = message.get_u32();
        if message.len() < host + topic {
            return Err(Error::malformed("the request ends inside its reply address"));
        }
        Ok(Self {
            id,
            encoding,
            host: message.split_to(host),
            port,
            topic: message.split_to(topic),
            body: message,
        })
    }

    /// Writes the request. A host or topic of over 255 bytes is refused.
    pub fn encode(&self) -> Result<Bytes> {
        let address = (&self.host[..], self.port, &self.topic[..]);
        Self::encode_parts(&self.id, self.encoding, address, &self.body)
    }

    pub(crate) fn encode_parts(
        id: &[u8; 16],
        encoding: u8,
        (host, port, topic): (&[u8], u32, &[u8]),
        body: &[u8],
    ) -> Result<Bytes> {
        let rest = ADDRESS_HEAD + host.len() + topic.len() + body.len();
        let mut out = write_head(id, encoding, rest);
        for (what, field) in [("host", host), ("topic", topic)] {
            out.put_u8(field.len().try_into().map_err(|_| {
                let len = field.len();
                Error::invalid(format_args!("the reply {what} has {len} bytes; 255 fit"))
            })?);
        }
        out.put_u32(port);
        [host, topic, body].iter().for_each(|f| out.put_slice(f));
        Ok(out.into())
    }
}

impl Response {
    /// The bytes before the body.
    pub(crate) const OVERHEAD: usize = HEAD;

    /// The response to the request `id`.
    pub fn new(id: [u8; 16], body: Body) -> Self {
        Self { id, encoding: body.encoding.code(), body: body.bytes }
    }

    /// The response that asks for the request `id` again, as JSON.
    pub fn reencode(id: [u8; 16]) -> Self {
        Self { id, encoding: REENCODE, body: Bytes::new() }
    }

    /// Reads a response, whose body is then a slice of `message`.
    pub fn decode(mut message: Bytes) -> Result<Self> {
        let (id, encoding) = read_head(&mut message, "response", HEAD)?;
        if encoding == REENCODE && !message.is_empty() {
            return Err(Error::malformed("a re-encode response has a body"));
        }
        Ok(Self { id, encoding, body: message })
    }

    /// Writes the response. A [`REENCODE`] is written without its body, since one with a body
    /// crashes an Erlang caller.
    pub fn encode(&self) -> Bytes {
        let body = match self.encoding {
            REENCODE => &[],
            _ => &self.body[..],
        };
        let mut out = write_head(&self.id, self.encoding, body.len());
        out.put_slice(body);
        out.into()
    }
}

fn read_head(message: &mut Bytes, what: &str, shortest: usize) -> Result<([u8; 16], u8)> {
    if let Some(version) = message.first().filter(|version| **version != VERSION) {
        let why = format_args!("the {what} has version {version}, not {VERSION}");
        return Err(Error::malformed(why));
    }
    if message.len() < shortest {
        let len = message.len();
        let why = format_args!("the {what} has {len} bytes, and its header alone needs {shortest}");
        return Err(Error::malformed(why));
    }
    message.advance(1);
    Ok((message.get_u128().to_be_bytes(), message.get_u8()))
}

fn write_head(id: &[u8; 16], encoding: u8, rest: usize) -> Vec<u8> {
    let mut out = Vec::with_capacity(HEAD + rest);
    out.put_u8(VERSION);
    out.put_slice(id);
    out.put_u8(encoding);
    out
}
