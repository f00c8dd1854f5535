//! `mesh bench`.

use std::{
    io::{IsTerminal, Write},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use hdrhistogram::Histogram;
use mesh_core::{
    Deadline, Error, Limits, Result,
    kit::Task,
    mesh::{Mesh, Request},
};
use parking_lot::Mutex;
use serde_json::json;
use tokio::task::JoinSet;

use crate::{
    args::Bench,
    call,
    environment::mesh_url,
    output::{Output, Style},
    payload,
    session::{until_signal, with_mesh},
};

pub(crate) async fn run(args: Bench, out: &Output) -> Result<()> {
    let url = mesh_url(&args.url)?;
    let payload = match &args.payload {
        Some(argument) => payload::for_mesh(Some(argument), &url).await?,
        None => filler(url.protocol.echo_field(), args.size as usize).into(),
    };
    let request = call::request(&args.target, payload, &args.options)?;
    let mut limits = Limits::default();
    limits.pending_calls = limits.pending_calls.max(args.concurrency as usize);
    let (mut measured, mut cpu) = (None, None);
    let outcome = with_mesh(&url, limits, async |mesh| {
        let load = |calls| Load::new(mesh, &request, args.options.timeout, calls);
        // One call first: it waits for discovery, and a wrong target fails once.
        load(1).call().await?;
        load(args.warmup).run(args.concurrency).await;
        let load = measured.insert(load(args.calls));
        let _bar = std::io::stderr().is_terminal().then(|| Bar::show(load.clone()));
        load.run(args.concurrency).await;
        cpu = cpu_time().zip(load.cpu_at_start).map(|(end, start)| end.saturating_sub(start));
        Ok(())
    })
    .await;
    // After Ctrl-C too, what was measured is shown.
    let Some(load) = measured else { return outcome };
    until_signal(report(&load, cpu, out)).await.and(outcome)?;
    let tally = load.tally.lock();
    match tally.first_error.clone() {
        Some(error) => {
            Err(error.context(format_args!("{} calls failed, the first with", tally.errors)))
        }
        None => Ok(()),
    }
}

/// `{"<field>":"xx…"}` of `size` bytes, or the shortest such object.
fn filler(field: &str, size: usize) -> String {
    format!(r#"{{"{field}":"{}"}}"#, "x".repeat(size.saturating_sub(field.len() + 7)))
}

/// A number of equal calls, and their outcomes.
struct Load {
    mesh: Arc<dyn Mesh>,
    request: Request,
    timeout: Duration,
    calls: u64,
    started: AtomicU64,
    start: Instant,
    cpu_at_start: Option<Duration>,
    tally: Mutex<Tally>,
}

struct Tally {
    /// The latencies of the calls that succeeded.
    nanos: Histogram<u64>,
    errors: u64,
    first_error: Option<Error>,
    last_end: Instant,
}

impl Load {
    fn new(mesh: &Arc<dyn Mesh>, request: &Request, timeout: Duration, calls: u64) -> Arc<Self> {
        let nanos = Histogram::new(3).expect("three significant digits are allowed");
        let (cpu_at_start, start) = (cpu_time(), Instant::now());
        let tally = Mutex::new(Tally { nanos, errors: 0, first_error: None, last_end: start });
        let (mesh, request) = (mesh.clone(), request.clone());
        Arc::new(Self {
            mesh,
            request,
            timeout,
            calls,
            started: 0.into(),
            start,
            cpu_at_start,
            tally,
        })
    }

    async fn run(self: &Arc<Self>, concurrency: u32) {
        let callers = (0..self.calls.min(concurrency.into())).map(|_| self.clone().keep_calling());
        callers.collect::<JoinSet<_>>().join_all().await;
    }

    async fn keep_calling(self: Arc<Self>) {
        while self.started.fetch_add(1, Relaxed) < self.calls {
            let start = Instant::now();
            let outcome = self.call().await;
            let failed = outcome.is_err();
            self.tally.lock().add(start, outcome);
            if failed {
                // A call can fail without ever waiting, and would then keep Ctrl-C from being seen.
                tokio::task::yield_now().await;
            }
        }
    }

    async fn call(&self) -> Result<()> {
        let mut request = self.request.clone();
        request.deadline = Some(Deadline::after(self.timeout));
        self.mesh.call(request).await.map(drop)
    }
}

impl Tally {
    fn add(&mut self, start: Instant, outcome: Result<()>) {
        self.last_end = Instant::now();
        match outcome {
            // The histogram grows to fit any value.
            Ok(()) => _ = self.nanos.record((self.last_end - start).as_nanos() as u64),
            Err(error) => {
                self.errors += 1;
                self.first_error.get_or_insert(error);
            }
        }
    }
}

/// The user and system time of this process so far.
fn cpu_time() -> Option<Duration> {
    mesh_cli::cpu_time(std::process::id())
}

/// Prints the results. `cpu` is the time that the whole load took, if it ran to its end and the
/// system reports it.
async fn report(load: &Load, cpu: Option<Duration>, out: &Output) -> Result<()> {
    let (nanos, errors, elapsed) = {
        let tally = load.tally.lock();
        (tally.nanos.clone(), tally.errors, tally.last_end - load.start)
    };
    let (calls, seconds) = (nanos.len() + errors, elapsed.as_secs_f64());
    let rate = (nanos.len() as f64 / seconds.max(1e-9) * 10.0).round() / 10.0;
    let micros = |quantile| (nanos.value_at_quantile(quantile) as f64 / 100.0).round() / 10.0;
    let [p50, p90, p99, p999, max] = [0.5, 0.9, 0.99, 0.999, 1.0].map(micros);
    let cpu = cpu.map(|cpu| (cpu.as_secs_f64() * 1e8 / calls as f64).round() / 100.0);
    if out.json {
        let line = json!({
            "calls": calls, "errors": errors, "seconds": seconds, "req_per_s": rate,
            "p50_us": p50, "p90_us": p90, "p99_us": p99, "p999_us": p999, "max_us": max,
            "cpu_us": cpu,
        });
        return out.json_line(&line).await;
    }
    let rate = out.paint(Style::Bold, format_args!("{rate:.0} calls a second"));
    let cpu = cpu.map_or_else(String::new, |cpu| format!(", {cpu} µs of CPU a call"));
    out.line(format_args!(
        "{rate}: {calls} calls in {seconds:.2} s, {errors} errors{cpu}\n\
         latency in µs: p50 {p50}, p90 {p90}, p99 {p99}, p99.9 {p999}, max {max}"
    ))
    .await
}

/// A progress bar on stderr, erased when dropped.
struct Bar {
    _redraw: Task,
}

impl Bar {
    const WIDTH: usize = 30;

    fn show(load: Arc<Load>) -> Self {
        let _redraw = Task::spawn(async move {
            loop {
                let done = load.started.load(Relaxed).min(load.calls);
                let bar =
                    "=".repeat((done as f64 / load.calls as f64 * Self::WIDTH as f64) as usize);
                let _ =
                    write!(std::io::stderr(), "\r[{bar:0$}] {done}/{1}", Self::WIDTH, load.calls);
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        });
        Self { _redraw }
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        let _ = write!(std::io::stderr(), "\r\x1b[K");
    }
}

#[cfg(test)]
mod tests {
    use super::filler;

    #[test]
    fn the_payload_has_the_size_asked_for() {
        assert_eq!(filler("data", 14), r#"{"data":"xxx"}"#);
        assert_eq!(filler("data", 0), r#"{"data":""}"#);
    }
}
