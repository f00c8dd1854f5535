//! What a `tcp://` URL says.

use std::{
    net::{Ipv4Addr, SocketAddrV4},
    str::FromStr,
    sync::Arc,
    time::Duration,
};

use mesh_core::{Broker, Error, Result, text};

use crate::wire::frame::HEADER_BYTES;

/// Node.js closes a connection on which more than this is buffered.
pub(super) const NODE_BUFFER_BYTES: usize = 1 << 20;
/// Node.js counts the rest of its last read against that limit too.
const NODE_READ_BYTES: usize = 1 << 16;
const NODE_MULTICAST: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 0, 0, 0), 4445);

#[derive(Debug)]
pub(super) struct Options {
    /// The other nodes in the URL.
    pub peers: Vec<(Arc<str>, Address)>,
    pub listen: Address,
    /// Where discovery datagrams go.
    pub udp: Option<SocketAddrV4>,
    pub gossip_period: Duration,
    pub connect_timeout: Duration,
    pub keepalive: Duration,
    pub max_payload: usize,
}

/// A host name or IP address, and a port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Address {
    pub host: String,
    pub port: u16,
}

impl Options {
    pub(super) fn read(mut broker: Broker, own_id: &str) -> Result<Self> {
        let listen: Option<Address> = broker.take_option("listen")?;
        let udp = broker.take_option("udp")?.and_then(|Udp(address)| address);
        let gossip_period = match broker.take_option::<String>("gossip")? {
            Some(period) => text::duration(&period).map_err(|e| e.context("option gossip"))?,
            None => Duration::from_secs(2),
        };
        let dial = broker.into_dial()?;
        if dial.servers.iter().any(|server| server.user.is_some()) {
            return Err(Error::invalid("the TCP transporter has no login"));
        }
        // The URL's grammar ends the hosts at the first slash, so the list is put together again.
        let hosts: Vec<_> = dial.servers.iter().map(ToString::to_string).collect();
        let list = format!("{}/{}", hosts.join(","), dial.path.as_deref().unwrap_or_default());
        let entries = list.split(',').filter(|_| list != "/");
        let mut peers = entries.map(peer).collect::<Result<Vec<_>>>()?;
        dial.stop_if_checking()?;
        let own = peers.extract_if(.., |(id, _)| &**id == own_id).last();
        let loopback = Address {
            host: Ipv4Addr::LOCALHOST.to_string(),
            port: own.map_or(0, |(_, address)| address.port),
        };
        Ok(Self {
            peers,
            listen: listen.unwrap_or(loopback),
            udp,
            gossip_period: gossip_period
                .clamp(Duration::from_millis(10), Duration::from_secs(3600)),
            connect_timeout: dial.connect_timeout,
            keepalive: dial.keepalive,
            max_payload: (dial.max_payload)
                .unwrap_or(NODE_BUFFER_BYTES - NODE_READ_BYTES - HEADER_BYTES),
        })
    }
}

fn peer(entry: &str) -> Result<(Arc<str>, Address)> {
    let parts = entry.trim().split_once('/');
    let parts = parts.filter(|(_, id)| !id.is_empty());
    let peer = parts.and_then(|(address, id)| Some((id.into(), address.parse().ok()?)));
    peer.ok_or_else(|| {
        Error::invalid("write each TCP peer as host:port/nodeID, as in tcp://a:6000/a,b:6000/b")
    })
}

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parts = text.rsplit_once(':').filter(|(host, _)| !host.is_empty());
        let address = parts.and_then(|(host, port)| {
            let (host, port) = (host.trim_matches(['[', ']']).into(), port.parse().ok()?);
            Some(Self { host, port })
        });
        address.ok_or("it must be host:port, as in 0.0.0.0:6000")
    }
}

struct Udp(Option<SocketAddrV4>);

impl FromStr for Udp {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let address = match text.parse::<bool>() {
            Ok(on) => Ok(on.then_some(NODE_MULTICAST)),
            Err(_) => text.parse().map(Some),
        };
        let why = "it must be true, false or an IPv4 address and port, as in 239.0.0.0:4445";
        address.map(Self).map_err(|_| why)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(url: &str) -> Result<Options> {
        Options::read(url.into(), "me")
    }

    #[test]
    fn a_node_finds_its_port_in_the_list_but_stays_on_loopback() {
        let options = read("tcp://a:1/x,192.0.2.1:2/me,[::1]:3/y.z").unwrap();
        let peers = options.peers.iter();
        let peers: Vec<_> = peers.map(|(id, at)| (&**id, &*at.host, at.port)).collect();
        assert_eq!(peers, [("x", "a", 1), ("y.z", "::1", 3)]);
        assert_eq!(options.listen, "127.0.0.1:2".parse().unwrap());
        assert_eq!(options.udp, None);
    }

    #[test]
    fn a_first_node_needs_no_peer() {
        let options = read("tcp://?listen=0.0.0.0:6000&udp=true").unwrap();
        assert!(options.peers.is_empty());
        assert_eq!(options.listen, "0.0.0.0:6000".parse().unwrap());
        assert_eq!(options.udp, Some(NODE_MULTICAST));
    }

    #[test]
    fn mistakes_name_their_cause() {
        for (url, cause) in [
            ("tcp://a:1", "host:port/nodeID"),
            ("tcp://a/x", "host:port/nodeID"),
            ("tcp://a:1,b:2/x", "host:port/nodeID"),
            ("tcp://a:1/x,b:2", "host:port/nodeID"),
            ("tcp://u:p@a:1/x", "no login"),
            ("tcp://?listen=6000", "option listen"),
            ("tcp://?udp=yes", "option udp"),
            ("tcp://?gossip=often", "option gossip"),
            ("tcp://?lisen=a:1", "did you mean \"listen\""),
        ] {
            let error = read(url).unwrap_err().to_string();
            assert!(error.contains(cause), "{url}: {error}");
        }
    }
}
