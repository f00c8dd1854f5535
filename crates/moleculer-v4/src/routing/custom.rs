//! Strategies that a program supplies itself.

use std::{
    fmt,
    panic::{AssertUnwindSafe, RefUnwindSafe, UnwindSafe, catch_unwind},
    sync::Arc,
};

use serde_json::Value;

use super::{Candidate, Strategy};
use crate::{Context, Payload};

type Choose = dyn Fn(&Context, &Payload, &[Instance<'_>]) -> usize + Send + Sync;

/// The strategy that [`Strategy::custom`] creates. Two are equal only if one is a clone of the
/// other.
///
/// That method has an example.
#[derive(Clone)]
pub struct CustomStrategy(Arc<Choose>);

/// One of the nodes among which a [custom strategy](Strategy::custom) chooses. That method has
/// an example.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Instance<'a> {
    /// The node's id.
    pub node_id: &'a str,
    /// The `metadata` that the node announced.
    pub metadata: Arc<Value>,
    /// The CPU load in its latest heartbeat, in percent.
    pub cpu: Option<f64>,
}

impl Strategy {
    /// A strategy of your own, for [`NodeBuilder::strategy`](crate::NodeBuilder::strategy).
    ///
    /// `choose` gets the call or event, its params, and two or more instances in the order of their
    /// node ids. It returns an index, which wraps around. It runs while the registry is locked, so
    /// it must be quick and must not use the node. If it panics, the first instance is chosen.
    ///
    /// ```
    /// use moleculer_v4::{Node, Strategy};
    ///
    /// let nearby = Strategy::custom(|_ctx, _params, instances| {
    ///     instances.iter().position(|one| one.metadata["zone"] == "eu").unwrap_or(0)
    /// });
    /// let builder = Node::builder("nats://localhost").strategy(nearby);
    /// ```
    pub fn custom(
        choose: impl Fn(&Context, &Payload, &[Instance<'_>]) -> usize + Send + Sync + 'static,
    ) -> Self {
        Self::Custom(CustomStrategy(Arc::new(choose)))
    }
}

impl CustomStrategy {
    /// What `$node.options` calls it.
    pub(crate) const NAME: &str = "(custom)";

    pub(super) fn choose(&self, ctx: &Context, params: &Payload, all: &[impl Candidate]) -> usize {
        let instances: Vec<_> = all.iter().map(Candidate::describe).collect();
        catch_unwind(AssertUnwindSafe(|| (self.0)(ctx, params, &instances))).unwrap_or(0)
            % all.len()
    }
}

impl PartialEq for CustomStrategy {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for CustomStrategy {}

// Its function is only called with panics caught. `Strategy` needs these.
impl UnwindSafe for CustomStrategy {}
impl RefUnwindSafe for CustomStrategy {}

impl fmt::Debug for CustomStrategy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("CustomStrategy")
    }
}
