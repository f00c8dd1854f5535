//! The packets. Each field is declared once, with its name in the self-describing serializers and
//! its number in the ProtoBuf and Avro schemas; number 0 is in neither schema.

use mesh_core::{Error, Result};
use serde_json::Value;

use super::{
    Kind, Payload, Text, Version,
    envelope::{self, Empty, Record, record},
};

/// One packet.
///
/// ```
/// use moleculer_v4::wire::{Body, Codec, Packet, Serializer, Version};
///
/// let packet = Packet::new(Version::V4, "node-1", Body::Discover);
/// let frame = Codec::new(Serializer::Json, &Default::default()).encode(&packet)?;
/// assert_eq!(frame, r#"{"ver":"4","sender":"node-1"}"#);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Packet {
    /// The protocol that it is written in.
    pub version: Version,
    /// The id of the node that sent it.
    pub sender: Text,
    /// Its other fields.
    pub body: Body,
}

/// The fields of each [`Kind`] of packet.
///
/// ```
/// use moleculer_v4::wire::{Body, Packet};
///
/// fn name(packet: &Packet) -> Option<&str> {
///     match &packet.body {
///         Body::Request(request) => Some(&request.action),
///         Body::Event(event) => Some(&event.event),
///         _ => None,
///     }
/// }
/// ```
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Body {
    /// DISCOVER.
    Discover,
    /// INFO.
    Info(Info),
    /// HEARTBEAT.
    Heartbeat(Heartbeat),
    /// DISCONNECT.
    Disconnect,
    /// REQUEST.
    Request(Request),
    /// RESPONSE.
    Response(Response),
    /// EVENT.
    Event(Event),
    /// EVENTACK.
    EventAck(EventAck),
    /// PING.
    Ping(Ping),
    /// PONG.
    Pong(Pong),
    /// GOSSIP_HELLO.
    GossipHello(Hello),
    /// GOSSIP_REQ.
    GossipRequest(Gossip),
    /// GOSSIP_RES.
    GossipResponse(Gossip),
}

record! {
    /// A call, or one packet of a streamed call.
    ///
    /// ```
    /// # use moleculer_v4::wire::{Body, Codec, Kind, Serializer};
    /// # let codec = Codec::new(Serializer::Json, &Default::default());
    /// let frame = r#"{"ver":"4","sender":"a","id":"1","action":"math.sum","params":[5,3]}"#;
    /// let packet = codec.decode(Kind::Request, &frame.into())?;
    /// let Body::Request(request) = packet.body else { unreachable!() };
    /// assert_eq!(request.params.parse::<Vec<u32>>()?, [5, 3]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub struct Request {
        /// Matches the response to the call.
        id: Text = (3, "id").required(),
        /// The action's full name.
        action: Text = (4, "action").required(),
        /// The arguments, or a chunk of the stream.
        params: Payload = (5, "params").typed(),
        /// An object that travels down the call chain and back.
        meta: Payload = (7, "meta").or("{}"),
        /// An object for this hop only. Protocol 4 has none.
        headers: Payload = (0, "headers").or("{}").since_v5(),
        /// How many milliseconds the caller waits. 0 means no limit.
        timeout: f64 = (8, "timeout").nullable(),
        /// The depth in the call chain, from 1.
        level: u32 = (9, "level"),
        /// Whether the chain is traced, or `None` if that is undecided.
        tracing: Option<bool> = (10, "tracing").explicit_null(),
        /// The id of the call or event whose handler made this call.
        parent_id: Option<Text> = (11, "parentID").explicit_null(),
        /// The id that the whole chain shares.
        request_id: Option<Text> = (12, "requestID").explicit_null(),
        /// True on every packet of a stream but the last.
        stream: bool = (13, "stream").nullable(),
        /// The packet's place in its stream, from 0.
        seq: Option<u32> = (14, "seq").nullable(),
        /// The full name of the calling service.
        caller: Option<Text> = (15, "caller").explicit_null(),
    }

    /// The answer to a call, or one packet of a streamed answer.
    ///
    /// ```
    /// # use moleculer_v4::wire::{Body, Codec, Kind, Serializer};
    /// # let codec = Codec::new(Serializer::Json, &Default::default());
    /// let frame = r#"{"ver":"4","sender":"a","id":"1","success":true,"data":8}"#;
    /// let packet = codec.decode(Kind::Response, &frame.into())?;
    /// let Body::Response(response) = packet.body else { unreachable!() };
    /// assert!(response.success && response.data.parse::<u32>()? == 8);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub struct Response {
        /// The request's id.
        id: Text = (3, "id").required(),
        /// Whether the handler succeeded.
        success: bool = (4, "success"),
        /// The result, or a chunk of the stream.
        data: Payload = (5, "data").typed(),
        /// The error object, which is undefined on success.
        error: Payload = (7, "error").nullable(),
        /// The handler's whole meta.
        meta: Payload = (8, "meta").or("{}"),
        /// An object for this hop only. Protocol 4 has none.
        headers: Payload = (0, "headers").or("{}").since_v5(),
        /// True on every packet of a stream but the last, and `None` outside a stream.
        stream: Option<bool> = (9, "stream").nullable(),
        /// The packet's place in its stream, from 0.
        seq: Option<u32> = (10, "seq").nullable(),
    }

    /// An emitted or broadcast event.
    ///
    /// ```
    /// # use moleculer_v4::wire::{Body, Codec, Kind, Serializer};
    /// # let codec = Codec::new(Serializer::Json, &Default::default());
    /// let frame = r#"{"ver":"4","sender":"a","event":"user.created","groups":["mail"]}"#;
    /// let packet = codec.decode(Kind::Event, &frame.into())?;
    /// let Body::Event(event) = packet.body else { unreachable!() };
    /// assert_eq!((event.event.as_str(), event.groups[0].as_str()), ("user.created", "mail"));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub struct Event {
        /// This packet's own id.
        id: Text = (3, "id"),
        /// The event's name.
        event: Text = (4, "event").required(),
        /// Its payload.
        data: Payload = (5, "data").typed(),
        /// The groups that are to handle it. An empty list means all.
        groups: Vec<Text> = (7, "groups").nullable(),
        /// Whether every handler of a group runs, or one.
        broadcast: bool = (8, "broadcast"),
        /// An object that travels down the call chain.
        meta: Payload = (9, "meta").or("{}"),
        /// An object for this hop only. Protocol 4 has none.
        headers: Payload = (0, "headers").or("{}").since_v5(),
        /// The depth in the call chain, from 1.
        level: u32 = (10, "level"),
        /// Whether the chain is traced, or `None` if that is undecided.
        tracing: Option<bool> = (11, "tracing").explicit_null(),
        /// The id of the call or event whose handler sent this event.
        parent_id: Option<Text> = (12, "parentID").explicit_null(),
        /// The id that the whole chain shares.
        request_id: Option<Text> = (13, "requestID").explicit_null(),
        /// In the schemas, but without effect: events cannot be streamed.
        stream: Option<bool> = (14, "stream").nullable(),
        /// In the schemas, but without effect.
        seq: Option<u32> = (15, "seq").nullable(),
        /// The full name of the sending service.
        caller: Option<Text> = (16, "caller").explicit_null(),
        /// Without effect: no implementation acknowledges events.
        need_ack: Option<bool> = (17, "needAck").explicit_null(),
    }

    /// The acknowledgement of an event. ProtoBuf and Avro have no schema for it.
    ///
    /// ```
    /// # use moleculer_v4::wire::{Body, Codec, Kind, Serializer};
    /// # let codec = Codec::new(Serializer::Json, &Default::default());
    /// let frame = r#"{"ver":"4","sender":"a","id":"1","success":true}"#;
    /// let packet = codec.decode(Kind::EventAck, &frame.into())?;
    /// let Body::EventAck(ack) = packet.body else { unreachable!() };
    /// assert!(ack.success && ack.error.is_undefined());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub struct EventAck {
        /// The event's id.
        id: Text = (0, "id").required(),
        /// Whether the handler succeeded.
        success: bool = (0, "success"),
        /// The group that handled it.
        group: Option<Text> = (0, "group"),
        /// The error object, which is undefined on success.
        error: Payload = (0, "error"),
    }

    /// A node's description of itself.
    ///
    /// ```
    /// # use moleculer_v4::wire::{Body, Codec, Kind, Serializer};
    /// # let codec = Codec::new(Serializer::Json, &Default::default());
    /// let frame = r#"{"ver":"4","sender":"a","services":[{"name":"math"}],"seq":2}"#;
    /// let packet = codec.decode(Kind::Info, &frame.into())?;
    /// let Body::Info(info) = packet.body else { unreachable!() };
    /// assert_eq!(info.services.to_json()?, r#"[{"name":"math"}]"#);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub struct Info {
        /// An array of service definitions.
        services: Payload = (3, "services").or("[]"),
        /// An object that Node.js leaves empty.
        config: Payload = (4, "config").or("{}"),
        /// The addresses of its host.
        ip_list: Vec<Text> = (5, "ipList"),
        /// The name of its host.
        hostname: Text = (6, "hostname"),
        /// Its implementation.
        client: Client = (7, "client"),
        /// A counter that grows whenever `services` changes. Defaults to 0.
        seq: u32 = (8, "seq"),
        /// Differs each time the node starts.
        instance_id: Text = (9, "instanceID"),
        /// An object of the user's.
        metadata: Payload = (10, "metadata").or("{}"),
        /// The port of its TCP transporter.
        port: Option<u32> = (0, "port"),
    }

    /// The implementation that a node runs.
    ///
    /// ```
    /// # use moleculer_v4::wire::{Body, Codec, Kind, Serializer};
    /// # let codec = Codec::new(Serializer::Json, &Default::default());
    /// let frame = r#"{"ver":"4","sender":"a","client":{"type":"nodejs","version":"0.14.36"}}"#;
    /// let packet = codec.decode(Kind::Info, &frame.into())?;
    /// let Body::Info(info) = packet.body else { unreachable!() };
    /// assert_eq!(info.client.kind.as_str(), "nodejs");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub struct Client {
        /// The language, such as `nodejs`.
        kind: Text = (1, "type"),
        /// The framework's version.
        version: Text = (2, "version"),
        /// The language's version.
        lang_version: Text = (3, "langVersion"),
    }

    /// A sign of life.
    ///
    /// ```
    /// # use moleculer_v4::wire::{Body, Codec, Kind, Serializer};
    /// # let codec = Codec::new(Serializer::Json, &Default::default());
    /// let frame = r#"{"ver":"4","sender":"a","cpu":12}"#;
    /// let packet = codec.decode(Kind::Heartbeat, &frame.into())?;
    /// let Body::Heartbeat(heartbeat) = packet.body else { unreachable!() };
    /// assert_eq!((heartbeat.cpu, heartbeat.seq), (12.0, None));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub struct Heartbeat {
        /// The host's CPU use, in percent.
        cpu: f64 = (3, "cpu"),
        /// The `seq` of the sender's latest INFO. Node.js sends none.
        seq: Option<u32> = (0, "seq"),
    }

    /// A request for a [`Pong`].
    ///
    /// ```
    /// # use moleculer_v4::wire::{Body, Codec, Kind, Serializer};
    /// # let codec = Codec::new(Serializer::Json, &Default::default());
    /// let frame = r#"{"ver":"4","sender":"a","id":"1","time":1700000000000}"#;
    /// let packet = codec.decode(Kind::Ping, &frame.into())?;
    /// let Body::Ping(ping) = packet.body else { unreachable!() };
    /// assert_eq!(ping.time, 1_700_000_000_000);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub struct Ping {
        /// The sender's clock, in Unix milliseconds.
        time: i64 = (3, "time"),
        /// Matches the answer to the ping.
        id: Option<Text> = (4, "id").nullable(),
    }

    /// The answer to a [`Ping`].
    ///
    /// ```
    /// # use moleculer_v4::wire::{Body, Codec, Kind, Serializer};
    /// # let codec = Codec::new(Serializer::Json, &Default::default());
    /// let frame = r#"{"ver":"4","sender":"a","id":"1","time":1700000000000,"arrived":1700000000003}"#;
    /// let packet = codec.decode(Kind::Pong, &frame.into())?;
    /// let Body::Pong(pong) = packet.body else { unreachable!() };
    /// assert_eq!(pong.arrived - pong.time, 3);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub struct Pong {
        /// The ping's `time`.
        time: i64 = (3, "time"),
        /// The responder's clock, in Unix milliseconds.
        arrived: i64 = (4, "arrived"),
        /// The ping's `id`.
        id: Option<Text> = (5, "id").nullable(),
    }

    /// The first packet on a TCP connection.
    ///
    /// ```
    /// # use moleculer_v4::wire::{Body, Codec, Kind, Serializer};
    /// # let codec = Codec::new(Serializer::Json, &Default::default());
    /// let frame = r#"{"ver":"4","sender":"a","host":"worker-1","port":6000}"#;
    /// let packet = codec.decode(Kind::GossipHello, &frame.into())?;
    /// let Body::GossipHello(hello) = packet.body else { unreachable!() };
    /// assert_eq!((hello.host.as_str(), hello.port), ("worker-1", 6000));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub struct Hello {
        /// The sender's host name.
        host: Text = (3, "host"),
        /// The port that the sender listens on.
        port: u32 = (4, "port"),
    }

    /// What one TCP node knows of the others.
    ///
    /// ```
    /// # use moleculer_v4::wire::{Body, Codec, Kind, Serializer};
    /// # let codec = Codec::new(Serializer::Json, &Default::default());
    /// let frame = r#"{"ver":"4","sender":"a","offline":{"b":7}}"#;
    /// let packet = codec.decode(Kind::GossipRequest, &frame.into())?;
    /// let Body::GossipRequest(gossip) = packet.body else { unreachable!() };
    /// assert_eq!(gossip.offline.get("b").unwrap().parse::<u32>()?, 7);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub struct Gossip {
        /// By node id: `[seq, cpuSeq, cpu]` in a request; `[info, cpuSeq, cpu]`, `[cpuSeq, cpu]`
        /// or `[info]` in a response.
        online: Payload = (3, "online").nullable(),
        /// The `seq` of each offline node, by node id.
        offline: Payload = (4, "offline").nullable(),
    }
}

impl Packet {
    /// Creates a packet from the node `sender`.
    pub fn new(version: Version, sender: impl Into<Text>, body: Body) -> Self {
        let sender = sender.into();
        Self { version, sender, body }
    }

    /// Creates a packet with every field at its default, for a decoder to fill.
    #[inline]
    pub(crate) fn blank(kind: Kind) -> Self {
        Self { version: Version::default(), sender: Text::default(), body: Body::blank(kind) }
    }

    /// Returns the packet's type.
    pub fn kind(&self) -> Kind {
        self.body.kind()
    }

    /// Returns the fields under their wire names, with values as [`Payload::describe`] shows them.
    pub fn describe(&self) -> Value {
        let mut fields = envelope::describe(self.body.record());
        fields.insert("ver".into(), self.version.as_str().into());
        fields.insert("sender".into(), self.sender.as_str().into());
        fields.into()
    }
}

impl Info {
    /// Reads the object that stands for a node in [`Gossip`].
    pub fn from_payload(payload: &Payload) -> Result<Self> {
        let mut info = Self::default();
        let read = payload.read_record(&mut info);
        read.map_err(|error| Error::malformed(error).context("not a node's description"))?;
        Ok(info)
    }

    /// Writes the object that stands for a node in [`Gossip`].
    pub fn to_payload(&self) -> Result<Payload> {
        Payload::of_record(self).map_err(Error::invalid)
    }
}

impl Body {
    pub(super) fn kind(&self) -> Kind {
        match self {
            Self::Discover => Kind::Discover,
            Self::Info(_) => Kind::Info,
            Self::Heartbeat(_) => Kind::Heartbeat,
            Self::Disconnect => Kind::Disconnect,
            Self::Request(_) => Kind::Request,
            Self::Response(_) => Kind::Response,
            Self::Event(_) => Kind::Event,
            Self::EventAck(_) => Kind::EventAck,
            Self::Ping(_) => Kind::Ping,
            Self::Pong(_) => Kind::Pong,
            Self::GossipHello(_) => Kind::GossipHello,
            Self::GossipRequest(_) => Kind::GossipRequest,
            Self::GossipResponse(_) => Kind::GossipResponse,
        }
    }

    #[inline]
    fn blank(kind: Kind) -> Self {
        match kind {
            Kind::Discover => Self::Discover,
            Kind::Info => Self::Info(Info::default()),
            Kind::Heartbeat => Self::Heartbeat(Heartbeat::default()),
            Kind::Disconnect => Self::Disconnect,
            Kind::Request => Self::Request(Request::default()),
            Kind::Response => Self::Response(Response::default()),
            Kind::Event => Self::Event(Event::default()),
            Kind::EventAck => Self::EventAck(EventAck::default()),
            Kind::Ping => Self::Ping(Ping::default()),
            Kind::Pong => Self::Pong(Pong::default()),
            Kind::GossipHello => Self::GossipHello(Hello::default()),
            Kind::GossipRequest => Self::GossipRequest(Gossip::default()),
            Kind::GossipResponse => Self::GossipResponse(Gossip::default()),
        }
    }

    /// Returns the size of the values that can be large.
    pub(super) fn payload_bytes(&self) -> usize {
        match self {
            Self::Request(request) => request.params.len() + request.meta.len(),
            Self::Response(response) => response.data.len() + response.meta.len(),
            Self::Event(event) => event.data.len() + event.meta.len(),
            _ => 0,
        }
    }

    pub(super) fn record(&self) -> &dyn Record {
        record_of!(self, &Empty)
    }

    pub(super) fn record_mut<'a>(&'a mut self, empty: &'a mut Empty) -> &'a mut dyn Record {
        record_of!(self, empty)
    }
}

macro_rules! record_of {
    ($body:expr, $empty:expr) => {
        match $body {
            Body::Discover | Body::Disconnect => $empty,
            Body::Info(record) => record,
            Body::Heartbeat(record) => record,
            Body::Request(record) => record,
            Body::Response(record) => record,
            Body::Event(record) => record,
            Body::EventAck(record) => record,
            Body::Ping(record) => record,
            Body::Pong(record) => record,
            Body::GossipHello(record) => record,
            Body::GossipRequest(record) | Body::GossipResponse(record) => record,
        }
    };
}
use record_of;
