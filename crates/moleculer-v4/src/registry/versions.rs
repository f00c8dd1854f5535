//! Tracking which versions of the protocol a cluster uses, for a node whose protocol is `Auto`.
//!
//! Such a node reads both versions and answers each packet in the version that it came in. It
//! broadcasts only in the versions that some other node needs, since Node.js logs each packet that
//! it cannot read.

use std::sync::{
    OnceLock,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use tokio::time::Instant;

use super::Registry;
use crate::wire::Version;

/// The versions in which this node broadcasts.
#[derive(Debug)]
pub(crate) struct VersionsInUse {
    v4: AtomicBool,
    v5: AtomicBool,
    /// When it probed for nodes of protocol 5, which it does only once.
    pub(crate) probed: OnceLock<Instant>,
}

impl Default for VersionsInUse {
    fn default() -> Self {
        Self { v4: true.into(), v5: false.into(), probed: OnceLock::new() }
    }
}

impl VersionsInUse {
    /// The versions in use, lowest first.
    pub(crate) fn list(&self) -> &'static [Version] {
        match (self.v4.load(Relaxed), self.v5.load(Relaxed)) {
            (true, true) => &[Version::V4, Version::V5],
            (false, true) => &[Version::V5],
            (_, false) => &[Version::V4],
        }
    }

    /// Records that a node needs `version`. Returns true if that version was not in use.
    pub(crate) fn add_version(&self, version: Version) -> bool {
        let flag = if version == Version::V4 { &self.v4 } else { &self.v5 };
        !flag.swap(true, Relaxed)
    }

    /// Drops a version that no online node needs, provided that some node needs the other.
    pub(crate) fn drop_unused(&self, registry: &Registry) {
        let needed =
            |version| registry.others().any(|known| known.peer.only_version() == Some(version));
        let (v4, v5) = (needed(Version::V4), needed(Version::V5));
        if v4 || v5 {
            self.v4.fetch_and(v4, Relaxed);
            self.v5.fetch_and(v5, Relaxed);
        }
    }
}
