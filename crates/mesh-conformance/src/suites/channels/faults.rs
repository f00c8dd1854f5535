//! Messages under a schedule of faults, and the check that none that was confirmed is lost.
//!
//! The senders are in this process. The consumers are `mesh serve --channel` processes of one
//! group, which print each message before they acknowledge it.

use std::{
    collections::{HashMap, HashSet},
    fmt,
    sync::Arc,
    time::Duration,
};

use anyhow::{Result, ensure};
use futures_util::future::join_all;
use mesh_core::kit::Task;
use moleculer_v4::{Channels, Node};
use parking_lot::Mutex;

use super::{BROKERS, durable};
use crate::{
    lab::{self, Lab, Process, Server, until},
    relay::{Break, Flow, Relay},
    report::{Direction::Other, Report},
};

const SENDERS: usize = 8;
const CONSUMERS: usize = 2;

/// How many confirmed messages a sender may be ahead of the consumers.
const MAX_BACKLOG: usize = 2000;

/// A long run has at least one fault for this many messages.
const MESSAGES_PER_FAULT: usize = 2000;

#[derive(Clone, Copy, Debug)]
enum Fault {
    /// One consumer is frozen until it holds messages, then killed and started again.
    ConsumerKilled,
    /// One consumer is asked to stop, and started again.
    ConsumerStopped,
    BrokerKilled,
    BrokerStopped,
    /// Every connection to the broker ends.
    Break(Break),
    /// No bytes pass until the connections have been given up.
    Frozen,
}

const FAULTS: [Fault; 7] = [
    Fault::ConsumerKilled,
    Fault::BrokerKilled,
    Fault::Break(Break::Reset),
    Fault::ConsumerStopped,
    Fault::BrokerStopped,
    Fault::Break(Break::Cut),
    Fault::Frozen,
];

/// What became of each message, by its number.
#[derive(Default)]
struct History {
    sent: u64,
    confirmed: HashSet<u64>,
    /// The sends that failed, and said that the message was certainly not stored.
    refused: HashSet<u64>,
    /// How often each was handled.
    handled: HashMap<u64, u32>,
}

struct Run<'a> {
    lab: &'a Lab,
    server: &'a Server,
    relay: Relay,
    namespace: String,
    history: Arc<Mutex<History>>,
    /// Each with the task that reads what it prints.
    consumers: Vec<(Process, Task)>,
}

/// Sends at least `messages` messages, spread over the three brokers, and prints the figures.
pub async fn run(lab: &Lab, report: &Report, messages: u64, seed: u64) {
    let each = messages as usize / BROKERS.len();
    let runs = BROKERS.map(async |kind| {
        let mut random = fastrand::Rng::with_seed(seed ^ (kind as u64) << 32);
        let decks = std::iter::repeat_with(|| {
            let mut deck = FAULTS;
            random.shuffle(&mut deck);
            deck
        });
        let faults: Vec<_> =
            decks.flatten().take(each.div_ceil(MESSAGES_PER_FAULT).max(FAULTS.len())).collect();
        let outcome = async {
            let server = lab.private(durable(kind)).await?;
            let history = run_faults(lab, &server, &faults, each.div_ceil(faults.len())).await?;
            println!("channels on {}: {} faults, {history}", kind.label(), faults.len());
            Ok(())
        };
        let group = report.group("channels", kind.label(), "faults");
        group.record(Other, "no confirmed message is lost", outcome.await);
    });
    join_all(runs).await;
}

/// The first three kinds of fault, once each.
pub(super) async fn short_run(lab: &Lab, server: &Server) -> Result<()> {
    run_faults(lab, server, &FAULTS[..3], 200).await.map(drop)
}

/// Injects each fault, with `between` more messages confirmed before and after it, and checks the
/// history.
async fn run_faults(
    lab: &Lab,
    server: &Server,
    faults: &[Fault],
    between: usize,
) -> Result<History> {
    let (relay, namespace) = (Relay::start(server.port()).await?, lab.unique("faults"));
    let mut run = Run { lab, server, relay, namespace, history: Arc::default(), consumers: vec![] };
    for _ in 0..CONSUMERS {
        run.start_consumer().await?;
    }
    let builder = Node::builder(lab.unique("mem://senders")).namespace(&run.namespace);
    let node = builder.channels(Channels::new(run.url())).start().await?;
    let send = |_| Task::spawn(send(node.clone(), run.history.clone()));
    let senders: Vec<_> = (0..SENDERS).map(send).collect();
    run.progress(between).await?;
    for &fault in faults {
        run.inject(fault).await?;
        run.progress(between).await.map_err(|error| error.context(format!("after {fault:?}")))?;
    }
    drop(senders);
    let _lost_some = until("all is handled", async || run.missing().is_empty()).await;
    let missing = run.missing();
    ensure!(missing.is_empty(), "{} confirmed messages are lost: {missing:?}", missing.len());
    let history = std::mem::take(&mut *run.history.lock());
    let ghost = history.refused.iter().find(|number| history.handled.contains_key(number));
    ensure!(
        ghost.is_none(),
        "message {ghost:?} was handled, though its send said it was not stored"
    );
    Ok(history)
}

async fn send(node: Node, history: Arc<Mutex<History>>) {
    loop {
        let number = {
            let mut history = history.lock();
            let has_room = history.confirmed.len() < history.handled.len() + MAX_BACKLOG;
            history.sent += u64::from(has_room);
            has_room.then_some(history.sent)
        };
        if let Some(number) = number {
            match node.send_to_channel("numbers", number).await {
                Ok(()) => {
                    history.lock().confirmed.insert(number);
                    continue;
                }
                Err(error) if error.may_have_run() => {}
                Err(_) => drop(history.lock().refused.insert(number)),
            }
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

impl Run<'_> {
    fn url(&self) -> String {
        format!("{}?keepalive=1s", self.relay.url(self.server.kind().scheme()))
    }

    async fn start_consumer(&mut self) -> Result<()> {
        let url = format!(
            "moleculer+mem://alone?namespace={}&channels={}%26wait=true\
             &channel_max_in_flight=16&channel_redeliver_after=2s",
            self.namespace,
            self.url(),
        );
        let mut command = lab::program("mesh")?;
        command.args(["serve", &url, "numbers", "--channel"]);
        let mut process = self.lab.spawn(&mut command)?.ready().await?;
        let (mut lines, history) = (process.take_lines()?, self.history.clone());
        let reader = Task::spawn(async move {
            while let Ok(Some(line)) = lines.next_line().await {
                if let Ok(number) = line.parse() {
                    *history.lock().handled.entry(number).or_default() += 1;
                }
            }
        });
        self.consumers.push((process, reader));
        Ok(())
    }

    /// Waits until `count` more messages have been confirmed, and as many handled.
    async fn progress(&self, count: usize) -> Result<()> {
        let counts = || {
            let history = self.history.lock();
            [history.confirmed.len(), history.handled.len()]
        };
        let [confirmed, handled] = counts();
        let has_passed = || counts()[0] >= confirmed + count && counts()[1] >= handled + count;
        until("messages flow", async || has_passed()).await
    }

    async fn inject(&mut self, fault: Fault) -> Result<()> {
        match fault {
            Fault::ConsumerKilled | Fault::ConsumerStopped => {
                let (mut process, reader) = self.consumers.remove(0);
                if matches!(fault, Fault::ConsumerKilled) {
                    process.signal("STOP")?;
                    tokio::time::sleep(Duration::from_millis(200)).await;
                    process.signal("KILL")?;
                } else {
                    process.signal("TERM")?;
                }
                process.wait().await?;
                reader.join().await;
                return self.start_consumer().await;
            }
            Fault::BrokerKilled => self.server.kill().await?,
            Fault::BrokerStopped => self.server.stop().await?,
            Fault::Break(how) => self.relay.end(how),
            Fault::Frozen => {
                self.relay.set(Flow::Frozen);
                // Clients give a silent link up within four keepalive periods.
                tokio::time::sleep(Duration::from_secs(5)).await;
                self.relay.set(Flow::Clear);
            }
        }
        self.server.start().await
    }

    /// The confirmed messages that no consumer has handled.
    fn missing(&self) -> Vec<u64> {
        let history = self.history.lock();
        let confirmed = history.confirmed.iter().copied();
        confirmed.filter(|number| !history.handled.contains_key(number)).collect()
    }
}

impl fmt::Display for History {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (confirmed, refused) = (self.confirmed.len(), self.refused.len());
        let unknown = self.sent as usize - confirmed - refused;
        let repeated = self.handled.values().filter(|times| **times > 1).count();
        write!(f, "{confirmed} confirmed, {refused} refused, {unknown} unknown, ")?;
        write!(f, "{repeated} handled more than once")
    }
}
