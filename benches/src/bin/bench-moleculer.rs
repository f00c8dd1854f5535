//! Moleculer's typed API, doing what `tests/peers/bench/moleculer.js` does.
//!
//! It is a program of its own, so that its memory is that of a service with this one protocol.

use std::{
    future::ready,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use bytes::Bytes;
use clap::{Parser, ValueEnum};
use futures_util::{TryStreamExt, stream};
use mesh_bench::{
    load::{self, Caller, call_in_tasks, serve_until_end_of_input, take_jobs},
    samples::{ACTION, Echo},
};
use moleculer_v4::{ByteStream, Content, Error, Node, Payload, Service};

const CHUNK_BYTES: usize = 64 * 1024;

/// An emitter waits for its listener after this many events.
const EVENT_BATCH: u64 = 1000;

/// For how long the action `bench.compute` keeps its thread busy.
const COMPUTE_TIME: Duration = Duration::from_micros(200);

#[derive(Parser)]
struct Args {
    /// `default`, or the number of threads
    threads: String,
    work: Work,
    url: String,
    size: usize,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Work {
    Serve,
    Call,
    Compute,
    Local,
    /// A local call whose params and result are neither encoded nor parsed.
    Unparsed,
    Emit,
    Stream,
}

/// Calls an action that answers with its params.
struct Echoing(Node, &'static str, Echo);

/// Calls an action that answers with its params, without reading them.
struct Forwarding(Node, Payload);

/// Uploads so many bytes, all in chunks like this one.
struct Uploading(Node, usize, Bytes);

fn main() -> Result<()> {
    let Args { threads, work, url, size } = Args::parse();
    load::runtime(&threads)?.block_on(run(work, &url, size))
}

async fn run(work: Work, url: &str, size: usize) -> Result<()> {
    let node = match work {
        Work::Serve => Node::builder(url).service(service()),
        Work::Local | Work::Unparsed => Node::builder("mem://local").service(service()),
        _ => Node::builder(url),
    };
    let node = node.start().await?;
    node.wait_for_services(&["bench"], Duration::from_secs(60)).await?;
    let action = if work == Work::Compute { "bench.compute" } else { ACTION };
    match work {
        Work::Serve => serve_until_end_of_input().await,
        Work::Call | Work::Local | Work::Compute => {
            call_in_tasks(async || Ok(Echoing(node.clone(), action, Echo::new(size)))).await
        }
        Work::Unparsed => {
            let payload = Payload::new(&Echo::new(size))?;
            call_in_tasks(async || Ok(Forwarding(node.clone(), payload.clone()))).await
        }
        Work::Emit => emit(node, Echo::new(size)).await,
        Work::Stream => {
            let chunk = Bytes::from(vec![b'x'; CHUNK_BYTES]);
            call_in_tasks(async || Ok(Uploading(node.clone(), size, chunk.clone()))).await
        }
    }
}

fn service() -> Service {
    let seen = Arc::new(AtomicU64::new(0));
    let count = seen.clone();
    Service::new("bench")
        .action("echo", |_, echo: Echo| async { Ok(echo) })
        .action("forward", |_, params: Content| async { Ok(params) })
        .action("compute", |_, echo: Echo| async { compute().map(|()| echo) })
        .action("seen", move |_, (): ()| ready(Ok(seen.load(Relaxed))))
        .action("drain", |_, chunks: ByteStream| {
            chunks.try_fold(0, |bytes, chunk| ready(Ok(bytes + chunk.len())))
        })
        .event("bench.happened", move |_, _: Echo| {
            count.fetch_add(1, Relaxed);
            ready(Ok(()))
        })
}

/// Keeps the thread busy. It counts CPU time, since time spent waiting for a core is not work.
fn compute() -> moleculer_v4::Result<()> {
    use rustix::time::{ClockId, clock_gettime};
    let used = || Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).map_err(Error::failed);
    let end = used()? + COMPUTE_TIME;
    while used()? < end {}
    Ok(())
}

impl Caller for Echoing {
    async fn call(&mut self) -> Result<()> {
        let Self(node, action, echo) = &*self;
        echo.check(&node.call(action, echo).await?)
    }
}

impl Caller for Forwarding {
    async fn call(&mut self) -> Result<()> {
        let Self(node, payload) = &*self;
        let reply: Content = node.call("bench.forward", Content::from(payload.clone())).await?;
        ensure!(!reply.value().is_undefined(), "the answer is empty");
        Ok(())
    }
}

impl Caller for Uploading {
    async fn call(&mut self) -> Result<()> {
        let Self(node, size, chunk) = &*self;
        let chunks = std::iter::repeat_n(chunk.clone(), size / CHUNK_BYTES);
        let chunks = ByteStream::new(stream::iter(chunks.map(Ok::<_, Error>)));
        let bytes: usize = node.call("bench.drain", chunks).await?;
        ensure!(bytes == *size, "{bytes} of {size} bytes arrived");
        Ok(())
    }
}

async fn emit(node: Node, echo: Echo) -> Result<()> {
    let mut sent = 0;
    take_jobs(async |job| {
        let mut latencies = Vec::new();
        for left in (0..job.calls).rev() {
            let start = Instant::now();
            node.emit("bench.happened", &echo).await?;
            sent += 1;
            if left == 0 || sent % EVENT_BATCH == 0 {
                while node.call::<u64>("bench.seen", ()).await? < sent {}
            }
            latencies.push(start.elapsed());
        }
        Ok(latencies)
    })
    .await
}
