//! Validating the subjects of incoming messages, with a cache of the latest.

use bytes::Bytes;
use mesh_core::{Result, transport::pubsub::Subject};

/// The subject that came last. The next is usually the same, and then needs no check or copy.
#[derive(Default)]
pub(crate) struct SubjectCache(Option<Subject>);

impl SubjectCache {
    #[inline]
    pub(crate) fn subject(&mut self, name: &[u8]) -> Result<Subject> {
        if let Some(same) = self.0.as_ref().filter(|last| last.as_bytes() == name) {
            return Ok(same.clone());
        }
        let subject = Subject::from_bytes(Bytes::copy_from_slice(name))?;
        Ok(self.0.insert(subject).clone())
    }
}
