use std::{
    sync::{Arc, mpsc},
    time::Duration,
};

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::{sync::oneshot, time::sleep};

use super::*;

const MINUTE: Duration = Duration::from_secs(60);

fn scheduler(running_handlers: usize) -> Scheduler {
    let limits = Limits { running_handlers, ..Limits::default() };
    Scheduler::new(&limits, Arc::new(Monitor::new("test")))
}

#[tokio::test(start_paused = true)]
async fn events_take_no_place_of_a_request() {
    let scheduler = scheduler(1);
    let (events, calls) = (scheduler.ordered_queue(1), scheduler.request_limiter());
    for _ in 0..3 {
        events.try_reserve(0).unwrap().submit(|| sleep(MINUTE));
    }
    tokio::task::yield_now().await;
    calls.try_reserve(0).unwrap().submit(|| sleep(MINUTE));
    assert_eq!(
        scheduler.request_limiter().try_reserve(0).unwrap_err().kind(),
        ErrorKind::Overloaded
    );
    let stats = scheduler.stats(0, 0);
    assert_eq!((stats.running_handlers, stats.waiting_messages), (2, 2));
    assert!(scheduler.drain(Deadline::after(MINUTE * 4)).await);
    assert_eq!(calls.reserve(0).await.unwrap_err().kind(), ErrorKind::Closed);
}

#[tokio::test(start_paused = true)]
async fn what_outlasts_the_grace_is_counted_exactly() {
    let scheduler = scheduler(1);
    let events = scheduler.ordered_queue(2);
    for _ in 0..7 {
        events.try_reserve(0).unwrap().submit(|| sleep(MINUTE));
    }
    assert!(!scheduler.drain(Deadline::after(MINUTE + MINUTE / 2)).await);
    events.idle().await;
    let stats = scheduler.stats(0, 0);
    assert_eq!((stats.cancelled_handlers, stats.dropped, stats.running_handlers), (2, 3, 0));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn jobs_of_one_queue_start_in_order_on_many_threads() {
    let (scheduler, seen) = (scheduler(1), Arc::new(Mutex::new(Vec::new())));
    let queue = scheduler.ordered_queue(50);
    for n in 0..5000 {
        let seen = seen.clone();
        queue.try_reserve(0).unwrap().submit(move || async move {
            seen.lock().push(n);
            assert!(n % 1000 != 7, "a panic ends one job alone");
            tokio::task::yield_now().await;
        });
    }
    assert!(scheduler.drain(Deadline::after(MINUTE)).await);
    assert!(seen.lock().iter().copied().eq(0..5000));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_blocking_job_holds_up_neither_other_queues_nor_timers() {
    let (scheduler, (unblock, blocked)) = (scheduler(1), mpsc::channel());
    let block = move || async move { blocked.recv_timeout(MINUTE).unwrap() };
    scheduler.ordered_queue(9).try_reserve(0).unwrap().submit(block);
    scheduler.ordered_queue(9).try_reserve(0).unwrap().submit(move || async move {
        sleep(Duration::from_millis(1)).await;
        unblock.send(()).unwrap();
    });
    assert!(scheduler.drain(Deadline::after(MINUTE / 2)).await);
}

#[tokio::test(start_paused = true)]
async fn a_local_job_runs_on_when_its_caller_goes() {
    let (scheduler, (done, finished)) = (scheduler(1), oneshot::channel());
    let work = sleep(MINUTE).map(|()| done.send(()).map_err(|()| Error::failed("unheard")));
    drop(scheduler.request_limiter().try_reserve(0).unwrap().run_now(work.boxed()));
    assert_eq!(finished.await, Ok(()));
}

#[tokio::test]
async fn local_jobs_nest_without_growing_the_stack() {
    fn descend(
        queue: WorkQueue,
        left: u32,
    ) -> futures_util::future::BoxFuture<'static, Result<()>> {
        Box::pin(async move {
            let Some(left) = left.checked_sub(1) else { return Ok(()) };
            queue.try_reserve_nested(0)?.run_now(descend(queue.clone(), left)).await
        })
    }
    descend(scheduler(1).request_limiter(), 50_000).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn draining_waits_for_what_a_handler_spawned() {
    let (scheduler, (done, mut finished)) = (scheduler(1), oneshot::channel());
    assert_eq!(spawn_from_handler(async {}).unwrap_err().kind(), ErrorKind::Invalid);
    scheduler.request_limiter().try_reserve(0).unwrap().submit(|| async {
        spawn_from_handler(sleep(MINUTE).map(|()| done.send(()).unwrap())).unwrap();
    });
    assert!(scheduler.drain(Deadline::after(MINUTE * 2)).await);
    assert_eq!(finished.try_recv(), Ok(()));
}
