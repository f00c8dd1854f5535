//! Moleculer's typed API, doing what `tests/peers/bench/moleculer.js` does.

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
use clap::ValueEnum;
use futures_util::{TryStreamExt, stream};
use mesh_bench::samples::{ACTION, Echo};
use moleculer_v4::{ByteStream, Error, Node, Service};

use crate::load::{in_tasks, take_jobs};

const CHUNK_BYTES: usize = 64 * 1024;

/// An emitter waits for its listener after this many events.
const EVENT_BATCH: u64 = 1000;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(crate) enum Work {
    Serve,
    Call,
    Local,
    Emit,
    Stream,
}

pub(crate) async fn run(work: Work, url: &str, size: usize) -> Result<()> {
    let node = match work {
        Work::Serve => Node::builder(url).service(service()),
        Work::Local => Node::builder("mem://local").service(service()),
        _ => Node::builder(url),
    };
    let node = node.start().await?;
    let patience = Duration::from_secs(60);
    node.wait_for_services(&["bench"], patience).await?;
    match work {
        Work::Serve => {
            println!("ready");
            std::future::pending().await
        }
        Work::Call | Work::Local => call(node, Echo::new(size)).await,
        Work::Emit => emit(node, Echo::new(size)).await,
        Work::Stream => upload(node, size).await,
    }
}

fn service() -> Service {
    let seen = Arc::new(AtomicU64::new(0));
    let count = seen.clone();
    Service::new("bench")
        .action("echo", |_, echo: Echo| ready(Ok(echo)))
        .action("seen", move |_, (): ()| ready(Ok(seen.load(Relaxed))))
        .action("drain", |_, chunks: ByteStream| {
            chunks.try_fold(0, |bytes, chunk| ready(Ok(bytes + chunk.len())))
        })
        .event("bench.happened", move |_, _: Echo| {
            count.fetch_add(1, Relaxed);
            ready(Ok(()))
        })
}

async fn call(node: Node, echo: Echo) -> Result<()> {
    let caller = async || {
        let (node, echo) = (node.clone(), echo.clone());
        Ok(async move || {
            let reply: Echo = node.call(ACTION, &echo).await?;
            ensure!(reply == echo, "{reply:?} is no echo");
            Ok(())
        })
    };
    take_jobs(async |job, tally| in_tasks(job, tally, &caller).await).await
}

async fn emit(node: Node, echo: Echo) -> Result<()> {
    let mut sent = 0;
    take_jobs(async |job, tally| {
        for left in (0..job.calls).rev() {
            let start = Instant::now();
            node.emit("bench.happened", &echo).await?;
            sent += 1;
            if left == 0 || sent % EVENT_BATCH == 0 {
                while node.call::<u64>("bench.seen", ()).await? < sent {}
            }
            tally.add(start);
        }
        Ok(())
    })
    .await
}

async fn upload(node: Node, size: usize) -> Result<()> {
    let chunk = Bytes::from(vec![b'x'; CHUNK_BYTES]);
    let caller = async || {
        let (node, chunk) = (node.clone(), chunk.clone());
        Ok(async move || {
            let chunks = std::iter::repeat_n(chunk.clone(), size / CHUNK_BYTES);
            let chunks = ByteStream::new(stream::iter(chunks.map(Ok::<_, Error>)));
            let bytes: usize = node.call("bench.drain", chunks).await?;
            ensure!(bytes == size, "{bytes} of {size} bytes arrived");
            Ok(())
        })
    };
    take_jobs(async |job, tally| in_tasks(job, tally, &caller).await).await
}
