//! The faults of a run, drawn from a seed.

use std::time::Duration;

use fastrand::Rng;

use crate::{
    lab::Kind,
    relay::{Break, Flow},
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Fault {
    /// These connections end.
    Break(Side, Break),
    /// These connections pass bytes in this way for a while.
    Flow(Side, Flow),
    /// The broker is killed, and started again.
    BrokerKilled,
    /// The broker is asked to stop, and started again.
    BrokerStopped,
    /// One process of each service is killed, and started again.
    ServiceKilled,
    /// Each service gets a burst of events for a slow listener.
    Overload,
    /// One process of each service is asked to stop and is started again, three times.
    Redeployed,
    /// Every process of each service in turn is asked to stop and is started again.
    RollingRestart,
}

impl Fault {
    pub(crate) fn needs_broker(self) -> bool {
        matches!(self, Self::BrokerKilled | Self::BrokerStopped)
    }
}

/// Whose connections to the broker a fault affects. Without a broker, it affects the connections to
/// that side.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Side {
    Callers,
    Services,
    Both,
}

/// How many faults of [`draw`] and of [`draw_long`] it takes to have had one of each kind.
pub(crate) const KINDS: usize = 10;
pub(crate) const LONG_KINDS: usize = KINDS + 2;

/// The value that makes one cluster's seed differ from the others'.
pub(crate) fn salt(broker: Option<Kind>) -> u64 {
    broker.map_or(u64::MAX, |kind| kind as u64)
}

/// Every kind of fault in a random order, over and over.
pub(crate) fn draw(seed: u64) -> impl Iterator<Item = Fault> {
    let mut rng = Rng::with_seed(seed);
    std::iter::repeat_with(move || shuffled_faults(&mut rng)).flatten()
}

/// The faults of a long run: those of [`draw`], with overload or a redeployment after every five.
pub(crate) fn draw_long(seed: u64) -> impl Iterator<Item = Fault> {
    let extra = |n: usize| match n % KINDS {
        4 => Some(Fault::Overload),
        9 => Some(Fault::Redeployed),
        _ => None,
    };
    draw(seed).enumerate().flat_map(move |(n, fault)| [fault].into_iter().chain(extra(n)))
}

fn shuffled_faults(rng: &mut Rng) -> [Fault; KINDS] {
    let mut sides = rng.fork();
    let mut side = || [Side::Callers, Side::Services, Side::Both][sides.usize(..3)];
    let mut shuffled_faults = [
        Fault::Break(side(), Break::Cut),
        Fault::Break(side(), Break::Reset),
        Fault::Break(side(), Break::OneSided),
        Fault::Flow(side(), Flow::Frozen),
        Fault::Flow(side(), Flow::Delayed(Duration::from_millis(rng.u64(5..200)))),
        Fault::Flow(side(), Flow::Throttled(rng.u32(20_000..200_000))),
        Fault::Flow(side(), Flow::Sliced(rng.usize(1..20))),
        Fault::BrokerKilled,
        Fault::BrokerStopped,
        Fault::ServiceKilled,
    ];
    rng.shuffle(&mut shuffled_faults);
    shuffled_faults
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seed_gives_one_schedule() {
        let schedule = |seed| draw(seed).take(25).collect::<Vec<_>>();
        assert_eq!(schedule(1), schedule(1));
        assert_ne!(schedule(1), schedule(2));
    }
}
