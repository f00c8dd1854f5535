//! Holding events back after a broker restart, until their listeners have reconnected too.
//!
//! The registry still lists those nodes, but a broker without queues discards what is published
//! before they have subscribed again. A node that answers a ping has done that.

use std::{collections::HashSet, time::Duration};

use futures_util::future::join_all;
use mesh_core::{Deadline, transport::LinkState};
use parking_lot::Mutex;

use crate::Node;

/// Node.js redials a lost broker every 5 seconds at the longest.
const RECONNECT_TIMEOUT: Duration = Duration::from_secs(7);

const PING_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Debug, Default)]
pub(super) struct Rejoin(Mutex<Option<Connection>>);

/// Which nodes have answered since the latest reconnection.
#[derive(Debug)]
struct Connection {
    link: LinkState,
    /// When a node that has not answered is no longer waited for.
    deadline: Deadline,
    answered: HashSet<String>,
}

impl Rejoin {
    /// Returns once each of the nodes that `listeners` names has answered on the present link.
    pub(super) async fn wait(&self, node: &Node, listeners: impl Fn() -> Vec<String>) {
        loop {
            let link = node.core.transit.link();
            let missing: Vec<String> = match (link, &mut *self.0.lock()) {
                (LinkState::Up(1..), known) => {
                    known.take_if(|known| known.link != link);
                    let known = known.get_or_insert_with(|| Connection {
                        link,
                        deadline: Deadline::after(RECONNECT_TIMEOUT),
                        answered: HashSet::from([node.id().to_owned()]),
                    });
                    if known.deadline.remaining().is_zero() {
                        return;
                    }
                    listeners().into_iter().filter(|id| !known.answered.contains(id)).collect()
                }
                _ => return,
            };
            if missing.is_empty() {
                return;
            }
            join_all(missing.iter().map(|id| self.ping(node, link, id))).await;
        }
    }

    async fn ping(&self, node: &Node, link: LinkState, id: &str) {
        let next = Deadline::after(PING_INTERVAL);
        if node.ping(id, PING_INTERVAL).await.is_err() {
            return tokio::time::sleep_until(next.instant()).await;
        }
        if let Some(known) = self.0.lock().as_mut().filter(|known| known.link == link) {
            known.answered.insert(id.to_owned());
        }
    }
}
