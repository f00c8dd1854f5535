//! Correlation ids as envelope ids.

use std::collections::HashSet;

use parking_lot::Mutex;
use uuid::Uuid;

/// Between this many and twice as many of the latest correlation ids are remembered.
const MAX_REMEMBERED: usize = 65_536;

/// The correlation ids that have been used as envelope ids. A response is matched by its id alone,
/// and may come late or twice. So only the first call with a given correlation id may use it, even
/// after that call has ended.
#[derive(Debug, Default)]
pub(super) struct Ids(Mutex<[HashSet<Uuid>; 2]>);

impl Ids {
    pub(super) fn choose(&self, correlation_id: Option<&str>) -> Uuid {
        let wanted = correlation_id.and_then(|id| Uuid::try_parse(id).ok());
        (wanted.filter(|id| self.claim(*id))).unwrap_or_else(Uuid::new_v4)
    }

    fn claim(&self, id: Uuid) -> bool {
        let [newer, older] = &mut *self.0.lock();
        if newer.len() >= MAX_REMEMBERED {
            std::mem::swap(newer, older);
            newer.clear();
        }
        newer.insert(id) && !older.contains(&id)
    }
}
