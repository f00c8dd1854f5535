//! The state machine that admits jobs and chooses the next to start. It has no tasks, locks or
//! clocks.

use std::collections::VecDeque;

use slab::Slab;

/// After this many slow starts in a row, a queue no longer holds up the others.
const SLOW_STARTS: u8 = 8;

/// After this many checks without progress, the shared runner is replaced.
const STALLED_CHECKS: u8 = 4;

#[derive(Debug)]
pub(super) struct State<J> {
    queues: Slab<Queue<J>>,
    max_bytes: usize,
    bytes: usize,
    /// The jobs of all queues that were admitted and have not ended.
    pub(super) admitted: usize,
    pub(super) running: usize,
    /// The queues whose jobs may start, one entry for each job, in order of arrival.
    ready: VecDeque<usize>,
    shared: SharedRunner,
}

#[derive(Debug)]
struct Queue<J> {
    waiting: VecDeque<J>,
    concurrency: usize,
    capacity: usize,
    /// It may hold this many bytes even when the budget is used up.
    guaranteed_bytes: usize,
    bytes: usize,
    admitted: usize,
    running: usize,
    /// The number of its entries in [`State::ready`].
    ready: usize,
    slow_starts: u8,
    /// Whether its jobs are started by a runner of its own.
    isolated: bool,
    has_runner: bool,
}

#[derive(Debug, Default)]
struct SharedRunner {
    active: bool,
    generation: u64,
    /// The queue whose job it is starting.
    starting: Option<usize>,
    stalled_checks: u8,
}

/// A task that starts waiting jobs, one after another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Runner {
    /// It serves all queues whose jobs start quickly, in order of arrival.
    Shared { generation: u64 },
    /// It serves one queue whose jobs compute or block before they first wait.
    Own { queue: usize },
}

/// The limit that a job would exceed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Full {
    Bytes,
    Messages,
}

impl<J> State<J> {
    pub(super) fn new(max_bytes: usize) -> Self {
        Self {
            queues: Slab::new(),
            max_bytes,
            bytes: 0,
            admitted: 0,
            running: 0,
            ready: VecDeque::new(),
            shared: SharedRunner::default(),
        }
    }

    /// Adds a queue that runs `concurrency` jobs at once, with up to `capacity` more waiting.
    pub(super) fn add(&mut self, concurrency: usize, capacity: usize) -> usize {
        self.queues.insert(Queue {
            waiting: VecDeque::new(),
            concurrency,
            capacity,
            guaranteed_bytes: 0,
            bytes: 0,
            admitted: 0,
            running: 0,
            ready: 0,
            slow_starts: 0,
            isolated: false,
            has_runner: false,
        })
    }

    /// Lets a queue hold `bytes`, or any one job, however much the other queues hold.
    pub(super) fn guarantee(&mut self, id: usize, bytes: usize) {
        self.queues[id].guaranteed_bytes = bytes;
    }

    pub(super) fn remove(&mut self, id: usize) {
        self.queues.remove(id);
    }

    pub(super) fn is_idle(&self, id: usize) -> bool {
        self.queues[id].admitted == 0
    }

    /// Admits a job of `bytes`, if the limits allow.
    ///
    /// A queue may grow to two thirds of what the other queues leave of the budget. So a stuck
    /// queue leaves a third to the others, and any number of stuck queues leave some. An empty
    /// queue takes a job of any size while anything is free, which can use the budget up.
    pub(super) fn admit(&mut self, id: usize, bytes: usize) -> Result<(), Full> {
        let queue = &mut self.queues[id];
        if queue.admitted >= queue.capacity.saturating_add(queue.concurrency) {
            return Err(Full::Messages);
        }
        let free = self.max_bytes.saturating_sub(self.bytes);
        // Afterwards this queue's bytes must be at most twice the free bytes.
        let fits = (queue.bytes + bytes) / 2 <= free.saturating_sub(bytes);
        let is_first = queue.admitted == 0 && (free > 0 || queue.guaranteed_bytes > 0);
        if !(fits || is_first || queue.bytes + bytes <= queue.guaranteed_bytes) {
            return Err(Full::Bytes);
        }
        queue.bytes += bytes;
        queue.admitted += 1;
        self.bytes += bytes;
        self.admitted += 1;
        Ok(())
    }

    /// Notes that an admitted job runs.
    pub(super) fn mark_running(&mut self, id: usize) {
        self.queues[id].running += 1;
        self.running += 1;
    }

    /// Puts an admitted job in line. Here and below, a runner that is returned must be spawned.
    pub(super) fn enqueue(&mut self, id: usize, job: J) -> Option<Runner> {
        self.queues[id].waiting.push_back(job);
        self.schedule(id)
    }

    /// Frees the room of a job that has ended, or will never run.
    pub(super) fn release(&mut self, id: usize, bytes: usize, ran: bool) -> Option<Runner> {
        let queue = &mut self.queues[id];
        queue.bytes -= bytes;
        queue.admitted -= 1;
        queue.running -= usize::from(ran);
        self.bytes -= bytes;
        self.admitted -= 1;
        self.running -= usize::from(ran);
        self.schedule(id)
    }

    /// Takes the job that `runner` starts now. If there is none, the runner must end.
    pub(super) fn next(&mut self, runner: Runner) -> Option<J> {
        let id = match runner {
            Runner::Shared { generation } if generation != self.shared.generation => return None,
            Runner::Shared { .. } => {
                let id = self.ready.pop_front();
                self.shared.active = id.is_some();
                self.shared.starting = id;
                self.shared.stalled_checks = 0;
                self.queues[id?].ready -= 1;
                id?
            }
            Runner::Own { queue: id } => {
                let queue = &mut self.queues[id];
                queue.has_runner = queue.can_start();
                queue.isolated = !queue.waiting.is_empty() || queue.slow_starts > 0;
                queue.has_runner.then_some(id)?
            }
        };
        self.mark_running(id);
        let waiting = &mut self.queues[id].waiting;
        let job = waiting.pop_front();
        if waiting.is_empty() {
            // Gives back the memory of a burst.
            waiting.shrink_to(64);
        }
        job
    }

    /// Notes that the job which `runner` took from queue `id` has ended or begun to wait.
    pub(super) fn started(&mut self, runner: Runner, id: usize, slow: bool) -> Option<Runner> {
        let queue = &mut self.queues[id];
        queue.slow_starts = if slow { queue.slow_starts.saturating_add(1) } else { 0 };
        match runner {
            Runner::Own { .. } => return None,
            Runner::Shared { generation } if generation != self.shared.generation => {
                queue.has_runner = false;
            }
            Runner::Shared { .. } => {
                self.shared.starting = None;
                if queue.slow_starts >= SLOW_STARTS {
                    self.isolate(id);
                }
            }
        }
        self.schedule(id)
    }

    /// Replaces a shared runner that a blocking job has held up. That job's queue resumes when the
    /// job returns. The watchdog calls this at intervals.
    pub(super) fn check_progress(&mut self) -> Option<Runner> {
        if self.ready.is_empty() {
            return None;
        }
        self.shared.stalled_checks += 1;
        if self.shared.stalled_checks < STALLED_CHECKS {
            return None;
        }
        if let Some(id) = self.shared.starting {
            self.isolate(id);
            self.queues[id].has_runner = true;
        }
        let generation = self.shared.generation + 1;
        self.shared = SharedRunner { active: true, generation, ..SharedRunner::default() };
        Some(Runner::Shared { generation })
    }

    /// Takes out every waiting job. Each must still be [released](Self::release).
    pub(super) fn clear(&mut self) -> Vec<J> {
        self.ready.clear();
        let waiting = self.queues.iter_mut().flat_map(|(_, queue)| {
            queue.ready = 0;
            std::mem::take(&mut queue.waiting)
        });
        waiting.collect()
    }

    fn isolate(&mut self, id: usize) {
        self.ready.retain(|other| *other != id);
        let queue = &mut self.queues[id];
        (queue.isolated, queue.ready) = (true, 0);
    }

    fn schedule(&mut self, id: usize) -> Option<Runner> {
        let queue = &mut self.queues[id];
        if queue.isolated {
            let needs_runner = !queue.has_runner && queue.can_start();
            queue.has_runner |= needs_runner;
            return needs_runner.then_some(Runner::Own { queue: id });
        }
        while queue.can_start() {
            queue.ready += 1;
            self.ready.push_back(id);
        }
        let needs_runner = !self.shared.active && !self.ready.is_empty();
        self.shared.active |= needs_runner;
        needs_runner.then_some(Runner::Shared { generation: self.shared.generation })
    }
}

impl<J> Queue<J> {
    fn can_start(&self) -> bool {
        self.waiting.len() > self.ready && self.running + self.ready < self.concurrency
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn push(state: &mut State<u8>, id: usize, job: u8) -> Option<Runner> {
        state.admit(id, 1).unwrap();
        state.enqueue(id, job)
    }

    fn fill(state: &mut State<u8>, id: usize) -> usize {
        std::iter::from_fn(|| state.admit(id, 10).ok()).count() * 10
    }

    #[test]
    fn each_stuck_queue_leaves_a_third_of_what_was_free() {
        let mut state = State::new(900);
        let [a, b, c] = [(); 3].map(|()| state.add(1, usize::MAX));
        assert_eq!([a, b].map(|id| fill(&mut state, id)), [600, 200]);
        assert_eq!(state.admit(c, 5000), Ok(()));
        assert_eq!(state.admit(c, 1), Err(Full::Bytes));
        state.release(c, 5000, false);
        assert_eq!(state.admit(c, 1), Ok(()));
    }

    #[test]
    fn a_queue_counts_its_messages_too() {
        let mut state = State::<u8>::new(900);
        let id = state.add(1, 2);
        assert_eq!([(); 4].map(|()| state.admit(id, 1).err()).last(), Some(&Some(Full::Messages)));
        assert_eq!(state.admitted, 3);
    }

    #[test]
    fn jobs_start_in_order_of_arrival_past_a_queue_that_is_at_its_limit() {
        let mut state = State::new(900);
        let (serial, wide) = (state.add(1, 9), state.add(9, 9));
        let runner = push(&mut state, serial, 1).unwrap();
        for (id, job) in [(wide, 2), (serial, 3), (wide, 4)] {
            assert_eq!(push(&mut state, id, job), None);
        }
        assert_eq!([(); 4].map(|()| state.next(runner)), [Some(1), Some(2), Some(4), None]);
        let runner = state.release(serial, 1, true).unwrap();
        assert_eq!(state.next(runner), Some(3));
    }

    #[test]
    fn a_blocked_job_holds_up_its_own_queue_only() {
        let mut state = State::new(900);
        let (blocked, other) = (state.add(9, 9), state.add(9, 9));
        let stuck = push(&mut state, blocked, 1).unwrap();
        push(&mut state, blocked, 2);
        push(&mut state, other, 3);
        assert_eq!(state.next(stuck), Some(1));
        let fresh = (0..STALLED_CHECKS).find_map(|_| state.check_progress()).unwrap();
        assert_eq!([(); 2].map(|()| state.next(fresh)), [Some(3), None]);
        let own = state.started(stuck, blocked, true).unwrap();
        assert_eq!([state.next(stuck), state.next(own)], [None, Some(2)]);
    }

    #[test]
    fn a_queue_that_keeps_starting_slowly_gets_a_runner_of_its_own_until_it_recovers() {
        let mut state = State::new(900);
        let id = state.add(99, 99);
        let shared = push(&mut state, id, 0).unwrap();
        (1..=SLOW_STARTS).for_each(|job| assert_eq!(push(&mut state, id, job), None));
        let own = (0..SLOW_STARTS).find_map(|_| {
            state.next(shared);
            state.started(shared, id, true)
        });
        let own = own.unwrap();
        assert_eq!([state.next(shared), state.next(own)], [None, Some(SLOW_STARTS)]);
        state.started(own, id, false);
        assert_eq!(state.next(own), None);
        assert_eq!(push(&mut state, id, 0), Some(shared));
    }
}
