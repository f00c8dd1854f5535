//! Taking jobs, and timing their calls.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::Result;
use rustix::time::{ClockId, clock_gettime};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    runtime::{self, Runtime},
    task::JoinSet,
};

use crate::{Job, Outcome};

/// How long each call of a job took.
pub type Latencies = Vec<Duration>;

/// What a task makes its calls with.
pub trait Caller: Send + 'static {
    /// Makes one call, and fails if the answer is wrong.
    fn call(&mut self) -> impl Future<Output = Result<()>> + Send;
}

/// Returns the runtime of `#[tokio::main]` for `default`, and otherwise one with that many threads.
pub fn runtime(threads: &str) -> Result<Runtime> {
    let mut builder = match threads {
        "1" => runtime::Builder::new_current_thread(),
        _ => runtime::Builder::new_multi_thread(),
    };
    if threads != "default" {
        builder.worker_threads(threads.parse()?);
    }
    Ok(builder.enable_all().build()?)
}

/// Has `work` do each job on the standard input, and prints how it went.
pub async fn take_jobs(mut work: impl AsyncFnMut(Job) -> Result<Latencies>) -> Result<()> {
    println!("ready");
    let mut lines = BufReader::new(tokio::io::stdin()).lines();
    while let Some(line) = lines.next_line().await? {
        let (start, cpu_before) = (Instant::now(), cpu_time()?);
        let mut latencies = work(serde_json::from_str(&line)?).await?;
        let (elapsed, cpu, calls) = (start.elapsed(), cpu_time()? - cpu_before, latencies.len());
        let mut percentile =
            |n: usize| latencies.select_nth_unstable(calls * n / 100).1.as_secs_f64() * 1e6;
        let outcome = Outcome {
            req_per_s: calls as f64 / elapsed.as_secs_f64(),
            cpu_us: cpu.as_secs_f64() * 1e6 / calls as f64,
            p50_us: percentile(50),
            p99_us: percentile(99),
        };
        println!("{}", serde_json::to_string(&outcome)?);
    }
    Ok(())
}

/// Takes jobs, and shares each among tasks that have a caller from `make`.
pub async fn call_in_tasks<C: Caller>(make: impl AsyncFn() -> Result<C>) -> Result<()> {
    take_jobs(async |job| {
        let (started, mut tasks) = (Arc::new(AtomicU64::new(0)), JoinSet::new());
        for _ in 0..job.concurrency {
            let (mut caller, started) = (make().await?, started.clone());
            tasks.spawn(async move {
                let (mut latencies, mut start) = (Vec::new(), Instant::now());
                while started.fetch_add(1, Relaxed) < job.calls {
                    caller.call().await?;
                    let end = Instant::now();
                    latencies.push(end - std::mem::replace(&mut start, end));
                }
                Ok(latencies)
            });
        }
        Ok(tasks.join_all().await.into_iter().collect::<Result<Vec<_>>>()?.concat())
    })
    .await
}

/// Says that a service is ready, and returns when the standard input ends.
pub async fn serve_until_end_of_input() -> Result<()> {
    println!("ready");
    tokio::io::copy(&mut tokio::io::stdin(), &mut tokio::io::sink()).await?;
    Ok(())
}

fn cpu_time() -> Result<Duration> {
    Ok(clock_gettime(ClockId::ProcessCPUTime).try_into()?)
}
