//! Choosing the one copy of a bridge that passes a Moleculer broadcast on.
//!
//! A broadcast reaches every copy. Each announces itself by listening to an event that is named
//! after the route and never sent, and leaves broadcasts to a live copy with a lower node id.

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures_util::stream::BoxStream;
use mesh_core::{
    Result,
    mesh::{Event, Mesh},
};
use tokio::time::Instant;

const PING_TIMEOUT: Duration = Duration::from_secs(1);

/// How long a copy that has not answered is taken to be dead, before it is asked again.
const RETRY_INTERVAL: Duration = Duration::from_secs(5);

pub(super) struct Copies {
    source: Arc<dyn Mesh>,
    own_id: String,
    /// The name of the event, and of its group.
    marker: String,
    /// When each other copy was last pinged, and whether it answered.
    pinged: HashMap<String, (Instant, bool)>,
    _subscription: BoxStream<'static, Event>,
}

impl Copies {
    /// Announces this copy. Call it once the copy listens to the route's events.
    pub(super) async fn join(source: Arc<dyn Mesh>, own_id: String, route: &str) -> Result<Self> {
        let marker = format!("mesh-bridge-copy-{route}");
        let _subscription = source.listen(&marker, &marker).await?;
        Ok(Self { source, own_id, marker, pinged: HashMap::new(), _subscription })
    }

    /// Whether a copy with a lower id was still listening after `arrived`. In doubt it returns
    /// false, since a broadcast is better repeated than lost.
    pub(super) async fn another_forwards(&mut self, arrived: Instant) -> bool {
        let earlier = self.earlier();
        self.pinged.retain(|id, _| earlier.contains(id));
        for id in earlier {
            let is_alive = match self.pinged.get(&id) {
                Some(&(at, true)) if at >= arrived => true,
                Some(&(at, false)) if at.elapsed() < RETRY_INTERVAL => false,
                _ => {
                    let at = Instant::now();
                    let answered = self.source.ping(&id, PING_TIMEOUT).await.is_ok();
                    self.pinged.insert(id.clone(), (at, answered));
                    answered
                }
            };
            // A copy that is stopping still answers, but has withdrawn before that.
            if is_alive && self.earlier().contains(&id) {
                return true;
            }
        }
        false
    }

    fn earlier(&self) -> Vec<String> {
        let mut ids = self.source.listeners(&self.marker, Some(&self.marker)).unwrap_or_default();
        ids.retain(|id| *id < self.own_id);
        ids
    }
}
