//! Working out the settings of Moleculer clusters from their packets. It does no I/O.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use mesh_core::Limits;
use moleculer_v4::{
    Appearance, Serializer,
    wire::{Body, Codec, Kind, Packet, Version},
};

/// These limits bound the memory that a busy broker can make the doctor use.
const MAX_CLUSTERS: usize = 100;
const MAX_NODES: usize = 10_000;

/// The beginning of a namespace's topics.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Prefix {
    pub(super) namespace: String,
    pub(super) separator: char,
}

/// How the packets of some nodes are written. Nodes that differ in this cannot hear each other.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Format {
    Readable { serializer: Serializer, version: Version, is_compressed: bool },
    Encrypted { is_compressed: bool },
}

#[derive(Debug)]
pub(super) struct Cluster {
    pub(super) prefix: Prefix,
    pub(super) format: Format,
    pub(super) nodes: BTreeSet<String>,
    /// The compression method, which only a large packet reveals.
    pub(super) compression_method: Option<&'static str>,
    pub(super) has_broker_balancing: bool,
    /// Whether a packet of discovery was seen, and not only calls and events.
    pub(super) has_discovery: bool,
}

#[derive(Debug, Default)]
pub(super) struct Clusters {
    pub(super) found: Vec<Cluster>,
    /// The namespaces with packets that fit no format.
    pub(super) unreadable: BTreeMap<String, u64>,
}

impl Prefix {
    pub(super) fn topic(&self, tokens: &[&str]) -> String {
        let dash = if self.namespace.is_empty() { "" } else { "-" };
        let first = format!("MOL{dash}{}", self.namespace);
        [&[first.as_str()], tokens].concat().join(&self.separator.to_string())
    }

    /// The prefix of `topic`, and the token that follows it.
    fn of(topic: &str, kind: Kind) -> Option<(Self, &str)> {
        let rest = topic.strip_prefix("MOL").filter(|rest| rest.starts_with(['-', '.', '/']))?;
        rest.match_indices(['.', '/']).find_map(|(at, separator)| {
            let token = rest[at + 1..].split(['.', '/']).next()?;
            let namespace = rest[..at].strip_prefix('-').unwrap_or_default().to_owned();
            let prefix = Self { namespace, separator: separator.chars().next()? };
            matches!(token.strip_prefix(kind.as_str()), Some("" | "B")).then_some((prefix, token))
        })
    }
}

impl Format {
    /// A DISCOVER that such nodes read. They answer it without noting its sender.
    pub(super) fn discover(self, sender: &str) -> Option<Bytes> {
        let Self::Readable { serializer, version, is_compressed } = self else { return None };
        let packet = Packet::new(version, sender.to_owned(), Body::Discover);
        let bytes = Codec::new(serializer, &Limits::default()).encode(&packet).ok()?;
        let flag: &[u8] = if is_compressed { &[0] } else { &[] };
        Some([flag, &bytes].concat().into())
    }

    fn is_compressed(self) -> bool {
        matches!(
            self,
            Self::Readable { is_compressed: true, .. } | Self::Encrypted { is_compressed: true }
        )
    }
}

impl Clusters {
    /// Takes in one message of the broker. Returns its cluster if that was not known.
    pub(super) fn observe(&mut self, topic: &str, bytes: &Bytes) -> Option<&Cluster> {
        // A DISCOVER may be that of a newcomer with the wrong settings, or a doctor's own.
        let kind = Kind::from_topic(topic).filter(|kind| *kind != Kind::Discover)?;
        let (prefix, token) = Prefix::of(topic, kind)?;
        let read = |bytes: Bytes, is_compressed| {
            let Some(Appearance::Plain(serializer)) = Appearance::of(kind, &bytes) else {
                return None;
            };
            let packet = Codec::new(serializer, &Limits::default()).decode(kind, &bytes).ok()?;
            let format = Format::Readable { serializer, version: packet.version, is_compressed };
            Some((format, Some(packet.sender.to_string())))
        };
        let seen = match Appearance::of(kind, bytes) {
            Some(Appearance::Plain(_)) => read(bytes.clone(), false),
            Some(Appearance::Compressed(None)) => read(bytes.slice(1..), true),
            Some(Appearance::Compressed(method)) => {
                let fitting = self
                    .found
                    .iter_mut()
                    .filter(|c| c.prefix == prefix && c.format.is_compressed());
                fitting.for_each(|cluster| cluster.compression_method = method);
                return None;
            }
            Some(Appearance::Encrypted) => Some((Format::Encrypted { is_compressed: false }, None)),
            Some(Appearance::EncryptedThenCompressed) => {
                Some((Format::Encrypted { is_compressed: true }, None))
            }
            _ => None,
        };
        let Some((format, sender)) = seen else {
            if self.unreadable.len() < MAX_CLUSTERS {
                *self.unreadable.entry(prefix.namespace).or_default() += 1;
            }
            return None;
        };
        let known = self.found.iter().position(|c| c.prefix == prefix && c.format == format);
        if kind == Kind::Disconnect {
            self.found[known?].nodes.remove(&sender?);
            return None;
        }
        if known.is_none() {
            if self.found.len() >= MAX_CLUSTERS {
                return None;
            }
            self.found.push(Cluster {
                prefix,
                format,
                nodes: BTreeSet::new(),
                compression_method: None,
                has_broker_balancing: false,
                has_discovery: false,
            });
        }
        let index = known.unwrap_or(self.found.len() - 1);
        let cluster = &mut self.found[index];
        cluster
            .nodes
            .extend(sender.filter(|id| id.len() <= 255 && cluster.nodes.len() < MAX_NODES));
        cluster.has_broker_balancing |= matches!(token, "REQB" | "EVENTB");
        cluster.has_discovery |= matches!(kind, Kind::Heartbeat | Kind::Info);
        known.is_none().then_some(cluster)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn namespaces_separators_and_versions_are_told_apart() {
        let mut clusters = Clusters::default();
        for (topic, version, sender) in [
            ("MOL.HEARTBEAT", 4, "a"),
            ("MOL.HEARTBEAT", 4, "b"),
            ("MOL.HEARTBEAT", 5, "c"),
            ("MOL-eu.prod.HEARTBEAT", 4, "d"),
            ("MOL-dev/HEARTBEAT", 4, "e"),
            ("MOLE.HEARTBEAT", 4, "f"),
            ("MOL-new.DISCOVER", 4, "g"),
        ] {
            let packet = format!(r#"{{"ver":"{version}","sender":"{sender}","cpu":1}}"#);
            clusters.observe(topic, &packet.into());
        }
        let found = clusters.found.iter().map(|c| (c.prefix.topic(&["X"]), c.nodes.len()));
        let expected = [("MOL.X", 2), ("MOL.X", 1), ("MOL-eu.prod.X", 1), ("MOL-dev/X", 1)];
        assert_eq!(Vec::from_iter(found), expected.map(|(topic, nodes)| (topic.to_owned(), nodes)));
    }
}
