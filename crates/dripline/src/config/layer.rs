//! One source of settings, converted to the current layout.

use std::path::Path;

use serde_json::{Map, Value};

use super::{origin::Origins, tree};
use crate::Result;

/// The section that holds the settings of the mesh.
pub(super) const MESH: &str = "dripline_mesh";

/// The keys of version 4's section `dripline` that are at the top level now.
const MOVED_TO_TOP: [&str; 5] = [
    "auth_file",
    "heartbeat_interval_s",
    "listen_timeout_ms",
    "loop_timeout_ms",
    "message_wait_ms",
];

/// Settings, with the place where each was written.
#[derive(Clone, Default)]
pub(super) struct Layer {
    pub(super) keys: Map<String, Value>,
    pub(super) origins: Origins,
}

impl Layer {
    pub(super) fn read(path: &Path, encoding: Option<&str>) -> Result<Self> {
        Ok(Self { keys: tree::read_map(path, encoding)?, origins: Origins::of_file(path) })
    }

    pub(super) fn merge(&mut self, over: Self) {
        self.origins.merge(over.origins, &over.keys);
        tree::merge(&mut self.keys, over.keys);
    }

    /// These settings as the section `key`.
    pub(super) fn under(self, key: &str) -> Self {
        let mut outer = Self::default();
        outer.insert(key, self.keys.into(), self.origins);
        outer
    }

    /// Rewrites the layout of dripline-python 4. It nests a service under `runtime-config`, calls
    /// the mesh's section `dripline`, and spells the keys in that section with hyphens.
    pub(super) fn upgraded(mut self) -> Self {
        if let Some(service) = self.take_section("runtime-config") {
            self.merge(service);
        }
        let Some(mut old) = self.take_section("dripline") else {
            return self;
        };
        let (mut top, mut mesh) = (Self::default(), Self::default());
        for (key, value) in old.keys {
            let new_key = key.replace('-', "_");
            let place = if MOVED_TO_TOP.contains(&new_key.as_str()) { &mut top } else { &mut mesh };
            place.insert(&new_key, value, old.origins.children.remove(&key).unwrap_or_default());
        }
        top.merge(mesh.under(MESH));
        top.merge(self);
        top
    }

    fn insert(&mut self, key: &str, value: Value, origins: Origins) {
        self.keys.insert(key.into(), value);
        self.origins.children.insert(key.into(), origins);
    }

    fn take_section(&mut self, key: &str) -> Option<Self> {
        let keys = match self.keys.get_mut(key)? {
            Value::Object(keys) => std::mem::take(keys),
            Value::Null => Map::new(),
            _ => return None,
        };
        self.keys.remove(key);
        Some(Self { keys, origins: self.origins.children.remove(key).unwrap_or_default() })
    }
}
