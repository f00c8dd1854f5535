//! Keeping a multi-threaded runtime going while a handler blocks its thread.
//!
//! Tokio's idle workers sleep until a task is handed to them. If the one worker that was watching
//! sockets and timers then blocks, nobody takes its place, and the whole runtime stands still. One
//! thread for the process therefore looks at the busy schedulers now and then, and hands their
//! runtime a task. It sleeps while no handler runs.

use std::{
    sync::{LazyLock, Weak, mpsc},
    thread,
    time::Duration,
};

use super::Shared;

const INTERVAL: Duration = Duration::from_millis(25);

static NEWLY_BUSY: LazyLock<mpsc::Sender<Weak<Shared>>> = LazyLock::new(|| {
    let (sender, receiver) = mpsc::channel();
    let thread = thread::Builder::new().name("mesh-watchdog".into()).stack_size(256 << 10);
    if let Err(error) = thread.spawn(move || run(&receiver)) {
        tracing::warn!(%error, "no watchdog thread, so a blocking handler may hold up the others");
    }
    sender
});

/// Has [`Shared::check_progress`] called at intervals, until it returns false.
pub(super) fn watch(scheduler: Weak<Shared>) {
    // It fails only if the thread could not be started, which was logged.
    let _ = NEWLY_BUSY.send(scheduler);
}

fn run(newly_busy: &mpsc::Receiver<Weak<Shared>>) {
    while let Ok(first) = newly_busy.recv() {
        let mut busy = vec![first];
        while !busy.is_empty() {
            thread::sleep(INTERVAL);
            busy.retain(|scheduler| scheduler.upgrade().is_some_and(|s| s.check_progress()));
            busy.extend(newly_busy.try_iter());
        }
    }
}
