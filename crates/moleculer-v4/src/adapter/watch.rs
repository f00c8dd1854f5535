//! Decoding packets for `mesh watch` and `mesh decode`.

use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};
use futures_util::StreamExt;
use mesh_core::{
    Error, Limits, Result,
    mesh::{Sighting, Watch},
};
use serde_json::Value;

use super::convert;
use crate::{
    Node, Serializer, routing,
    wire::{Body, Codec, Kind, Packet, frame},
};

/// Decodes one packet that travelled on `topic`, such as `MOL.REQ.node-1`. For a topic that begins
/// `tcp`, the bytes are a whole frame of the TCP transporter.
pub fn decode(topic: &str, serializer: Option<&str>, bytes: &[u8]) -> Result<Sighting> {
    let serializer = serializer.map_or(Ok(Serializer::default()), str::parse)?;
    let (kind, bytes) = match topic.split('.').next() {
        Some("tcp") => unframe(bytes)?,
        _ => (kind_of(topic)?, Bytes::copy_from_slice(bytes)),
    };
    let codec = Codec::new(serializer, &Limits::default());
    let packet = codec.decode(kind, &bytes)?;
    Ok(Sighting::new(kind.as_str(), topic, packet.describe()))
}

pub(super) async fn watch(node: &Node, pattern: Option<&str>) -> Result<Watch> {
    let mut traffic = node.core.transit.transporter.observe().await?;
    let (node, pattern) = (Node::without_drop_guard(&node.core), pattern.map(str::to_owned));
    let mut filter = pattern.map(Filter::new);
    let sightings = traffic.packets.filter_map(move |(topic, bytes)| {
        std::future::ready(describe_packet(&node, filter.as_mut(), topic, &bytes))
    });
    traffic.caveats.push(
        "Calls and events that stay on one node, and events that nobody listens to, never \
             reach the broker."
            .into(),
    );
    Ok(Watch::new(sightings.boxed(), traffic.caveats))
}

fn unframe(bytes: &[u8]) -> Result<(Kind, Bytes)> {
    let mut rest = BytesMut::from(bytes);
    match frame::split(&mut rest, &Limits::default())? {
        Some(frame) if rest.is_empty() => Ok(frame),
        Some(_) => Err(Error::malformed("more bytes follow the TCP frame")),
        None => Err(Error::malformed("the TCP frame is cut short")),
    }
}

fn kind_of(topic: &str) -> Result<Kind> {
    Kind::from_topic(topic).ok_or_else(|| {
        Error::invalid(format_args!(
            "the topic {topic:?} names no kind of packet, as MOL.REQ.node-1 or MOL.INFO does"
        ))
    })
}

/// Chooses the packets that a watch shows.
struct Filter {
    pattern: String,
    /// The ids of the latest requests that matched, since a response does not name its action.
    calls: VecDeque<String>,
}

impl Filter {
    const MAX_TRACKED_CALLS: usize = 1024;

    fn new(pattern: String) -> Self {
        let calls = VecDeque::new();
        Self { pattern, calls }
    }

    fn admits(&mut self, topic: &str, packet: Option<&Packet>) -> bool {
        let matches = |name: &str| routing::event_matches(&self.pattern, name);
        match packet.map(|packet| &packet.body) {
            _ if matches(topic) => true,
            Some(Body::Event(event)) => matches(&event.event),
            Some(Body::Response(response)) => self.calls.iter().any(|id| response.id == **id),
            Some(Body::Request(request)) if matches(&request.action) => {
                self.calls.truncate(Self::MAX_TRACKED_CALLS);
                self.calls.push_front(request.id.to_string());
                true
            }
            _ => false,
        }
    }
}

fn describe_packet(
    node: &Node,
    filter: Option<&mut Filter>,
    topic: String,
    bytes: &Bytes,
) -> Option<Sighting> {
    node.core.transit.topics.strip(&topic)?;
    let packet = kind_of(&topic).and_then(|kind| node.core.transit.decode(kind, bytes));
    if !filter.is_none_or(|filter| filter.admits(&topic, packet.as_ref().ok())) {
        return None;
    }
    Some(match packet {
        Ok(packet) => {
            let mut message: Value = packet.describe();
            convert::redact(&mut message);
            Sighting::new(packet.kind().as_str(), topic, message)
        }
        Err(error) => Sighting::undecodable(topic, &error),
    })
}
