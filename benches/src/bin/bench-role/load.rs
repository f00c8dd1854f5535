//! Taking jobs, and timing their calls.

use std::{
    cell::RefCell,
    rc::Rc,
    time::{Duration, Instant},
};

use anyhow::Result;
use hdrhistogram::Histogram;
use mesh_bench::{Job, Outcome};
use rustix::time::{ClockId, clock_gettime};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    task::{JoinSet, LocalSet},
};

/// The latencies of a job's calls.
#[derive(Clone)]
pub(crate) struct Tally(Rc<RefCell<Histogram<u64>>>);

impl Tally {
    /// Counts a call that ends now.
    pub(crate) fn add(&self, start: Instant) {
        // The histogram grows to fit any value.
        let _ = (self.0.borrow_mut()).record(start.elapsed().as_nanos() as u64);
    }
}

/// Has `work` do each job on the standard input, and prints how it went.
pub(crate) async fn take_jobs(mut work: impl AsyncFnMut(Job, Tally) -> Result<()>) -> Result<()> {
    println!("ready");
    let mut lines = BufReader::new(tokio::io::stdin()).lines();
    while let Some(line) = lines.next_line().await? {
        let tally = Tally(Rc::new(Histogram::new(3)?.into()));
        let (start, cpu) = (Instant::now(), cpu_time()?);
        let job = work(serde_json::from_str(&line)?, tally.clone());
        LocalSet::new().run_until(job).await?;
        let nanos = tally.0.borrow();
        let calls = nanos.len() as f64;
        let outcome = Outcome {
            req_per_s: calls / start.elapsed().as_secs_f64(),
            cpu_us: (cpu_time()? - cpu).as_secs_f64() * 1e6 / calls,
            p50_us: nanos.value_at_quantile(0.5) as f64 / 1e3,
            p99_us: nanos.value_at_quantile(0.99) as f64 / 1e3,
        };
        println!("{}", serde_json::to_string(&outcome)?);
    }
    Ok(())
}

/// Shares a job among tasks, each with the function that `caller` makes for it.
pub(crate) async fn in_tasks<C>(
    job: Job,
    tally: Tally,
    mut caller: impl AsyncFnMut() -> Result<C>,
) -> Result<()>
where
    C: AsyncFnMut() -> Result<()> + 'static,
{
    let left = Rc::new(RefCell::new(0..job.calls));
    let mut tasks = JoinSet::new();
    for _ in 0..job.concurrency {
        let (mut call, left, tally) = (caller().await?, left.clone(), tally.clone());
        tasks.spawn_local(async move {
            while left.borrow_mut().next().is_some() {
                let start = Instant::now();
                call().await?;
                tally.add(start);
            }
            Ok(())
        });
    }
    tasks.join_all().await.into_iter().collect()
}

fn cpu_time() -> Result<Duration> {
    Ok(clock_gettime(ClockId::ProcessCPUTime).try_into()?)
}
