//! Numbered events on their way through a bridge: senders, listeners and the bridge's counters.

use std::{process::Command, sync::Arc};

use anyhow::{Context, Result, ensure};
use futures_util::StreamExt;
use mesh_cli::MeshUrl;
use mesh_core::{
    Limits,
    kit::Task,
    mesh::{Event, Mesh},
};
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::mesh;
use crate::lab::{self, Lab, Process, free_port, until};

/// The text of a route for events; each end is a URL and a name.
pub(super) fn event_route(listen: (&str, &str), emit: (&str, &str)) -> String {
    let end = |(url, event)| format!("{{ url = {url:?}, event = {event:?} }}");
    format!("[[route]]\nlisten = {}\nemit = {}\n", end(listen), end(emit))
}

pub(super) struct Bridge {
    pub(super) process: Process,
    lab: Lab,
    port: u16,
}

impl Bridge {
    pub(super) async fn start(lab: &Lab, routes: &str) -> Result<Self> {
        let port = free_port()?;
        let mut command = mesh(&["bridge", "--threads", "2", "--metrics", &port.to_string()])?;
        let process = lab.spawn(command.arg(lab.file("bridge.toml", routes)?))?.ready().await?;
        Ok(Self { process, lab: lab.clone(), port })
    }

    /// How many calls or events of a route have passed, have failed, were dropped and are waiting.
    pub(super) async fn counters(&self, route: usize) -> Result<[u64; 4]> {
        let mut curl = Command::new("curl");
        curl.args(["-sS", "--noproxy", "*", &format!("http://127.0.0.1:{}/metrics", self.port)]);
        let page = self.lab.output(&mut curl, b"").await?.expect(0)?.text();
        let route = format!("route=\"{route}\"");
        let value = |word: &str| {
            let line = page.lines().find(|line| line.contains(&route) && line.contains(word));
            line?.rsplit(' ').next()?.parse().ok()
        };
        let values = ["passed", "failed", "dropped", "mesh_bridge_waiting"].map(value);
        ensure!(values.iter().all(Option::is_some), "a counter is missing:\n{page}");
        Ok(values.map(Option::unwrap_or_default))
    }

    pub(super) async fn reaches(&self, route: usize, expected: [u64; 4]) -> Result<()> {
        let reached = async || self.counters(route).await.is_ok_and(|now| now == expected);
        let waited = until(&format!("route {route} counts {expected:?}"), reached).await;
        let now = self.counters(route).await;
        waited.with_context(|| self.process.failure(&format!("counts {now:?}")))
    }

    pub(super) async fn stop(&mut self) -> Result<()> {
        self.process.signal("TERM")?;
        ensure!(self.process.wait().await?.success(), self.process.failure("did not stop cleanly"));
        Ok(())
    }
}

/// Joins a mesh in which a bridge listens, and waits until the listeners are discovered where the
/// protocol announces them.
pub(super) async fn sender(url: &str, event: &str, copies: usize) -> Result<Arc<dyn Mesh>> {
    let member = mesh_cli::join(url, Limits::default()).await?;
    let known = async || member.listeners(event, None).is_none_or(|all| all.len() >= copies);
    until("the bridge is known to listen", known).await?;
    Ok(member)
}

/// Sends an event for each number, which travels in a field that a Kaa record has too.
pub(super) async fn send(
    member: &Arc<dyn Mesh>,
    name: &str,
    numbers: impl IntoIterator<Item = u64>,
) -> Result<()> {
    for n in numbers {
        member.emit(Event::new(name, json!({ "tenantId": n.to_string() }).to_string())).await?;
    }
    Ok(())
}

/// Notes the numbers that [`send`] sent, as they arrive.
pub(super) struct Listener {
    numbers: Arc<Mutex<Vec<u64>>>,
    _member: Arc<dyn Mesh>,
    _reading: Task,
}

impl Listener {
    pub(super) async fn start(url: &str, event: &str) -> Result<Self> {
        let _member = mesh_cli::join(url, Limits::default()).await?;
        let (events, numbers) =
            (_member.listen(event, "tests").await?, Arc::<Mutex<Vec<_>>>::default());
        let seen = numbers.clone();
        let _reading = Task::spawn(events.for_each(move |event| {
            let payload: Value = serde_json::from_slice(&event.payload).unwrap_or_default();
            seen.lock().extend(payload["tenantId"].as_str().and_then(|n| n.parse::<u64>().ok()));
            async {}
        }));
        Ok(Self { numbers, _member, _reading })
    }

    pub(super) fn count(&self) -> u64 {
        self.numbers.lock().len() as u64
    }

    /// Waits for `count` events, and returns all that have come.
    pub(super) async fn take(&self, count: u64) -> Result<Vec<u64>> {
        let waited =
            until(&format!("{count} events have come"), async || self.count() >= count).await;
        waited.with_context(|| format!("{} have come", self.count()))?;
        Ok(self.numbers.lock().clone())
    }

    /// Checks that each number below `count` comes exactly once.
    pub(super) async fn gets_each_once(&self, count: u64) -> Result<()> {
        let mut numbers = self.take(count).await?;
        numbers.sort_unstable();
        ensure!(numbers.iter().copied().eq(0..count), "some of {} came twice", numbers.len());
        Ok(())
    }
}

/// Starts the Node.js program `events.js` in the Moleculer mesh at `url`.
pub(super) async fn node(lab: &Lab, url: &str) -> Result<Process> {
    let url = MeshUrl::parse(url)?;
    let mut command = lab::node("cli/events.js")?;
    command.args([url.broker.to_string(), url.option("namespace").unwrap_or_default()]);
    lab.spawn(&mut command)?.ready().await
}

/// Waits until that program has heard `count` events, and returns all that it has.
pub(super) async fn heard(node: &mut Process, count: usize) -> Result<Vec<Value>> {
    let mut all = Vec::new();
    let enough = async || {
        let answer = node.ask(&json!({})).await.unwrap_or_default();
        all = answer.as_array().cloned().unwrap_or_default();
        all.len() >= count
    };
    let waited = until(&format!("Node.js has heard {count} events"), enough).await;
    waited.with_context(|| format!("it has heard {}", all.len()))?;
    Ok(all)
}
