//! The brokers and relays between the callers and the services of a fault cluster.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use mesh_cli::Protocol;

use super::{fixture::ProtocolFixture, schedule::Side};
use crate::{
    lab::{Kind, Lab, Server, free_port},
    relay::Relay,
};

/// The shortest keepalive period that is allowed, so that many faults fit into a run.
pub(super) const KEEPALIVE: Duration = Duration::from_secs(1);

/// The node ids of a workload's members. Its caller comes first.
const MEMBERS: [&str; 3] = ["caller", "one", "two"];

/// A broker behind two relays, or Moleculer's TCP transporter with a relay before each node.
pub(crate) struct Network {
    /// The broker, or `None` for the TCP transporter.
    pub(crate) server: Option<Arc<Server>>,
    /// The callers' relay, and then the services'.
    relays: Vec<Relay>,
    /// Where each relay leads.
    ports: Vec<u16>,
}

impl Network {
    pub(super) async fn new(lab: &Lab, broker: Option<Kind>) -> Result<Self> {
        let (server, ports) = match broker {
            Some(kind) => {
                let server = lab.shared(kind).await?;
                (Some(server.clone()), vec![server.port(); 2])
            }
            None => (None, MEMBERS.iter().map(|_| free_port()).collect::<Result<_>>()?),
        };
        let relays = ports.iter().map(|&port| Relay::start(port));
        Ok(Self { server, relays: futures_util::future::try_join_all(relays).await?, ports })
    }

    /// Where a caller joins, and where each instance of its service does. As under a supervisor, a
    /// node comes back with the id that it had.
    pub(super) fn fixtures(
        &self,
        lab: &Lab,
        protocol: Protocol,
    ) -> (ProtocolFixture, Vec<ProtocolFixture>) {
        let timed =
            |fixture: ProtocolFixture| fixture.with(format!("keepalive={}", KEEPALIVE.as_secs()));
        let Some(kind) = self.server.as_ref().map(|server| server.kind()) else {
            let listed = self.relays.iter().map(Relay::port).zip(MEMBERS);
            let listed: Vec<_> =
                listed.map(|(port, id)| format!("127.0.0.1:{port}/{id}")).collect();
            let fixture = timed(ProtocolFixture::over_tcp(lab, &listed.join(",")));
            let node = |n: usize| {
                fixture.as_node(MEMBERS[n]).with(format!("listen=127.0.0.1:{}", self.ports[n]))
            };
            return (node(0), vec![node(1), node(2)]);
        };
        let [callers, services] = [0, 1].map(|n| self.relays[n].url(kind.scheme()));
        let caller = timed(ProtocolFixture::new(lab, protocol, kind, callers)).with("wait=true");
        let mut service = caller.via(services);
        if protocol == Protocol::Ensq {
            // The caller knows nsqd by the address of its own relay.
            service = service.with("allow_reply_to=127.0.0.1");
        }
        let ids = MEMBERS[1..].iter().take(if caller.has_instances() { 2 } else { 1 });
        (caller, ids.map(|id| service.as_node(id)).collect())
    }

    pub(super) fn relays(&self, side: Side) -> impl Iterator<Item = &Relay> {
        match side {
            Side::Callers => self.relays[..1].iter(),
            Side::Services => self.relays[1..].iter(),
            Side::Both => self.relays.iter(),
        }
    }

    /// How soon a member gives up a frozen link. A TCP node checks once a period for six periods of
    /// silence, and then waits a second for the peer's last packets.
    pub(super) fn notice(&self) -> Duration {
        KEEPALIVE * if self.server.is_some() { 4 } else { 9 }
    }
}
