//! Finding peers by datagrams that say `namespace|nodeID|port`.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4},
    sync::Arc,
    time::Duration,
};

use socket2::{Domain, Socket, Type};
use tokio::net::UdpSocket;

use super::{hub::Hub, options::Address};

const PERIOD: Duration = Duration::from_secs(30);
const DATAGRAM_BYTES: usize = 1500;

/// A socket on the port of `to`, and only on the interface that TCP listens on.
pub(super) fn bind(to: SocketAddrV4, listen: IpAddr) -> io::Result<UdpSocket> {
    let interface = match listen {
        IpAddr::V4(address) => address,
        IpAddr::V6(address) if address.is_unspecified() => Ipv4Addr::UNSPECIFIED,
        IpAddr::V6(_) => return Err(io::Error::other("it needs an IPv4 address in listen")),
    };
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    if to.ip().is_multicast() {
        // A socket that is bound to an interface's own address gets no multicast on Unix.
        let local = if cfg!(unix) { *to.ip() } else { interface };
        socket.bind(&SocketAddrV4::new(local, to.port()).into())?;
        socket.join_multicast_v4(to.ip(), &interface)?;
        socket.set_multicast_if_v4(&interface)?;
        socket.set_multicast_ttl_v4(1)?;
    } else {
        socket.set_broadcast(true)?;
        socket.bind(&SocketAddrV4::new(interface, to.port()).into())?;
    }
    UdpSocket::from_std(socket.into())
}

/// Announces this node and meets the nodes of its namespace that announce themselves, for ever.
pub(super) async fn discover(
    hub: Arc<Hub>,
    socket: UdpSocket,
    to: SocketAddrV4,
    namespace: String,
) {
    let beacon = format!("{namespace}|{}|{}", hub.id, hub.address.port());
    let mut period = tokio::time::interval(PERIOD);
    period.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    let mut datagram = [0; DATAGRAM_BYTES];
    loop {
        let outcome = tokio::select! {
            _ = period.tick() => socket.send_to(beacon.as_bytes(), to).await.map(drop),
            received = socket.recv_from(&mut datagram) => {
                received.map(|(len, from)| handle_datagram(&hub, &namespace, &datagram[..len], from))
            }
        };
        if let Err(error) = outcome {
            tracing::warn!(%error, "UDP discovery failed");
        }
    }
}

fn handle_datagram(hub: &Arc<Hub>, own_namespace: &str, datagram: &[u8], from: SocketAddr) {
    let Some((namespace, id, port)) = parse(datagram) else {
        return (hub.monitor).bad_message(from, "a datagram is not namespace|nodeID|port");
    };
    if namespace == own_namespace && *id != *hub.id {
        let host = from.ip().to_string();
        let address = Address { host, port };
        let met = hub.update(None, |cluster, now| cluster.handle_beacon(id, address, now));
        met.unwrap_or_else(|error| hub.count_refused(from, &error));
    }
}

fn parse(datagram: &[u8]) -> Option<(&str, &str, u16)> {
    let (namespace, rest) = str::from_utf8(datagram).ok()?.split_once('|')?;
    let (id, port) = rest.split_once('|').filter(|(id, _)| !id.is_empty())?;
    Some((namespace, id, port.parse().ok()?))
}
