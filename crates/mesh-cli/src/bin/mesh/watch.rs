//! `mesh watch`.

use std::time::{SystemTime, UNIX_EPOCH};

use futures_util::StreamExt;
use mesh_core::{Limits, Result, mesh::Sighting, text::printable};
use serde_json::json;

use crate::{
    args::Watch,
    environment::mesh_url,
    output::{Output, Style, note},
    session::{stopped, with_mesh},
};

/// Messages that have already arrived are written together, up to this many.
const BATCH: usize = 256;

pub(crate) async fn run(args: Watch, out: &Output) -> Result<()> {
    let url = mesh_url(&args.url)?;
    let watching = with_mesh(&url, Limits::default(), async |mesh| {
        let watch = mesh.watch(args.pattern.as_deref()).await?;
        watch.caveats.iter().for_each(note);
        note(format_args!("watching {url}"));
        let mut batches =
            watch.sightings.take(args.count.unwrap_or(usize::MAX)).ready_chunks(BATCH);
        let mut missed = 0;
        while let Some(batch) = batches.next().await {
            let now =
                SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64;
            let lines: String = batch.iter().map(|sighting| line(sighting, now, out)).collect();
            out.write(lines.as_bytes()).await?;
            let dropped = mesh.stats().dropped;
            if dropped > std::mem::replace(&mut missed, dropped) {
                note(format_args!(
                    "{dropped} messages so far came faster than they could be shown"
                ));
            }
        }
        Ok(())
    });
    stopped(watching.await)
}

fn line(sighting: &Sighting, unix_ms: u64, out: &Output) -> String {
    let Sighting { kind, topic, message, .. } = sighting;
    if out.json {
        let line = json!({ "time_ms": unix_ms, "kind": kind, "topic": topic, "message": message });
        return format!("{}\n", printable(&line.to_string()));
    }
    let (ms, s) = (unix_ms % 1000, unix_ms / 1000);
    let time = format!("{:02}:{:02}:{:02}.{ms:03}Z", s / 3600 % 24, s / 60 % 60, s % 60);
    let style = if kind == "undecodable" { Style::Red } else { Style::Green };
    let width = if out.terminal { 10 } else { 0 };
    format!(
        "{} {} {} {}\n",
        out.paint(Style::Dim, time),
        out.paint(style, format_args!("{:width$}", printable(kind))),
        out.paint(Style::Cyan, printable(topic)),
        printable(&message.to_string()),
    )
}
