//! What happened in a run, and the rules that it must obey. Times are milliseconds into the run.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

/// Calls count as working again when this many in a row are answered. That does not happen while an
/// instance is still lost.
pub(crate) const STREAK: usize = 10;

/// All that one caller and its services did.
#[derive(Clone, Debug, Default)]
pub(crate) struct History {
    /// How many calls were started. They are numbered from 0.
    pub(crate) started: u64,
    pub(crate) calls: Vec<Call>,
    /// The number of a call, for each time that a handler began it.
    pub(crate) runs: Vec<u64>,
    pub(crate) events: Vec<Emitted>,
    /// The number of an event, for each time that it was handled.
    pub(crate) handled: Vec<u64>,
    pub(crate) outages: Vec<Outage>,
    /// The calls that the caller still counted as pending after the last had ended.
    pub(crate) left_pending: usize,
}

/// The start and end of one call.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Call {
    pub(crate) number: u64,
    pub(crate) start: u64,
    pub(crate) end: u64,
    pub(crate) outcome: Outcome,
}

/// One event that was sent.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Emitted {
    pub(crate) number: u64,
    pub(crate) start: u64,
    /// Whether it may have been sent. It is false if sending failed with an error that ruled that
    /// out.
    pub(crate) may_have_left: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Outcome {
    /// It was answered with the intact echo of the call of this number.
    Answered(u64),
    /// It was answered with something that no call had sent.
    Garbled,
    /// It failed with this error, which said that the request may have run.
    Unknown(String),
    /// It failed with this error, which said that the request did not run.
    NotRun(String),
    /// It was still going on after its deadline.
    Overdue,
}

/// One fault, from its injection until everything worked again.
#[derive(Clone, Debug)]
pub(crate) struct Outage {
    pub(crate) what: String,
    pub(crate) start: u64,
    pub(crate) end: u64,
    /// Whether the caller's link was frozen, and kept so until the caller should have noticed.
    pub(crate) frozen: bool,
    /// Whether every call during the fault must be answered, and every event handled.
    pub(crate) harmless: bool,
}

/// What a protocol is held to.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rules {
    pub(crate) at_most_once: bool,
    /// How soon after an outage new calls must work.
    pub(crate) recovery: u64,
    /// How soon after a freeze calls must be refused instead of sent.
    pub(crate) notice: u64,
    /// Whether the machine is fast enough that a call which times out must have been lost.
    pub(crate) timely: bool,
}

/// A broken rule.
#[derive(Debug, PartialEq)]
pub(crate) enum Violation {
    EndedOtherThanOnce { number: u64, times: usize },
    Overdue { number: u64 },
    WrongReply { number: u64, outcome: Outcome },
    AnsweredWithoutRunning { number: u64 },
    RanAlthoughDenied { number: u64, error: String },
    RanAgain { number: u64, times: usize },
    SlowRecovery { after: String, took: Option<u64> },
    UnnoticedFreeze { took: Option<u64> },
    LeftPending(usize),
    CallLost { number: u64, during: String, outcome: Outcome },
    EventLost { number: u64, during: String },
    EventHandled { number: u64, times: usize },
}

impl History {
    pub(crate) fn check(&self, rules: Rules) -> Vec<Violation> {
        let (ends, runs) =
            (tally(self.calls.iter().map(|call| call.number)), tally(self.runs.iter().copied()));
        let times = |tally: &HashMap<u64, usize>, number| tally.get(&number).copied().unwrap_or(0);
        let miscounted = (0..self.started)
            .map(|number| (number, times(&ends, number)))
            .filter(|(_, times)| *times != 1)
            .map(|(number, times)| Violation::EndedOtherThanOnce { number, times });
        let calls =
            self.calls.iter().filter_map(|call| call.check(times(&runs, call.number), rules));
        let outages = self.outages.iter().flat_map(|outage| self.check_outage(outage, rules));
        let pending = (self.left_pending > 0).then_some(Violation::LeftPending(self.left_pending));
        miscounted
            .chain(calls)
            .chain(outages)
            .chain(pending)
            .chain(self.check_events(rules))
            .collect()
    }

    fn check_events(&self, rules: Rules) -> Vec<Violation> {
        let mut handled = tally(self.handled.iter().copied());
        let mut violations = Vec::new();
        for &Emitted { number, start, may_have_left } in &self.events {
            let times = handled.remove(&number).unwrap_or(0);
            let harmless = self.outages.iter().find(|outage| outage.forbids_loss_at(start));
            if times > usize::from(may_have_left) && (rules.at_most_once || !may_have_left) {
                violations.push(Violation::EventHandled { number, times });
            } else if let (0, Some(outage)) = (times, harmless) {
                violations.push(Violation::EventLost { number, during: outage.what.clone() });
            }
        }
        let unsent = handled.into_iter();
        violations.extend(unsent.map(|(number, times)| Violation::EventHandled { number, times }));
        violations
    }

    /// How long after the outage's end the first call of a [`STREAK`] of new ones was answered.
    pub(crate) fn recovery(&self, outage: &Outage) -> Option<u64> {
        let later = self.calls.iter().filter(|call| call.start >= outage.end);
        let mut later: Vec<_> = later.collect();
        later.sort_by_key(|call| call.number);
        let answered = |call: &&Call| matches!(call.outcome, Outcome::Answered(_));
        let mut streaks = later.windows(STREAK);
        let streak = streaks.find(|calls| calls.iter().all(answered))?;
        streak.iter().map(|call| call.end - outage.end).min()
    }

    /// How long into the outage the first call was refused without being sent.
    pub(crate) fn notice(&self, outage: &Outage) -> Option<u64> {
        let during =
            self.calls.iter().filter(|call| call.start >= outage.start && call.end <= outage.end);
        during
            .filter(|call| matches!(call.outcome, Outcome::NotRun(_)))
            .map(|call| call.end - outage.start)
            .min()
    }

    fn check_outage(&self, outage: &Outage, rules: Rules) -> Vec<Violation> {
        let mut violations = Vec::new();
        let took = self.recovery(outage);
        if took.is_none_or(|took| took > rules.recovery) {
            violations.push(Violation::SlowRecovery { after: outage.what.clone(), took });
        }
        if outage.frozen
            && let took = self.notice(outage)
            && took.is_none_or(|took| took > rules.notice)
        {
            violations.push(Violation::UnnoticedFreeze { took });
        }
        let lost = |call: &&Call| match call.outcome {
            Outcome::NotRun(_) => true,
            Outcome::Unknown(_) => rules.timely,
            _ => false,
        };
        let during = self.calls.iter().filter(|call| outage.forbids_loss_at(call.start));
        violations.extend(during.filter(lost).map(|call| Violation::CallLost {
            number: call.number,
            during: outage.what.clone(),
            outcome: call.outcome.clone(),
        }));
        violations
    }
}

impl Outage {
    fn forbids_loss_at(&self, time: u64) -> bool {
        self.harmless && (self.start..self.end).contains(&time)
    }
}

impl Call {
    fn check(&self, times: usize, rules: Rules) -> Option<Violation> {
        let number = self.number;
        Some(match &self.outcome {
            Outcome::Overdue => Violation::Overdue { number },
            outcome @ (Outcome::Answered(_) | Outcome::Garbled)
                if *outcome != Outcome::Answered(number) =>
            {
                Violation::WrongReply { number, outcome: outcome.clone() }
            }
            Outcome::Answered(_) if times == 0 => Violation::AnsweredWithoutRunning { number },
            Outcome::NotRun(error) if times > 0 => {
                Violation::RanAlthoughDenied { number, error: error.clone() }
            }
            _ if times > 1 && rules.at_most_once => Violation::RanAgain { number, times },
            _ => return None,
        })
    }
}

fn tally(numbers: impl Iterator<Item = u64>) -> HashMap<u64, usize> {
    let mut tally = HashMap::new();
    numbers.for_each(|number| *tally.entry(number).or_default() += 1);
    tally
}

#[cfg(test)]
mod tests {
    use super::{Violation::*, *};

    const RULES: Rules = Rules { at_most_once: true, recovery: 5000, notice: 4000, timely: true };

    /// A call before a freeze, one lost in it, one refused in it, and a streak after it.
    fn sound() -> History {
        let calls = [
            (0, 10, Outcome::Answered(0)),
            (1000, 3000, Outcome::Unknown("timeout".into())),
            (4999, 5000, Outcome::NotRun("down".into())),
        ];
        let calls =
            (calls.into_iter()).chain((3..13).map(|n| (10_000, 11_000, Outcome::Answered(n))));
        let call = |(number, (start, end, outcome))| Call { number, start, end, outcome };
        History {
            started: 13,
            calls: (0..).zip(calls).map(call).collect(),
            runs: [0, 1].into_iter().chain(3..13).collect(),
            outages: vec![Outage {
                what: "freeze".into(),
                start: 1000,
                end: 6000,
                frozen: true,
                harmless: false,
            }],
            events: [(0, 0, true), (1, 2000, true), (2, 5000, false)]
                .map(|(number, start, may_have_left)| Emitted { number, start, may_have_left })
                .into(),
            handled: vec![0],
            left_pending: 0,
        }
    }

    #[track_caller]
    fn caught(plant: impl FnOnce(&mut History), violation: Violation) {
        let mut history = sound();
        plant(&mut history);
        assert_eq!(history.check(RULES), [violation]);
    }

    #[test]
    fn a_sound_history_passes() {
        let mut history = sound();
        assert_eq!(history.check(RULES), []);
        history.runs[1] = 0;
        assert_eq!(history.check(Rules { at_most_once: false, ..RULES }), []);
    }

    #[test]
    fn a_call_that_ends_never_twice_or_late_is_caught() {
        caught(|h| h.started += 1, EndedOtherThanOnce { number: 13, times: 0 });
        caught(|h| h.calls.push(h.calls[1].clone()), EndedOtherThanOnce { number: 1, times: 2 });
        caught(|h| h.calls[1].outcome = Outcome::Overdue, Overdue { number: 1 });
        caught(|h| h.left_pending = 2, LeftPending(2));
    }

    #[test]
    fn a_reply_that_is_not_the_callers_own_is_caught() {
        for outcome in [Outcome::Answered(3), Outcome::Garbled] {
            caught(
                |h| h.calls[0].outcome = outcome.clone(),
                WrongReply { number: 0, outcome: outcome.clone() },
            );
        }
        caught(|h| h.runs.retain(|&n| n != 0), AnsweredWithoutRunning { number: 0 });
    }

    #[test]
    fn a_run_that_should_not_have_been_is_caught() {
        caught(|h| h.runs.push(2), RanAlthoughDenied { number: 2, error: "down".into() });
        caught(|h| h.runs.push(1), RanAgain { number: 1, times: 2 });
    }

    #[test]
    fn an_event_that_is_handled_too_often_is_caught() {
        caught(|h| h.handled.push(0), EventHandled { number: 0, times: 2 });
        caught(|h| h.handled.push(2), EventHandled { number: 2, times: 1 });
        caught(|h| h.handled.push(9), EventHandled { number: 9, times: 1 });
    }

    #[test]
    fn a_loss_during_a_harmless_fault_is_caught() {
        let mut history = sound();
        history.outages[0].harmless = true;
        let call = |number: u64| CallLost {
            number,
            during: "freeze".into(),
            outcome: history.calls[number as usize].outcome.clone(),
        };
        let event = |number| EventLost { number, during: "freeze".into() };
        assert_eq!(history.check(RULES), [call(1), call(2), event(1), event(2)]);
    }

    #[test]
    fn a_slow_recovery_or_an_unnoticed_freeze_is_caught() {
        let slow = |took| SlowRecovery { after: "freeze".into(), took };
        caught(|h| h.outages[0].end -= 1, slow(Some(5001)));
        caught(|h| h.calls[8].outcome = Outcome::Unknown("timeout".into()), slow(None));
        caught(|h| h.calls[3].start = 5999, slow(None));
        caught(|h| h.calls[2].end += 1, UnnoticedFreeze { took: Some(4001) });
        caught(
            |h| h.calls[2].outcome = Outcome::Unknown("timeout".into()),
            UnnoticedFreeze { took: None },
        );
    }
}
