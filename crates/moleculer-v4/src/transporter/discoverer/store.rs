//! The discoverer's keys in Redis, named and filled as Node.js does it.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use bytes::Bytes;
use mesh_brokers::commands::{Command, Redis, Reply, escape_glob};
use mesh_core::Result;

/// How long an INFO key outlives its node's last beat.
const INFO_EXPIRY: Duration = Duration::from_secs(30 * 60);

/// How many values are asked for in one command.
const READ_BATCH: usize = 256;

#[derive(Debug)]
pub(super) struct Store {
    pub(super) redis: Arc<dyn Redis>,
    prefix: String,
}

/// The BEAT keys of one node. After a crash and a restart it has two for a while.
#[derive(Debug, Default)]
pub(super) struct Beats {
    /// The keys in order. They name an instance and a `seq`, so they change when the INFO does.
    pub(super) keys: Vec<Bytes>,
    pub(super) value: Bytes,
}

impl Store {
    /// `prefix` is that of the transporter's topics, such as `MOL-dev`.
    pub(super) fn new(redis: Arc<dyn Redis>, prefix: &str) -> Self {
        Self { redis, prefix: format!("{prefix}-DSCVR") }
    }

    pub(super) fn beat_key(&self, node: &str, instance: &str, seq: u32) -> String {
        let instance = &instance[..instance.floor_char_boundary(8)];
        format!("{}-BEAT:{node}|{instance}|{seq}", self.prefix)
    }

    pub(super) async fn write_info(&self, node: &str, info: &[u8]) -> Result<()> {
        let set = Command::new("SETEX").arg(self.info_key(node)).number(INFO_EXPIRY.as_secs());
        self.redis.run(set.arg(info)).await.map(drop)
    }

    /// Postpones the expiry of a node's INFO. Returns false if Redis no longer has it.
    pub(super) async fn renew_info(&self, node: &str) -> Result<bool> {
        let expire = Command::new("EXPIRE").arg(self.info_key(node)).number(INFO_EXPIRY.as_secs());
        Ok(self.redis.run(expire).await? == Reply::Integer(1))
    }

    pub(super) async fn read_info(&self, node: &str) -> Result<Option<Bytes>> {
        Ok(self.redis.run(Command::new("GET").arg(self.info_key(node))).await?.into_bytes())
    }

    /// Writes a BEAT key and deletes the `stale` ones in one step, so that no scan finds none.
    pub(super) async fn write_beat(
        &self,
        key: &str,
        value: &[u8],
        expiry: Duration,
        stale: &[String],
    ) -> Result<()> {
        let seconds = (expiry.as_secs_f64().ceil() as u64).clamp(1, u32::MAX.into());
        let set = Command::new("SETEX").arg(key).number(seconds).arg(value);
        let deletions = stale.iter().map(|key| Command::new("DEL").arg(key));
        self.redis.transaction(deletions.chain([set]).collect()).await.map(drop)
    }

    pub(super) async fn remove(&self, node: &str, beat_keys: &[String]) -> Result<()> {
        let delete = Command::new("DEL").arg(self.info_key(node));
        self.redis.run(beat_keys.iter().fold(delete, Command::arg)).await.map(drop)
    }

    /// The nodes that have a BEAT key. Fails if there are more than `max_keys` keys.
    pub(super) async fn read_beats(&self, max_keys: usize) -> Result<BTreeMap<String, Beats>> {
        let start = format!("{}-BEAT:", self.prefix);
        let keys = self.redis.scan(&format!("{}*", escape_glob(&start)), max_keys).await?;
        let mut nodes = BTreeMap::<String, Beats>::new();
        for keys in keys.chunks(READ_BATCH) {
            let values =
                self.redis.run(keys.iter().fold(Command::new("MGET"), Command::arg)).await?;
            for (key, value) in keys.iter().zip(values.into_list()) {
                if let Some(node) = node_of(&start, key) {
                    let beats = nodes.entry(node.to_owned()).or_default();
                    beats.keys.push(key.clone());
                    beats.value = value.into_bytes().unwrap_or_default();
                }
            }
        }
        Ok(nodes)
    }

    fn info_key(&self, node: &str) -> String {
        format!("{}-INFO:{node}", self.prefix)
    }
}

/// The node id in a key that ends with `<node>|<instance>|<seq>`.
fn node_of<'a>(start: &str, key: &'a [u8]) -> Option<&'a str> {
    str::from_utf8(key).ok()?.strip_prefix(start)?.rsplitn(3, '|').nth(2)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_node_id_may_hold_the_separator() {
        assert_eq!(super::node_of("B:", b"B:a|b|01234567|2"), Some("a|b"));
        assert_eq!(super::node_of("B:", b"B:a|2"), None);
    }
}
