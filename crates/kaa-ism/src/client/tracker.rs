//! Tracking the messages that share one reply subject. The state machine is given the time.
//!
//! All of a replica's requests for one type of response share a reply subject, which causes two
//! ambiguities. A response is known only by its key, so a key must not be in use or recently
//! abandoned. And NATS's "no responders" notice does not say which message it is about, so it can
//! be attributed only when there are as many notices as unanswered messages.

use std::{collections::VecDeque, hash::BuildHasher, sync::Arc, time::Duration};

use foldhash::HashMap;
use tokio::time::Instant;

/// For how long the response to an abandoned call may still come.
const QUARANTINE: Duration = Duration::from_secs(600);

/// For how long after a message its notice may still come. The default keepalive closes a stalled
/// connection before this time, so none comes later.
const NOTICE_DELAY: Duration = Duration::from_secs(30);

/// What a response is matched by.
pub(super) type Key = Arc<[u8]>;

/// What a message needs of the shared subject.
#[derive(Clone, Copy, Default)]
pub(super) struct ClaimOptions {
    /// The key was generated for this message, so no earlier message had it.
    pub(super) key_is_new: bool,
    /// The message must be the only one on the subject, so that a notice about it is recognised.
    pub(super) exclusive: bool,
}

/// How a message's claim ends.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Outcome {
    /// It was answered, refused or never sent: nothing more will come.
    Settled,
    /// It was answered, and more answers may come.
    MoreMayCome,
    /// An answer or a notice may still come.
    Abandoned,
}

pub(super) struct SharedSubjectTracker {
    /// Unanswered messages that somebody waits for, with the serial number of each claim.
    open: HashMap<Key, u64>,
    /// Unanswered messages that nobody waits for, and when the last was added.
    unawaited: (usize, Instant),
    /// The number of notices that have not been attributed to a message.
    notices: usize,
    /// When each key's quarantine ends, by the key's hash, and the times at which to check them.
    quarantine: (HashMap<u64, Instant>, VecDeque<(Instant, u64)>),
    /// Until this time the quarantine is incomplete, because it had no room for some keys.
    incomplete_until: Instant,
    limit: usize,
}

impl SharedSubjectTracker {
    pub(super) fn new(limit: usize, now: Instant) -> Self {
        Self {
            open: HashMap::default(),
            unawaited: (0, now),
            notices: 0,
            quarantine: Default::default(),
            incomplete_until: now,
            limit,
        }
    }

    /// Lets a message use the shared subject if that is safe, and returns whether it may.
    pub(super) fn claim(
        &mut self,
        key: &Key,
        serial: u64,
        options: ClaimOptions,
        now: Instant,
    ) -> bool {
        self.forget(now);
        let crowded = options.exclusive && self.open.len() + self.unawaited.0 > 0;
        // While a notice is unattributed, later notices are ambiguous too. Their calls would time
        // out and count as unanswered in turn, without end. So new messages use private subjects.
        if crowded || self.has_notices() || (!options.key_is_new && self.is_in_doubt(key, now)) {
            return false;
        }
        self.open.insert(key.clone(), serial);
        true
    }

    /// Ends a claim. Returns the messages that are now known to have had no subscriber.
    pub(super) fn release(
        &mut self,
        key: &Key,
        serial: u64,
        outcome: Outcome,
        now: Instant,
    ) -> Vec<Key> {
        match self.open.remove_entry(key) {
            Some((_, own)) if own == serial => {}
            // A notice has already failed it, and the key may have been claimed again since.
            other => {
                self.open.extend(other);
                return Vec::new();
            }
        }
        if outcome != Outcome::Settled {
            self.quarantine(key, now);
        }
        if outcome == Outcome::Abandoned {
            self.add_unawaited(now);
        }
        self.attribute_notices()
    }

    /// Counts a message that names the shared subject and that nobody waits for.
    pub(super) fn add_unawaited(&mut self, now: Instant) {
        self.forget(now);
        self.unawaited = (self.unawaited.0 + 1, now);
    }

    /// Keeps later calls with `key` off the shared subject, since an answer to a one-way message
    /// may come with that key. Returns whether a call with it is open already.
    pub(super) fn withhold(&mut self, key: &Key, now: Instant) -> bool {
        self.forget(now);
        self.quarantine(key, now);
        self.open.contains_key(key)
    }

    /// Counts a notice. Returns the messages that are now known to have had no subscriber.
    pub(super) fn notice(&mut self, now: Instant) -> Vec<Key> {
        self.forget(now);
        self.notices += 1;
        self.attribute_notices()
    }

    /// Returns whether a notice has come that could be about any open message.
    pub(super) fn has_notices(&self) -> bool {
        self.notices > 0
    }

    fn attribute_notices(&mut self) -> Vec<Key> {
        let unanswered = self.open.len() + self.unawaited.0;
        if self.notices == 0 || self.notices < unanswered {
            return Vec::new();
        }
        // With more notices than messages, the count cannot be trusted.
        if std::mem::take(&mut self.notices) > unanswered {
            return Vec::new();
        }
        self.unawaited.0 = 0;
        std::mem::take(&mut self.open).into_keys().collect()
    }

    fn is_in_doubt(&self, key: &Key, now: Instant) -> bool {
        let abandoned = &self.quarantine.0;
        self.open.contains_key(key)
            || now < self.incomplete_until
            || (!abandoned.is_empty() && abandoned.contains_key(&abandoned.hasher().hash_one(key)))
    }

    fn quarantine(&mut self, key: &Key, now: Instant) {
        let (hashes, order) = &mut self.quarantine;
        let hash = hashes.hasher().hash_one(key);
        if let Some(until) = hashes.get_mut(&hash) {
            *until = now + QUARANTINE;
        } else if hashes.len() >= self.limit {
            self.incomplete_until = now + QUARANTINE;
        } else {
            hashes.insert(hash, now + QUARANTINE);
            order.push_back((now + QUARANTINE, hash));
        }
    }

    fn forget(&mut self, now: Instant) {
        let (hashes, order) = &mut self.quarantine;
        while let Some((_, hash)) = order.pop_front_if(|(until, _)| *until <= now) {
            match hashes.get(&hash) {
                Some(&renewed) if renewed > now => order.push_back((renewed, hash)),
                _ => drop(hashes.remove(&hash)),
            }
        }
        if self.unawaited.0 > 0 && now > self.unawaited.1 + NOTICE_DELAY {
            // Any of the notices may have been theirs.
            self.notices = self.notices.saturating_sub(std::mem::take(&mut self.unawaited.0));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SHARED: ClaimOptions = ClaimOptions { key_is_new: false, exclusive: false };

    fn tracker(open: &[u8]) -> (SharedSubjectTracker, Instant) {
        let now = Instant::now();
        let mut tracker = SharedSubjectTracker::new(2, now);
        assert!(open.iter().all(|&n| tracker.claim(&key(n), n.into(), SHARED, now)));
        (tracker, now)
    }

    fn key(n: u8) -> Key {
        [n].into()
    }

    #[test]
    fn a_notice_is_blamed_once_the_others_are_answered() {
        let (mut tracker, now) = tracker(&[1, 2]);
        assert_eq!(tracker.notice(now), []);
        assert_eq!(tracker.release(&key(1), 1, Outcome::Settled, now), [key(2)]);
    }

    #[test]
    fn as_many_notices_as_messages_refuse_them_all() {
        let (mut tracker, now) = tracker(&[1, 2]);
        tracker.notice(now);
        assert_eq!(tracker.notice(now).len(), 2);
    }

    #[test]
    fn the_notice_of_an_abandoned_call_is_not_blamed_on_the_next() {
        let (mut tracker, now) = tracker(&[1, 2]);
        tracker.release(&key(1), 1, Outcome::Abandoned, now);
        assert_eq!(tracker.notice(now), []);
        let later = now + NOTICE_DELAY * 2;
        assert!(tracker.claim(&key(3), 3, SHARED, later));
        assert_eq!(tracker.release(&key(3), 3, Outcome::Settled, later), []);
        assert_eq!(tracker.notice(later), [key(2)]);
    }

    #[test]
    fn a_key_is_withheld_while_in_use_or_lately_abandoned() {
        let (mut tracker, now) = tracker(&[1]);
        assert!(!tracker.claim(&key(1), 7, SHARED, now));
        tracker.release(&key(1), 1, Outcome::Abandoned, now);
        assert!(!tracker.claim(&key(1), 8, SHARED, now));
        assert!(tracker.claim(&key(1), 9, SHARED, now + QUARANTINE));
    }

    #[test]
    fn a_further_message_renews_the_quarantine() {
        let (mut tracker, now) = tracker(&[]);
        tracker.withhold(&key(1), now);
        tracker.withhold(&key(1), now + QUARANTINE / 2);
        assert!(!tracker.claim(&key(1), 1, SHARED, now + QUARANTINE));
        assert!(tracker.claim(&key(1), 2, SHARED, now + QUARANTINE * 2));
    }

    #[test]
    fn a_full_quarantine_trusts_only_fresh_keys() {
        let (mut tracker, now) = tracker(&[1, 2, 3]);
        for n in 1..=3 {
            tracker.release(&key(n), n.into(), Outcome::Abandoned, now);
        }
        assert!(!tracker.claim(&key(3), 8, SHARED, now));
        assert!(tracker.claim(&key(4), 9, ClaimOptions { key_is_new: true, ..SHARED }, now));
    }
}
