//! Choosing one instance among several.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use serde_json::{Map, Value, json};

use super::{CustomStrategy, Instance};
use crate::{Context, Payload};

/// How a caller chooses among the instances of an action or of an event group.
///
/// ```
/// use moleculer_v4::{Node, Strategy};
///
/// let builder = Node::builder("nats://localhost").strategy(Strategy::Latency).prefer_local(false);
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Strategy {
    /// Each instance in turn.
    #[default]
    RoundRobin,
    /// An instance at random.
    Random,
    /// Samples three instances, and takes the first whose CPU load is under 10%, or else the least
    /// loaded.
    CpuUsage,
    /// Samples five instances, and takes the first that answers pings within 10 ms, or else the
    /// quickest.
    Latency,
    /// Always the same instance for the same key.
    Shard(Shard),
    /// A strategy that the program supplies, with [`Strategy::custom`].
    Custom(CustomStrategy),
}

/// Hashes a key to an instance, as Node.js does, so that callers of both kinds agree.
///
/// ```
/// use moleculer_v4::Shard;
///
/// let nodes = ["node-a", "node-b", "node-c"];
/// assert_eq!(nodes[Shard::new("user.name").index("alice", nodes.len())], "node-c");
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shard {
    key: String,
    vnodes: u32,
    ring_size: Option<u32>,
}

impl Shard {
    /// Shards by the field at the dotted path `key` in the params, or by `#key` in `meta`. A call
    /// without that field goes to any instance.
    pub fn new(key: impl Into<String>) -> Self {
        Self { key: key.into(), vnodes: 10, ring_size: None }
    }

    /// The slots that each instance has on the ring. Defaults to 10.
    #[must_use]
    pub fn vnodes(mut self, vnodes: u32) -> Self {
        self.vnodes = vnodes.max(1);
        self
    }

    /// The size of the ring. Defaults to 2³².
    #[must_use]
    pub fn ring_size(mut self, size: u32) -> Self {
        self.ring_size = Some(size).filter(|size| *size > 0);
        self
    }

    /// Which of `nodes` instances, in the order of their node ids, serves the key `value`.
    pub fn index(&self, value: &str, nodes: usize) -> usize {
        let [a, b, c, d, ..] = md5::compute(value).0;
        let ring = self.ring_size.map_or(1 << 32, u128::from);
        let hash = u128::from(u32::from_be_bytes([a, b, c, d])) % ring;
        let nodes = nodes.max(1) as u128;
        // Slot i, counted from 1, ends at floor(i * ring / slots), and slots are dealt in turn.
        let slot = (hash * nodes * u128::from(self.vnodes)).div_ceil(ring);
        (slot.saturating_sub(1) % nodes) as usize
    }

    /// The key of one call, as JavaScript would print it.
    fn value(&self, params: &Payload, meta: impl FnOnce() -> Payload) -> Option<String> {
        let (root, path) = match self.key.strip_prefix('#') {
            Some(path) => (meta().to_tree().ok()?, path),
            None => (params.to_tree().ok()?, self.key.as_str()),
        };
        Some(root.at_path(path))
            .filter(|key| !key.is_nullish())
            .map(|key| key.to_text().into_owned())
    }
}

/// The call or event for which an instance is chosen.
#[derive(Clone, Copy)]
pub(crate) struct RoutingContext<'a> {
    pub(crate) ctx: &'a Context,
    pub(crate) params: &'a Payload,
}

/// What a strategy asks about an instance.
pub(crate) trait Candidate {
    /// The CPU load, in percent.
    fn cpu(&self) -> Option<f64>;
    /// The ping round trip, in milliseconds.
    fn latency(&self) -> Option<f64>;
    fn describe(&self) -> Instance<'_>;
}

impl Strategy {
    /// Chooses an index into `all`, which is sorted by node id and not empty.
    pub(crate) fn choose<C: Candidate>(
        &self,
        all: &[C],
        next_index: &AtomicUsize,
        RoutingContext { ctx, params }: RoutingContext<'_>,
    ) -> usize {
        let any = || fastrand::usize(..all.len());
        match self {
            Self::Latency => lowest(all, 5, C::latency),
            _ if all.len() == 1 => 0,
            Self::RoundRobin => next_index.fetch_add(1, Relaxed) % all.len(),
            Self::Random => any(),
            Self::CpuUsage => lowest(all, 3, C::cpu),
            Self::Shard(shard) => {
                let key = shard.value(params, || ctx.meta());
                key.map_or_else(any, |key| shard.index(&key, all.len()))
            }
            Self::Custom(custom) => custom.choose(ctx, params, all),
        }
    }

    /// The strategy that an action's or a subscription's definition asks its callers to use.
    pub(crate) fn advertised(definition: &Value) -> Option<Self> {
        let options = &definition["strategyOptions"];
        let number = |name: &str| options[name].as_f64().map(|n| n as u32);
        let name = definition["strategy"].as_str()?.to_ascii_lowercase();
        Some(match name.as_str() {
            "roundrobin" => Self::RoundRobin,
            "random" => Self::Random,
            "cpuusage" => Self::CpuUsage,
            "latency" => Self::Latency,
            "shard" => options["shardKey"].as_str().map_or(Self::Random, |key| {
                let shard = Shard::new(key).vnodes(number("vnodes").unwrap_or(10));
                Self::Shard(shard.ring_size(number("ringSize").unwrap_or(0)))
            }),
            _ => return None,
        })
    }

    pub(crate) fn advertise(&self, definition: &mut Map<String, Value>) {
        definition.insert("strategy".into(), self.name().into());
        if let Self::Shard(shard) = self {
            let options =
                json!({"shardKey": shard.key, "vnodes": shard.vnodes, "ringSize": shard.ring_size});
            definition.insert("strategyOptions".into(), options);
        }
    }

    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::RoundRobin => "RoundRobin",
            Self::Random => "Random",
            Self::CpuUsage => "CpuUsage",
            Self::Latency => "Latency",
            Self::Shard(_) => "Shard",
            Self::Custom(_) => CustomStrategy::NAME,
        }
    }
}

/// Samples `samples` adjacent instances from a random start, and takes the first whose figure is
/// under 10, or else the lowest.
fn lowest<C>(all: &[C], samples: usize, figure: impl Fn(&C) -> Option<f64>) -> usize {
    let start = fastrand::usize(..all.len());
    let mut best = (start, f64::INFINITY);
    for index in (start..start + samples.min(all.len())).map(|n| n % all.len()) {
        match figure(&all[index]) {
            Some(figure) if figure < 10.0 => return index,
            Some(figure) if figure < best.1 => best = (index, figure),
            _ => {}
        }
    }
    best.0
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Candidate for (f64, f64) {
        fn cpu(&self) -> Option<f64> {
            Some(self.0)
        }

        fn latency(&self) -> Option<f64> {
            Some(self.1)
        }

        fn describe(&self) -> Instance<'_> {
            Instance { node_id: "", metadata: Default::default(), cpu: self.cpu() }
        }
    }

    #[tokio::test]
    async fn load_and_latency_choose_the_lowest() {
        let (sender, mut contexts) = tokio::sync::mpsc::unbounded_channel();
        let service = crate::Service::new("s")
            .started(move |ctx| std::future::ready(sender.send(ctx).map_err(crate::Error::failed)));
        let _node =
            crate::Node::builder("mem://strategies").service(service).start().await.unwrap();
        let routing =
            RoutingContext { ctx: &contexts.recv().await.unwrap(), params: &Payload::NULL };
        let all = [(90.0, 20.0), (30.0, 80.0), (60.0, 50.0)];
        let choose = |strategy: Strategy| strategy.choose(&all, &AtomicUsize::new(0), routing);
        for _ in 0..20 {
            assert_eq!(choose(Strategy::CpuUsage), 1);
            assert_eq!(choose(Strategy::Latency), 0);
        }
    }

    #[test]
    fn a_shard_key_is_found_and_printed_as_in_javascript() {
        let [params, meta] =
            [json!({"a": [{"b": 42.0}]}), json!({"t": "x"})].map(|v| Payload::new(&v).unwrap());
        let value = |key| Shard::new(key).value(&params, || meta.clone());
        assert_eq!(value("a[0].b").as_deref(), Some("42"));
        assert_eq!(value("#t").as_deref(), Some("x"));
        assert_eq!(value("t"), None);
    }

    #[test]
    fn a_strategy_is_read_as_it_was_advertised() {
        let shard = Strategy::Shard(Shard::new("#id").vnodes(3).ring_size(100));
        for strategy in [Strategy::CpuUsage, shard] {
            let mut definition = Map::new();
            strategy.advertise(&mut definition);
            assert_eq!(Strategy::advertised(&definition.into()), Some(strategy));
        }
    }
}
