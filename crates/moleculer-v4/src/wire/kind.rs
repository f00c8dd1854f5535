//! What a packet is, and which protocol it belongs to.

use std::fmt;

/// A packet's type. The packet does not name it: its topic or its TCP frame does.
///
/// ```
/// use moleculer_v4::wire::Kind;
///
/// assert_eq!(Kind::from_topic("MOL-dev.REQ.node-1"), Some(Kind::Request));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Kind {
    /// Asks for INFO.
    Discover,
    /// Lists a node's services.
    Info,
    /// Shows that a node is alive.
    Heartbeat,
    /// Says that a node is leaving.
    Disconnect,
    /// Calls an action.
    Request,
    /// Answers a call.
    Response,
    /// Delivers an event.
    Event,
    /// Acknowledges an event. No implementation sends it.
    EventAck,
    /// Asks for PONG.
    Ping,
    /// Answers PING.
    Pong,
    /// Opens a TCP connection.
    GossipHello,
    /// Tells a TCP peer what the sender knows of each node.
    GossipRequest,
    /// Answers with what the peer knows better.
    GossipResponse,
}

/// A protocol version.
///
/// ```
/// assert_eq!(moleculer_v4::wire::Version::V5.as_str(), "5");
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Version {
    /// Spoken by Moleculer 0.14.
    #[default]
    V4,
    /// Spoken by Moleculer 0.15.
    V5,
}

const NAMES: [(&str, Kind); 15] = [
    ("REQ", Kind::Request),
    ("RES", Kind::Response),
    ("EVENT", Kind::Event),
    ("REQB", Kind::Request),
    ("EVENTB", Kind::Event),
    ("HEARTBEAT", Kind::Heartbeat),
    ("DISCOVER", Kind::Discover),
    ("INFO", Kind::Info),
    ("DISCONNECT", Kind::Disconnect),
    ("PING", Kind::Ping),
    ("PONG", Kind::Pong),
    ("EVENTACK", Kind::EventAck),
    ("GOSSIP_HELLO", Kind::GossipHello),
    ("GOSSIP_REQ", Kind::GossipRequest),
    ("GOSSIP_RES", Kind::GossipResponse),
];

impl Kind {
    /// Returns the type of the packets on a topic such as `MOL-dev.REQ.node-1` or `MOL/INFO`.
    pub fn from_topic(topic: &str) -> Option<Self> {
        // A namespace may hold separators, so the type is not always the second token.
        let named = |token| NAMES.iter().find(|(name, _)| *name == token);
        let (_, kind) = topic.split(['.', '/']).skip(1).find_map(named)?;
        Some(*kind)
    }

    /// Returns the type's name in topics, such as `REQ`.
    pub fn as_str(self) -> &'static str {
        let found = NAMES.iter().find(|(_, kind)| *kind == self);
        found.map_or("", |(name, _)| name)
    }
}

impl Version {
    /// Returns the value of a packet's `ver`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::V4 => "4",
            Self::V5 => "5",
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}
