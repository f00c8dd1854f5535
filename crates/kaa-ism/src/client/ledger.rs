//! Who is using one reply subject. A state machine that is told the time.
//!
//! All of a replica's requests for one type of response share a reply subject, which leaves two
//! things open. A response is known only by its key, so a key must not be in use, nor have been
//! given up on lately. And NATS's notice that a message had no subscriber does not say which
//! message, so it can be blamed only when there are as many notices as unanswered messages.

use std::{
    collections::{HashSet, VecDeque},
    hash::BuildHasher,
    sync::Arc,
    time::Duration,
};

use foldhash::HashMap;
use tokio::time::Instant;

/// How long the response to an abandoned call is reckoned with.
const QUARANTINE: Duration = Duration::from_secs(600);

/// How long a notice is reckoned with. A silent link is given up sooner.
const NOTICE_DELAY: Duration = Duration::from_secs(30);

/// What a response is matched by.
pub(super) type Key = Arc<[u8]>;

/// What a message needs of the shared subject.
#[derive(Clone, Copy, Default)]
pub(super) struct Need {
    /// Its key was made up for it, so no earlier message had it.
    pub(super) fresh: bool,
    /// A notice about it must be recognised.
    pub(super) alone: bool,
}

/// How a message's claim ends.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Outcome {
    /// It was answered, refused or never sent: nothing more will come.
    Settled,
    /// It was answered, and more answers may come.
    Heard,
    /// An answer or a notice may still come.
    Abandoned,
}

pub(super) struct Ledger {
    /// Unanswered messages that somebody waits for, with the serial number of each claim.
    open: HashMap<Key, u64>,
    /// Unanswered messages that nobody waits for, and when the last was added.
    strays: (usize, Instant),
    /// Notices that have not been blamed on anything.
    notices: usize,
    /// The hashes of abandoned keys, and the order in which they lapse.
    quarantine: (HashSet<u64>, VecDeque<(Instant, u64)>),
    /// Until when the quarantine lacks keys for which it had no room.
    incomplete_until: Instant,
    limit: usize,
}

impl Ledger {
    pub(super) fn new(limit: usize, now: Instant) -> Self {
        Self {
            open: HashMap::default(),
            strays: (0, now),
            notices: 0,
            quarantine: Default::default(),
            incomplete_until: now,
            limit,
        }
    }

    /// Lets a message use the shared subject, if that is safe.
    pub(super) fn claim(&mut self, key: &Key, serial: u64, need: Need, now: Instant) -> bool {
        self.forget(now);
        let crowded = need.alone && self.open.len() + self.strays.0 > 0;
        if crowded || (!need.fresh && self.is_in_doubt(key, now)) {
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
            // It was refused, and the key may have been claimed again since.
            other => {
                self.open.extend(other);
                return Vec::new();
            }
        }
        if outcome != Outcome::Settled {
            self.quarantine(key, now);
        }
        if outcome == Outcome::Abandoned {
            self.stray(now);
        }
        self.verdict()
    }

    /// Counts a message that names the shared subject and that nobody waits for.
    pub(super) fn stray(&mut self, now: Instant) {
        self.forget(now);
        self.strays = (self.strays.0 + 1, now);
    }

    /// Counts a notice. Returns the messages that are now known to have had no subscriber.
    pub(super) fn notice(&mut self, now: Instant) -> Vec<Key> {
        self.forget(now);
        self.notices += 1;
        self.verdict()
    }

    /// Whether a notice has come that could be about any open message.
    pub(super) fn has_notices(&self) -> bool {
        self.notices > 0
    }

    fn verdict(&mut self) -> Vec<Key> {
        let unanswered = self.open.len() + self.strays.0;
        if self.notices == 0 || self.notices < unanswered {
            return Vec::new();
        }
        // More notices than messages: the count is not to be trusted.
        if std::mem::take(&mut self.notices) > unanswered {
            return Vec::new();
        }
        self.strays.0 = 0;
        std::mem::take(&mut self.open).into_keys().collect()
    }

    fn is_in_doubt(&self, key: &Key, now: Instant) -> bool {
        let abandoned = &self.quarantine.0;
        self.open.contains_key(key)
            || now < self.incomplete_until
            || (!abandoned.is_empty() && abandoned.contains(&abandoned.hasher().hash_one(key)))
    }

    fn quarantine(&mut self, key: &Key, now: Instant) {
        let (hashes, order) = &mut self.quarantine;
        let hash = hashes.hasher().hash_one(key);
        if hashes.len() >= self.limit {
            self.incomplete_until = now + QUARANTINE;
        } else if hashes.insert(hash) {
            order.push_back((now + QUARANTINE, hash));
        }
    }

    fn forget(&mut self, now: Instant) {
        let (hashes, order) = &mut self.quarantine;
        while let Some((_, hash)) = order.pop_front_if(|(until, _)| *until <= now) {
            hashes.remove(&hash);
        }
        if self.strays.0 > 0 && now > self.strays.1 + NOTICE_DELAY {
            // Any of the notices may have been theirs.
            self.notices = self.notices.saturating_sub(std::mem::take(&mut self.strays.0));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SHARED: Need = Need { fresh: false, alone: false };

    fn ledger(open: &[u8]) -> (Ledger, Instant) {
        let now = Instant::now();
        let mut ledger = Ledger::new(2, now);
        assert!(open.iter().all(|&n| ledger.claim(&key(n), n.into(), SHARED, now)));
        (ledger, now)
    }

    fn key(n: u8) -> Key {
        [n].into()
    }

    #[test]
    fn a_notice_is_blamed_once_the_others_are_answered() {
        let (mut ledger, now) = ledger(&[1, 2]);
        assert_eq!(ledger.notice(now), []);
        assert_eq!(ledger.release(&key(1), 1, Outcome::Settled, now), [key(2)]);
    }

    #[test]
    fn as_many_notices_as_messages_refuse_them_all() {
        let (mut ledger, now) = ledger(&[1, 2]);
        ledger.notice(now);
        assert_eq!(ledger.notice(now).len(), 2);
    }

    #[test]
    fn the_notice_of_an_abandoned_call_is_not_blamed_on_the_next() {
        let (mut ledger, now) = ledger(&[1, 2]);
        ledger.release(&key(1), 1, Outcome::Abandoned, now);
        assert_eq!(ledger.notice(now), []);
        let later = now + NOTICE_DELAY * 2;
        assert!(ledger.claim(&key(3), 3, SHARED, later));
        assert_eq!(ledger.release(&key(3), 3, Outcome::Settled, later), []);
        assert_eq!(ledger.notice(later), [key(2)]);
    }

    #[test]
    fn a_key_is_withheld_while_in_use_or_lately_abandoned() {
        let (mut ledger, now) = ledger(&[1]);
        assert!(!ledger.claim(&key(1), 7, SHARED, now));
        ledger.release(&key(1), 1, Outcome::Abandoned, now);
        assert!(!ledger.claim(&key(1), 8, SHARED, now));
        assert!(ledger.claim(&key(1), 9, SHARED, now + QUARANTINE));
    }

    #[test]
    fn a_full_quarantine_trusts_only_fresh_keys() {
        let (mut ledger, now) = ledger(&[1, 2, 3]);
        for n in 1..=3 {
            ledger.release(&key(n), n.into(), Outcome::Abandoned, now);
        }
        assert!(!ledger.claim(&key(3), 8, SHARED, now));
        assert!(ledger.claim(&key(4), 9, Need { fresh: true, ..SHARED }, now));
    }
}
