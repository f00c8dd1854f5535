//! One network with a caller and service processes for each protocol on it, and faults done to them.

use std::{
    path::PathBuf,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use anyhow::{Context, Result};
use futures_util::future::{join_all, try_join_all};
use mesh_cli::Protocol;
use mesh_core::kit::Task;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::{
    history::Outage,
    memory::{Memory, resident},
    network::{KEEPALIVE, Network},
    schedule::{Fault, Side},
    traffic::{Traffic, since},
    venue::Venue,
};
use crate::{
    lab::{Kind, Lab, PATIENCE, Process, until},
    relay::{Break, Flow, Relay},
};

/// How many events make a burst.
const BURST: usize = 4000;

pub(crate) struct Arena {
    pub(crate) lanes: Vec<Lane>,
    /// Of this process, which holds the callers.
    pub(crate) memory: Memory,
    pub(crate) network: Network,
    lab: Lab,
    epoch: Instant,
}

/// One protocol's caller and services.
pub(crate) struct Lane {
    pub(crate) traffic: Arc<Traffic>,
    pub(crate) outages: Vec<Outage>,
    /// Of the first service process, which lives until a rolling restart if there is a second.
    pub(crate) memory: Memory,
    instances: Vec<Instance>,
}

struct Instance {
    venue: Venue,
    /// Where it notes its requests and its events.
    files: [PathBuf; 2],
    process: Process,
}

impl Arena {
    /// Without a broker, the one protocol is Moleculer on its TCP transporter.
    pub(crate) async fn new(
        lab: &Lab,
        broker: Option<Kind>,
        protocols: &[Protocol],
    ) -> Result<Self> {
        let (network, epoch) = (Network::new(lab, broker).await?, Instant::now());
        let lanes = protocols.iter().map(|&protocol| {
            let (caller, services) = network.venues(lab, protocol);
            Lane::new(lab, caller, services, epoch)
        });
        let lanes = try_join_all(lanes).await?;
        Ok(Self { lanes, memory: Memory::default(), network, lab: lab.clone(), epoch })
    }

    /// Has each lane make at least `calls` calls, with each fault in the midst of a share of them.
    pub(crate) async fn run(&mut self, faults: &[Fault], calls: u64) -> Result<()> {
        let stop = CancellationToken::new();
        let traffic: Vec<_> = self.lanes.iter().map(|lane| lane.traffic.clone()).collect();
        let trickles: Vec<_> =
            traffic.iter().map(|t| Task::spawn(t.clone().trickle(stop.clone()))).collect();
        let share = calls.div_ceil(faults.len() as u64);
        for &fault in faults {
            let before: Vec<_> = traffic.iter().map(|traffic| traffic.started()).collect();
            let batches: Vec<_> =
                traffic.iter().map(|t| Task::spawn(t.clone().batch(share))).collect();
            let busy = async || {
                traffic.iter().zip(&before).any(|(t, before)| t.started() - before >= share / 4)
            };
            until("calls are being made", busy).await?;
            self.suffer(fault).await.with_context(|| format!("{fault:?}"))?;
            join_all(batches.into_iter().map(Task::join)).await;
            tracing::info!("{}: came through {fault:?}", traffic[0].venue.label());
            self.memory.note(resident(std::process::id())?);
            for lane in &mut self.lanes {
                lane.inspect()?;
            }
        }
        stop.cancel();
        join_all(trickles.into_iter().map(Task::join)).await;
        Ok(())
    }

    /// Injects a fault, undoes it, and waits until every instance serves again.
    async fn suffer(&mut self, fault: Fault) -> Result<()> {
        let start = since(self.epoch);
        let frozen = matches!(fault, Fault::Flow(Side::Callers | Side::Both, Flow::Frozen));
        let first_events: Vec<_> = self.lanes.iter().map(|l| l.traffic.events.started()).collect();
        let (network, server) = (&self.network, self.network.server.as_ref());
        match fault {
            Fault::Break(side, how) => {
                network.relays(side).for_each(|relay| relay.end(how));
                if how == Break::OneSided {
                    // NATS does not probe a client to which it is delivering.
                    sleep(KEEPALIVE * 2).await;
                    network.relays(side).for_each(Relay::reset_abandoned);
                }
            }
            Fault::Flow(side, flow) => {
                network.relays(side).for_each(|relay| relay.set(flow));
                match flow {
                    _ if frozen => self.until_refused(start).await,
                    Flow::Frozen => sleep(network.notice()).await,
                    _ => sleep(Duration::from_secs(1)).await,
                }
                network.relays(side).for_each(|relay| relay.set(Flow::Clear));
            }
            Fault::BrokerKilled => server.context("no broker")?.kill().await?,
            Fault::BrokerStopped => server.context("no broker")?.stop().await?,
            Fault::ServiceKilled => self.replace_last("KILL").await?,
            Fault::Overload => {
                join_all(self.lanes.iter().map(|lane| lane.traffic.events.burst(BURST))).await;
            }
            Fault::Redeployed => {
                for _ in 0..3 {
                    self.replace_last("TERM").await?;
                }
            }
            Fault::RollingRestart => {
                let each = self.lanes.iter_mut().map(async |lane| {
                    for index in 0..lane.instances.len() {
                        lane.replace(&self.lab, index, "TERM").await?;
                    }
                    anyhow::Ok(())
                });
                try_join_all(each).await?;
            }
        }
        if let Some(server) = &self.network.server {
            server.start().await?;
        }
        let end = since(self.epoch);
        for (lane, first_event) in self.lanes.iter_mut().zip(first_events) {
            let harmless = match fault {
                Fault::Overload => true,
                Fault::Redeployed | Fault::RollingRestart => lane.instances.len() > 1,
                _ => false,
            };
            if harmless {
                lane.traffic.events.until_handled(first_event).await;
            }
            lane.outages.push(Outage { what: format!("{fault:?}"), start, end, frozen, harmless });
        }
        try_join_all(self.lanes.iter().map(Lane::recover)).await?;
        Ok(())
    }

    async fn replace_last(&mut self, signal: &str) -> Result<()> {
        let each =
            self.lanes.iter_mut().map(|l| l.replace(&self.lab, l.instances.len() - 1, signal));
        try_join_all(each).await.map(drop)
    }

    /// Gives up silently: the history shows what failed to happen.
    async fn until_refused(&self, since: u64) {
        let refused = |lane: &Lane| lane.traffic.last_refused.load(Relaxed) > since;
        let all = async || self.lanes.iter().all(refused);
        let _ = tokio::time::timeout(PATIENCE / 2, until("every caller refuses", all)).await;
    }
}

impl Lane {
    async fn new(lab: &Lab, venue: Venue, services: Vec<Venue>, epoch: Instant) -> Result<Self> {
        let traffic =
            Traffic::new(venue.clone(), venue.join().await?, &lab.folder("history")?, epoch)?;
        let mut instances = Vec::new();
        for (n, venue) in services.into_iter().enumerate() {
            let files = [&traffic.runs, &traffic.events.handled].map(|f| f.join(n.to_string()));
            let process = start(lab, &venue, &files).await?;
            instances.push(Instance { venue, files, process });
        }
        venue.until_served(&*traffic.caller).await?;
        Ok(Self { traffic, outages: Vec::new(), memory: Memory::default(), instances })
    }

    /// Ends an instance with `signal`, and starts it again. After a graceful stop, it waits until
    /// the new process serves, as a deployment does.
    async fn replace(&mut self, lab: &Lab, index: usize, signal: &str) -> Result<()> {
        let Instance { venue, files, process } = &mut self.instances[index];
        process.signal(signal)?;
        let graceful = signal == "TERM";
        if !process.wait().await?.success() && graceful {
            return Err(process.failure(&format!("of {venue} did not stop cleanly")));
        }
        *process = start(lab, venue, files).await?;
        if graceful { self.recover().await } else { Ok(()) }
    }

    /// Waits until each instance has taken a new request, and calls are answered.
    async fn recover(&self) -> Result<()> {
        let noted = |instance: &Instance| instance.files[0].metadata().map_or(0, |file| file.len());
        let before: Vec<_> = self.instances.iter().map(noted).collect();
        for (instance, before) in self.instances.iter().zip(before) {
            let serves = until("it serves", async || noted(instance) > before).await;
            let what = format!("of {} never served again", instance.venue);
            serves.map_err(|_| instance.process.failure(&what))?;
        }
        let what = format!("calls of {} work again", self.traffic.venue);
        until(&what, async || self.traffic.is_steady().await).await
    }

    fn inspect(&mut self) -> Result<()> {
        for Instance { venue, process, .. } in &mut self.instances {
            if !process.is_running() {
                return Err(process.failure(&format!("of {venue} has ended")));
            }
        }
        self.memory.note(resident(self.instances[0].process.id())?);
        Ok(())
    }
}

/// Tries several times, since the broker may still hold the name for a process that was killed.
async fn start(lab: &Lab, venue: &Venue, [runs, events]: &[PathBuf; 2]) -> Result<Process> {
    let mut tries = 0;
    loop {
        match lab.spawn(&mut venue.listening_witness(runs, events)?)?.ready().await {
            Err(_) if tries < 20 => tries += 1,
            started => return started,
        }
        sleep(Duration::from_millis(250)).await;
    }
}
