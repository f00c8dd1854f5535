//! The serializers, and encoding and decoding whole packets.

use std::{fmt, str::FromStr};

use bytes::Bytes;
use mesh_core::{Error, ErrorKind, Limits, Result, text};
use serde::Serialize;

use super::{
    Body, Kind, Packet, Payload, Text, Version,
    envelope::{CommonFields, Empty, IdField, Record, avro, protobuf, schemaless},
    value::{self, CodecResult, Format, Reader, Writer},
};

/// Room for the fields of an ordinary packet beside its payloads.
const ENVELOPE_BYTES: usize = 384;

/// How packets become bytes. All nodes of a cluster must use the same one.
///
/// ```
/// use moleculer_v4::{Node, Serializer};
///
/// let builder = Node::builder("nats://localhost:4222").serializer(Serializer::MsgPack);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Serializer {
    /// JSON, Moleculer's default.
    #[default]
    Json,
    /// JSON with typed strings for Buffers, Dates and big integers. Moleculer 0.15 only.
    JsonExt,
    /// MessagePack, as the `msgpack5` package writes it.
    MsgPack,
    /// MessagePack, as the `notepack.io` package writes it.
    Notepack,
    /// CBOR.
    Cbor,
    /// Protocol Buffers around JSON values. Moleculer 0.14 only.
    ProtoBuf,
    /// Avro around JSON values. Moleculer 0.14 only.
    Avro,
}

/// Encodes and decodes packets with one [`Serializer`], within limits.
///
/// ```
/// use moleculer_v4::wire::{Body, Codec, Kind, Packet, Serializer, Version};
///
/// let codec = Codec::new(Serializer::Cbor, &Default::default());
/// let packet = Packet::new(Version::V5, "node-1", Body::Disconnect);
/// assert_eq!(codec.decode(Kind::Disconnect, &codec.encode(&packet)?)?, packet);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Codec {
    serializer: Serializer,
    message_bytes: usize,
    nesting: usize,
}

impl Serializer {
    /// Every serializer.
    pub const ALL: &[Self] = &[
        Self::Json,
        Self::JsonExt,
        Self::MsgPack,
        Self::Notepack,
        Self::Cbor,
        Self::ProtoBuf,
        Self::Avro,
    ];

    /// Returns its name in a URL, such as `msgpack`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Json => "json",
            Self::JsonExt => "jsonext",
            Self::MsgPack => "msgpack",
            Self::Notepack => "notepack",
            Self::Cbor => "cbor",
            Self::ProtoBuf => "protobuf",
            Self::Avro => "avro",
        }
    }

    /// Returns whether the Moleculer that speaks `version` has this serializer.
    pub(crate) fn speaks(self, version: Version) -> bool {
        match self {
            Self::JsonExt => version == Version::V5,
            Self::ProtoBuf | Self::Avro => version == Version::V4,
            _ => true,
        }
    }

    pub(crate) fn has_schema(self) -> bool {
        matches!(self, Self::ProtoBuf | Self::Avro)
    }

    /// Returns the format of the values in its packets.
    fn format(self) -> Format {
        match self {
            Self::Json | Self::ProtoBuf | Self::Avro => Format::Json,
            Self::JsonExt => Format::JsonExt,
            Self::MsgPack | Self::Notepack => Format::MsgPack,
            Self::Cbor => Format::Cbor,
        }
    }
}

impl FromStr for Serializer {
    type Err = Error;

    /// Reads a name in any case, so Node.js's spellings work too.
    fn from_str(name: &str) -> Result<Self> {
        let mut all = Self::ALL.iter().copied();
        let found = all.find(|serializer| serializer.as_str().eq_ignore_ascii_case(name));
        found.ok_or_else(|| {
            let names: Vec<_> = Self::ALL.iter().map(|known| known.as_str()).collect();
            let (list, hint) = (names.join(", "), text::suggest(name, &names));
            Error::invalid(format_args!("{name:?} is not a serializer ({list}){hint}"))
        })
    }
}

impl fmt::Display for Serializer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl Codec {
    /// Creates a codec that enforces `message_bytes` and `nesting`. Nesting is capped at 512.
    pub fn new(serializer: Serializer, limits: &Limits) -> Self {
        Self { serializer, message_bytes: limits.message_bytes, nesting: limits.nesting }
    }

    /// Returns the serializer in use.
    pub fn serializer(&self) -> Serializer {
        self.serializer
    }

    /// Reads a packet of either protocol, checking all of it and ignoring unknown fields.
    ///
    /// The error is `Unsupported` for any other `ver`, otherwise `TooLarge` or `Malformed`.
    #[inline]
    pub fn decode(&self, kind: Kind, frame: &Bytes) -> Result<Packet> {
        let mut packet = Packet::blank(kind);
        self.decode_into(frame, &mut packet).map(|()| packet)
    }

    /// Like [`decode`](Self::decode), into a [blank](Packet::blank) packet. A packet is large, and
    /// this spares moving it.
    pub(crate) fn decode_into(&self, frame: &Bytes, packet: &mut Packet) -> Result<()> {
        let (kind, body) = (packet.kind(), &mut packet.body);
        self.check_size(frame.len())?;
        let (mut common, mut empty) = (CommonFields::default(), Empty);
        let records: &mut [&mut dyn Record] = &mut [body.record_mut(&mut empty), &mut common];
        let serializer = self.serializer;
        let malformed = |why: &dyn fmt::Display| {
            Error::malformed(format_args!("not a {serializer} {kind} packet: {why}"))
        };
        self.read(frame, records).map_err(|why| malformed(&why))?;
        if let Some(name) = common.missing() {
            return Err(malformed(&format_args!("it has no {name}")));
        }
        let version = version(&common.ver)?;
        self.check_schema(kind, version)?;
        if let Some(name) = body.record().missing() {
            return Err(malformed(&format_args!("it has no {name}")));
        }
        (packet.version, packet.sender) = (version, common.sender);
        Ok(())
    }

    /// Extracts the version, sender and id of a REQUEST or RESPONSE that [`decode`](Self::decode)
    /// refused for its size, its nesting or one bad field, so that the call need not time out.
    pub fn identify(&self, frame: &Bytes) -> Option<(Version, Text, Text)> {
        let (mut common, mut call) = (CommonFields::default(), IdField::default());
        let records: &mut [&mut dyn Record] = &mut [&mut call, &mut common];
        // Whatever was read before an error is kept.
        let _error = if self.serializer.has_schema() {
            self.read(frame, records)
        } else {
            schemaless::skim(frame, self.serializer.format(), records)
        };
        let whole = common.missing().is_none() && call.missing().is_none();
        whole.then_some((version(&common.ver).ok()?, common.sender, call.id))
    }

    /// Writes a packet. Payloads that came from another serializer are converted.
    pub fn encode(&self, packet: &Packet) -> Result<Bytes> {
        self.encode_body(packet.version, &packet.sender, &packet.body).map(Bytes::from)
    }

    /// Like [`encode`](Self::encode), without the need to assemble a [`Packet`].
    pub(crate) fn encode_body(
        &self,
        version: Version,
        sender: &Text,
        body: &Body,
    ) -> Result<Vec<u8>> {
        self.check_schema(body.kind(), version)?;
        let common =
            CommonFields { ver: Text::from_static(version.as_str()), sender: sender.clone() };
        let frame = self.write(version, &common, body);
        let frame = frame.map_err(|error| Error::invalid(error).context("cannot encode"))?;
        self.check_size(frame.len())?;
        Ok(frame)
    }

    /// Serializes a value in the form that this codec's packets carry, so that
    /// [`encode`](Self::encode) only copies it. `()` becomes undefined and `None` null.
    pub fn payload<T: Serialize + ?Sized>(&self, value: &T) -> Result<Payload> {
        Payload::serialized(self.serializer.format(), value)
    }

    /// Writes a value that stands alone, outside any packet. Undefined becomes null.
    pub(crate) fn encode_value(&self, value: &Payload) -> Result<Bytes> {
        let mut writer = Writer::new(self.serializer.format(), Vec::with_capacity(value.len()));
        let value = if value.is_undefined() { &Payload::NULL } else { value };
        value.write(&mut writer).map_err(|error| Error::invalid(error).context("cannot encode"))?;
        let bytes = writer.into_bytes();
        self.check_size(bytes.len())?;
        Ok(bytes.into())
    }

    /// Reads a value that stands alone, checking all of it.
    pub(crate) fn decode_value(&self, bytes: &Bytes) -> Result<Payload> {
        self.check_size(bytes.len())?;
        let read =
            Reader::new(self.serializer.format(), bytes, self.nesting).and_then(|mut reader| {
                let value = reader.payload(bytes)?;
                reader.end().map(|()| value)
            });
        read.map_err(|why| Error::malformed(format_args!("not a {} value: {why}", self.serializer)))
    }

    /// Returns how many of the leading bytes of `data` take at most `room` bytes as a Buffer in a
    /// packet.
    pub fn buffer_fit(&self, data: &[u8], room: usize) -> usize {
        if self.serializer.has_schema() {
            value::buffer_fit(Format::MsgPack, data, room)
        } else {
            value::buffer_fit(self.serializer.format(), data, room)
        }
    }

    /// Fills a body and the common fields, given in that order because most fields are the body's.
    fn read(&self, frame: &Bytes, records: &mut [&mut dyn Record]) -> CodecResult<()> {
        match self.serializer {
            Serializer::ProtoBuf => protobuf::read(frame, self.nesting, records),
            Serializer::Avro => {
                records.reverse();
                avro::read(frame, self.nesting, records)
            }
            other => schemaless::read(frame, other.format(), self.nesting, records),
        }
    }

    fn write(&self, version: Version, common: &CommonFields, body: &Body) -> CodecResult<Vec<u8>> {
        let mut out = Vec::with_capacity(ENVELOPE_BYTES + body.payload_bytes());
        let body = body.record();
        let write = match self.serializer {
            Serializer::ProtoBuf => protobuf::write,
            Serializer::Avro => avro::write,
            other => {
                let mut writer = Writer::new(other.format(), out);
                schemaless::write(&mut writer, version, &[body, common])?;
                return Ok(writer.into_bytes());
            }
        };
        write(&mut out, common)?;
        write(&mut out, body)?;
        Ok(out)
    }

    #[inline]
    fn check_size(&self, bytes: usize) -> Result<()> {
        if bytes <= self.message_bytes {
            return Ok(());
        }
        let mut limits = Limits::default();
        limits.message_bytes = self.message_bytes;
        limits.check_message(bytes)
    }

    #[inline]
    fn check_schema(&self, kind: Kind, version: Version) -> Result<()> {
        let serializer = self.serializer;
        if serializer.has_schema() && (version != Version::V4 || kind == Kind::EventAck) {
            return Err(Error::new(
                ErrorKind::Unsupported,
                format_args!("{serializer} has no schema for {kind} in protocol {version}"),
            ));
        }
        Ok(())
    }
}

fn version(ver: &Text) -> Result<Version> {
    match ver.as_bytes() {
        b"4" => Ok(Version::V4),
        b"5" => Ok(Version::V5),
        _ => Err(Error::new(
            ErrorKind::Unsupported,
            format_args!("a packet has protocol version {:?}, not 4 or 5", value::excerpt(ver)),
        )),
    }
}
