//! The baseline: a broker's client library alone, passing a protocol's ready-made messages.
//!
//! Nothing is encoded, parsed, matched to its call, timed out or handed to another task. One loop
//! sends a message for each that arrives.

mod amqp;
mod nsq;
mod pubsub;

use std::{collections::VecDeque, time::Instant};

use anyhow::{Context, Result, bail};
use kaa_ism::wire::{Layout, Record};
use mesh_bench::{
    load::take_jobs,
    samples::{self, CALLER, SERVICE},
};
use mesh_core::Limits;
use moleculer_v4::wire::{Codec, Serializer};
use pubsub::{Mqtt, Nats, Post, Redis};

use crate::{Protocol, Side};

/// One end of the echo, which always sends the same thing.
trait End {
    /// Queues the request or the reply.
    async fn send(&mut self) -> Result<()>;

    /// Waits for the whole of what the other end sends.
    async fn receive(&mut self) -> Result<()>;
}

pub(crate) async fn run(side: Side, protocol: Protocol, url: &str, size: usize) -> Result<()> {
    let (scheme, _) = url.split_once("://").context("not a URL")?;
    match protocol {
        Protocol::Moleculer => {
            let (own, other) = side.order(moleculer(size)?);
            match scheme {
                "nats" => side.play(Nats::connect(url, own, other).await?).await,
                "redis" => side.play(Redis::connect(url, own, other).await?).await,
                "mqtt" => side.play(Mqtt::connect(url, own, other).await?).await,
                "amqp" => side.play(amqp::moleculer(side, url, size).await?).await,
                _ => bail!("there is no bare client for {scheme}"),
            }
        }
        Protocol::Kaa => {
            let (own, other) = side.order(kaa(size));
            side.play(Nats::connect(url, own, other).await?).await
        }
        Protocol::Postman => side.play(amqp::postman(side, url, size).await?).await,
        Protocol::Dripline => side.play(amqp::dripline(side, url, size).await?).await,
        Protocol::Ensq => side.play(nsq::connect(side, url, size).await?).await,
    }
}

impl Side {
    /// Returns what this side sends and what it receives, given a request and its reply.
    fn order<T>(self, [request, reply]: [T; 2]) -> (T, T) {
        match self {
            Self::Call => (request, reply),
            Self::Serve => (reply, request),
        }
    }

    async fn play(self, end: impl End) -> Result<()> {
        match self {
            Self::Call => call(end).await,
            Self::Serve => serve(end).await,
        }
    }
}

async fn serve(mut end: impl End) -> Result<()> {
    println!("ready");
    loop {
        end.receive().await?;
        end.send().await?;
    }
}

/// Runs the calling side. Each reply is matched to the oldest request.
async fn call(mut end: impl End) -> Result<()> {
    take_jobs(async |job| {
        let (mut unsent, mut starts) = (0..job.calls, VecDeque::new());
        let mut latencies = Vec::new();
        loop {
            while (starts.len() as u64) < job.concurrency && unsent.next().is_some() {
                starts.push_back(Instant::now());
                end.send().await?;
            }
            let Some(start) = starts.pop_front() else {
                return Ok(latencies);
            };
            end.receive().await?;
            latencies.push(start.elapsed());
        }
    })
    .await
}

fn moleculer(size: usize) -> Result<[Post; 2]> {
    let codec = Codec::new(Serializer::Json, &Limits::default());
    let [request, response] = samples::moleculer(&codec, size)?;
    Ok([
        Post::new(format!("BAR.REQ.{SERVICE}"), codec.encode(&request)?),
        Post::new(format!("BAR.RES.{CALLER}"), codec.encode(&response)?),
    ])
}

fn kaa(size: usize) -> [Post; 2] {
    let (request, response) = samples::kaa(size);
    let response = Post::new(
        format!("bar.v1.replica.{CALLER}.efmp.ep-filters-response"),
        response.encode(Layout::CURRENT),
    );
    let mut request = Post::new(
        "bar.v1.service.echo.efmp.ep-filters-request".into(),
        request.encode(Layout::CURRENT),
    );
    (request.group, request.reply) = (Some("echo"), Some(response.subject.clone()));
    [request, response]
}
