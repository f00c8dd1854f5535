//! How many requests each service sent and was sent in the last minute.

use std::{collections::BTreeMap, time::Instant};

use parking_lot::Mutex;

const WINDOW_SECONDS: u64 = 60;

/// Callers choose their own names, so further ones are counted together as `OTHERS`.
const MOST_SERVICES: usize = 1000;
const OTHERS: &str = "(others)";

pub(crate) struct Traffic {
    start: Instant,
    table: Mutex<Table>,
}

/// One service's requests in the last minute.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Counts {
    pub(crate) incoming: u64,
    pub(crate) outgoing: u64,
}

#[derive(Default)]
struct Table {
    /// A ring of seconds for each service, each with the time that it stands for.
    services: BTreeMap<String, Vec<(u64, Counts)>>,
    swept: u64,
}

impl Traffic {
    pub(crate) fn incoming(&self, caller: &str) {
        self.table.lock().current(caller, self.now()).incoming += 1;
    }

    pub(crate) fn outgoing(&self, service: &str) {
        self.table.lock().current(service, self.now()).outgoing += 1;
    }

    pub(crate) fn last_minute(&self) -> BTreeMap<String, Counts> {
        self.table.lock().last_minute(self.now())
    }

    fn now(&self) -> u64 {
        self.start.elapsed().as_secs()
    }
}

impl Default for Traffic {
    fn default() -> Self {
        Self { start: Instant::now(), table: Mutex::default() }
    }
}

impl Table {
    fn current(&mut self, service: &str, now: u64) -> &mut Counts {
        let mut service = &service[..service.floor_char_boundary(255)];
        if self.services.len() >= MOST_SERVICES && !self.services.contains_key(service) {
            if std::mem::replace(&mut self.swept, now) != now {
                self.services.retain(|_, ring| total(ring, now) != Counts::default());
            }
            if self.services.len() >= MOST_SERVICES {
                service = OTHERS;
            }
        }
        let ring = self.services.entry(service.to_owned());
        let ring = ring.or_insert_with(|| vec![Default::default(); WINDOW_SECONDS as usize]);
        let second = &mut ring[(now % WINDOW_SECONDS) as usize];
        if second.0 != now {
            *second = (now, Counts::default());
        }
        &mut second.1
    }

    fn last_minute(&self, now: u64) -> BTreeMap<String, Counts> {
        let totals = self.services.iter();
        totals.map(|(service, ring)| (service.clone(), total(ring, now))).collect()
    }
}

fn total(ring: &[(u64, Counts)], now: u64) -> Counts {
    let recent = ring.iter().filter(|(second, _)| second + WINDOW_SECONDS > now);
    recent.fold(Counts::default(), |sum, (_, counts)| Counts {
        incoming: sum.incoming + counts.incoming,
        outgoing: sum.outgoing + counts.outgoing,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_counts_for_sixty_seconds() {
        let mut table = Table::default();
        for second in [0, 0, 30] {
            table.current("a", second).incoming += 1;
        }
        let counts = [59, 60, 90].map(|now| table.last_minute(now)["a"].incoming);
        assert_eq!(counts, [3, 1, 0]);
        table.current("a", 60).incoming += 1;
        assert_eq!(table.last_minute(60)["a"].incoming, 2);
    }

    #[test]
    fn names_are_bounded_and_idle_ones_make_room() {
        let mut table = Table::default();
        for number in 0..MOST_SERVICES + 5 {
            table.current(&number.to_string(), 1).incoming += 1;
        }
        assert_eq!(table.last_minute(1)[OTHERS].incoming, 5);
        table.current("new", 61).outgoing += 1;
        assert_eq!(Vec::from_iter(table.last_minute(61).into_keys()), ["new"]);
    }
}
