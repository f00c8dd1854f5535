//! `mesh watch`.

use std::{
    pin::pin,
    time::{SystemTime, UNIX_EPOCH},
};

use futures_util::{Stream, StreamExt, stream};
use mesh_cli::{MeshUrl, table, units::latency};
use mesh_core::{
    Limits, Result,
    mesh::{Mesh, Sighting},
    text::printable,
};
use serde_json::json;

use crate::{
    activity::{Activities, Activity, Outcome},
    args::Watch,
    environment::mesh_url,
    output::{Output, Style, note},
    pattern,
    session::{stopped, with_mesh},
};

/// Messages that have already arrived are written together, up to this many.
const BATCH: usize = 256;

pub(crate) async fn run(args: Watch, out: &Output) -> Result<()> {
    let url = mesh_url(&args.url)?;
    pattern::warn_if_foreign(url.protocol, args.pattern.as_deref());
    let watching = with_mesh(&url, Limits::default(), async |mesh| {
        if out.terminal && !out.json && !args.all {
            show_calls(&**mesh, &url, &args, out).await
        } else {
            show_messages(&**mesh, &url, &args, out).await
        }
    });
    stopped(watching.await)
}

async fn show_calls(mesh: &dyn Mesh, url: &MeshUrl, args: &Watch, out: &Output) -> Result<()> {
    let activities = Activities::watch(mesh, url.protocol, args.pattern.as_deref()).await?;
    activities.caveats.iter().for_each(note);
    note(format_args!("watching {url}; --all shows every message in full"));
    let activities = stream::unfold(activities, async |mut all| Some((all.next().await?, all)));
    let lines = activities.map(|activity| summary(&activity, out));
    print(lines, mesh, args, out).await
}

async fn show_messages(mesh: &dyn Mesh, url: &MeshUrl, args: &Watch, out: &Output) -> Result<()> {
    let watch = mesh.watch(args.pattern.as_deref()).await?;
    watch.caveats.iter().for_each(note);
    note(format_args!("watching {url}"));
    print(watch.sightings.map(|sighting| line(&sighting, out)), mesh, args, out).await
}

async fn print(
    lines: impl Stream<Item = String>,
    mesh: &dyn Mesh,
    args: &Watch,
    out: &Output,
) -> Result<()> {
    let mut batches = pin!(lines.take(args.count.unwrap_or(usize::MAX)).ready_chunks(BATCH));
    let mut missed = 0;
    while let Some(batch) = batches.next().await {
        out.write(batch.concat().as_bytes()).await?;
        let dropped = mesh.stats().dropped;
        if dropped > std::mem::replace(&mut missed, dropped) {
            note(format_args!("{dropped} messages so far came faster than they could be shown"));
        }
    }
    Ok(())
}

/// One line that fits the terminal. A long payload and a long reply share what is left of it.
fn summary(Activity { target, payload, outcome }: &Activity, out: &Output) -> String {
    let (word, style, time, reply) = match outcome {
        Outcome::Answered { result: Ok(reply), latency } => {
            ("ok", Style::Green, Some(latency), &**reply)
        }
        Outcome::Answered { result: Err(why), latency } => {
            ("error", Style::Red, Some(latency), &**why)
        }
        Outcome::NoReply(waited) => ("no reply", Style::Red, Some(waited), ""),
        Outcome::Sent => ("sent", Style::Yellow, None, ""),
        Outcome::Event => ("event", Style::Yellow, None, ""),
        Outcome::Undecodable => ("garbled", Style::Red, None, ""),
    };
    let (clock, time) = (clock(unix_millis()), time.copied().map(latency).unwrap_or_default());
    let room = out.size().0.saturating_sub(clock.len() + " no reply  10.00 s ".len() + 1);
    let target = table::cut(&printable(target), room);
    let room = room.saturating_sub(table::width(&target) + 1);
    let reply = if reply.is_empty() { String::new() } else { format!(" → {}", printable(reply)) };
    let payload =
        table::cut(&printable(payload), room.saturating_sub(table::width(&reply)).max(room / 2));
    let reply = table::cut(&reply, room - table::width(&payload));
    format!(
        "{} {} {time:>8}  {} {}{reply}\n",
        out.paint(Style::Dim, clock),
        out.paint(style, format_args!("{word:8}")),
        out.paint(Style::Cyan, target),
        out.paint(Style::Dim, payload),
    )
}

fn unix_millis() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}

fn clock(unix_ms: u64) -> String {
    let (ms, s) = (unix_ms % 1000, unix_ms / 1000);
    format!("{:02}:{:02}:{:02}.{ms:03}Z", s / 3600 % 24, s / 60 % 60, s % 60)
}

fn line(sighting: &Sighting, out: &Output) -> String {
    let unix_ms = unix_millis();
    let Sighting { kind, topic, message, .. } = sighting;
    if out.json {
        let line = json!({ "time_ms": unix_ms, "kind": kind, "topic": topic, "message": message });
        return format!("{}\n", printable(&line.to_string()));
    }
    let style = if kind == "undecodable" { Style::Red } else { Style::Green };
    let width = if out.terminal { 10 } else { 0 };
    format!(
        "{} {} {} {}\n",
        out.paint(Style::Dim, clock(unix_ms)),
        out.paint(style, format_args!("{:width$}", printable(kind))),
        out.paint(Style::Cyan, printable(topic)),
        printable(&message.to_string()),
    )
}
