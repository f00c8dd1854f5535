//! The mesh connections that a bridge's routes share.

use std::{
    hash::{BuildHasher, RandomState},
    sync::Arc,
    time::{SystemTime, UNIX_EPOCH},
};

use futures_util::future::join_all;
use mesh_cli::{MeshUrl, Protocol};
use mesh_core::{Limits, Result, Secret, mesh::Mesh};

use super::{
    config::{End, Kind, Route},
    forward::MAX_WAITING,
};

/// Routes share one member for each URL and side, so that the sources can drain while the
/// destinations still send.
pub(super) struct Members {
    members: Vec<Member>,
    limits: Limits,
    /// The URLs through which requests or events come in.
    source_keys: Vec<Secret>,
}

struct Member {
    key: Secret,
    side: Side,
    url: MeshUrl,
    mesh: Arc<dyn Mesh>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Side {
    Source,
    Destination,
}

impl Members {
    pub(super) fn new(routes: &[Arc<Route>]) -> Self {
        // Every route can reach its own bounds without taking another's room.
        let calls = routes.iter().filter(|route| matches!(route.kind, Kind::Call { .. }));
        let in_flight: usize = calls.clone().map(|route| usize::from(route.concurrency)).sum();
        let mut limits = Limits::default();
        limits.running_handlers += in_flight + calls.count() * MAX_WAITING;
        limits.pending_calls += in_flight;
        let source_keys = routes.iter().map(|route| route.from.key.clone()).collect();
        Self { members: Vec::new(), limits, source_keys }
    }

    /// The member that receives a route's requests or events, and its `node` option.
    pub(super) async fn source(
        &mut self,
        route: &Route,
    ) -> Result<(Arc<dyn Mesh>, Option<String>)> {
        let member = self.join(&route.from, Side::Source, route.from.url.clone()).await?;
        Ok((member.mesh.clone(), member.url.option("node")))
    }

    /// The member that sends to a route's destination. A URL that fixes the member's name or port
    /// can be joined only once, so if it is also a source, that member sends too. But a source
    /// leaves before the last events have been forwarded, so those are sent under a second name
    /// where possible.
    pub(super) async fn destination(&mut self, route: &Route) -> Result<Arc<dyn Mesh>> {
        let (end, mut url, mut side) = (&route.to, route.to.url.clone(), Side::Destination);
        let is_tcp = url.broker.scheme()? == "tcp";
        match (url.option("node"), &route.kind) {
            _ if !self.source_keys.contains(&end.key) => {}
            (Some(node), Kind::Event(_)) if !is_tcp => {
                if matches!(url.protocol, Protocol::Moleculer | Protocol::Kaa) {
                    url.broker = url.broker.option("node", format_args!("{node}-out"));
                }
            }
            (None, _) if url.option("listen").is_none() => {}
            _ => side = Side::Source,
        }
        Ok(self.join(end, side, url).await?.mesh.clone())
    }

    pub(super) fn on(&self, side: Side) -> Vec<Arc<dyn Mesh>> {
        let members = self.members.iter().filter(|member| member.side == side);
        members.map(|member| member.mesh.clone()).collect()
    }

    pub(super) async fn shutdown(&self, side: Side) {
        join_all(self.on(side).iter().map(|mesh| mesh.shutdown())).await;
    }

    async fn join(&mut self, end: &End, side: Side, mut url: MeshUrl) -> Result<&Member> {
        let fits = |member: &Member| member.key == end.key && member.side == side;
        if let Some(index) = self.members.iter().position(fits) {
            return Ok(&self.members[index]);
        }
        if side == Side::Source
            && url.protocol == Protocol::Moleculer
            && url.option("node").is_none()
        {
            url.broker = url.broker.option("node", node_id());
        }
        let mesh = url.join(self.limits.clone()).await?;
        self.members.push(Member { key: end.key.clone(), side, url, mesh });
        Ok(&self.members[self.members.len() - 1])
    }
}

/// Makes a node id. Ids sort by age, so a copy that starts takes no broadcasts over from one that
/// runs.
fn node_id() -> String {
    let millis = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis();
    format!("mesh-bridge-{millis:012x}-{:08x}", RandomState::new().hash_one(millis) as u32)
}
