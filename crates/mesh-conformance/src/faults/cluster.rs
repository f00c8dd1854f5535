//! A fault cluster: one network, a caller and service processes for each protocol on it, and the
//! injection of faults.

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
    fixture::ProtocolFixture,
    history::Outage,
    memory::{Memory, resident},
    network::{KEEPALIVE, Network},
    schedule::{Fault, Side},
    traffic::{Traffic, since},
};
use crate::{
    lab::{Kind, Lab, MAX_WAIT, Process, until},
    relay::{Break, Flow, Relay},
};

/// How many events make a burst.
const BURST: usize = 4000;

pub(crate) struct FaultCluster {
    pub(crate) workloads: Vec<Workload>,
    /// The memory of this process, which holds the callers.
    pub(crate) memory: Memory,
    pub(crate) network: Network,
    lab: Lab,
    epoch: Instant,
}

/// One protocol's caller and services.
pub(crate) struct Workload {
    pub(crate) traffic: Arc<Traffic>,
    pub(crate) outages: Vec<Outage>,
    /// The memory of the first service process. If there is a second, the first lives until a
    /// rolling restart.
    pub(crate) memory: Memory,
    instances: Vec<Instance>,
}

struct Instance {
    fixture: ProtocolFixture,
    /// The files in which it logs its requests and its events.
    files: [PathBuf; 2],
    process: Process,
}

impl FaultCluster {
    /// Without a broker, the one protocol is Moleculer on its TCP transporter.
    pub(crate) async fn new(
        lab: &Lab,
        broker: Option<Kind>,
        protocols: &[Protocol],
    ) -> Result<Self> {
        let (network, epoch) = (Network::new(lab, broker).await?, Instant::now());
        let workloads = protocols.iter().map(|&protocol| {
            let (caller, services) = network.fixtures(lab, protocol);
            Workload::new(lab, caller, services, epoch)
        });
        let workloads = try_join_all(workloads).await?;
        Ok(Self { workloads, memory: Memory::default(), network, lab: lab.clone(), epoch })
    }

    /// Makes at least `calls` calls in each workload, and injects the faults at even intervals
    /// among them.
    pub(crate) async fn run(&mut self, faults: &[Fault], calls: u64) -> Result<()> {
        let stop = CancellationToken::new();
        let traffic: Vec<_> =
            self.workloads.iter().map(|workload| workload.traffic.clone()).collect();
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
            self.inject_and_recover(fault).await.with_context(|| format!("{fault:?}"))?;
            join_all(batches.into_iter().map(Task::join)).await;
            tracing::info!("{}: came through {fault:?}", traffic[0].fixture.label());
            self.memory.note(resident(std::process::id())?);
            for workload in &mut self.workloads {
                workload.inspect()?;
            }
        }
        stop.cancel();
        join_all(trickles.into_iter().map(Task::join)).await;
        Ok(())
    }

    /// Injects a fault, undoes it, and waits until every instance serves again.
    async fn inject_and_recover(&mut self, fault: Fault) -> Result<()> {
        let start = since(self.epoch);
        let frozen = matches!(fault, Fault::Flow(Side::Callers | Side::Both, Flow::Frozen));
        let first_events: Vec<_> =
            self.workloads.iter().map(|l| l.traffic.events.started()).collect();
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
                join_all(
                    self.workloads.iter().map(|workload| workload.traffic.events.burst(BURST)),
                )
                .await;
            }
            Fault::Redeployed => {
                for _ in 0..3 {
                    self.replace_last("TERM").await?;
                }
            }
            Fault::RollingRestart => {
                let each = self.workloads.iter_mut().map(async |workload| {
                    for index in 0..workload.instances.len() {
                        workload.replace(&self.lab, index, "TERM").await?;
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
        for (workload, first_event) in self.workloads.iter_mut().zip(first_events) {
            let harmless = match fault {
                Fault::Overload => true,
                Fault::Redeployed | Fault::RollingRestart => workload.instances.len() > 1,
                _ => false,
            };
            if harmless {
                workload.traffic.events.until_handled(first_event).await;
            }
            workload.outages.push(Outage {
                what: format!("{fault:?}"),
                start,
                end,
                frozen,
                harmless,
            });
        }
        try_join_all(self.workloads.iter().map(Workload::recover)).await?;
        Ok(())
    }

    async fn replace_last(&mut self, signal: &str) -> Result<()> {
        let each =
            self.workloads.iter_mut().map(|l| l.replace(&self.lab, l.instances.len() - 1, signal));
        try_join_all(each).await.map(drop)
    }

    /// Waits until calls are refused. It gives up silently, since the history shows what failed to
    /// happen.
    async fn until_refused(&self, since: u64) {
        let refused = |workload: &Workload| workload.traffic.last_refused.load(Relaxed) > since;
        let all = async || self.workloads.iter().all(refused);
        let _ = tokio::time::timeout(MAX_WAIT / 2, until("every caller refuses", all)).await;
    }
}

impl Workload {
    async fn new(
        lab: &Lab,
        fixture: ProtocolFixture,
        services: Vec<ProtocolFixture>,
        epoch: Instant,
    ) -> Result<Self> {
        let traffic =
            Traffic::new(fixture.clone(), fixture.join().await?, &lab.folder("history")?, epoch)?;
        let mut instances = Vec::new();
        for (n, fixture) in services.into_iter().enumerate() {
            let files = [&traffic.runs, &traffic.events.handled].map(|f| f.join(n.to_string()));
            let process = start(lab, &fixture, &files).await?;
            instances.push(Instance { fixture, files, process });
        }
        fixture.until_served(&*traffic.caller).await?;
        Ok(Self { traffic, outages: Vec::new(), memory: Memory::default(), instances })
    }

    /// Ends an instance with `signal`, and starts it again. After a graceful stop, it waits until
    /// the new process serves, as a deployment does.
    async fn replace(&mut self, lab: &Lab, index: usize, signal: &str) -> Result<()> {
        let Instance { fixture, files, process } = &mut self.instances[index];
        process.signal(signal)?;
        let graceful = signal == "TERM";
        if !process.wait().await?.success() && graceful {
            return Err(process.failure(&format!("of {fixture} did not stop cleanly")));
        }
        *process = start(lab, fixture, files).await?;
        if graceful { self.recover().await } else { Ok(()) }
    }

    /// Waits until each instance has taken a new request, and calls are answered.
    async fn recover(&self) -> Result<()> {
        let noted = |instance: &Instance| instance.files[0].metadata().map_or(0, |file| file.len());
        let before: Vec<_> = self.instances.iter().map(noted).collect();
        for (instance, before) in self.instances.iter().zip(before) {
            let serves = until("it serves", async || noted(instance) > before).await;
            let what = format!("of {} never served again", instance.fixture);
            serves.map_err(|_| instance.process.failure(&what))?;
        }
        let what = format!("calls of {} work again", self.traffic.fixture);
        until(&what, async || self.traffic.is_steady().await).await
    }

    fn inspect(&mut self) -> Result<()> {
        for Instance { fixture, process, .. } in &mut self.instances {
            if !process.is_running() {
                return Err(process.failure(&format!("of {fixture} has ended")));
            }
        }
        self.memory.note(resident(self.instances[0].process.id())?);
        Ok(())
    }
}

/// Tries several times, since the broker may still hold the name for a process that was killed.
async fn start(
    lab: &Lab,
    fixture: &ProtocolFixture,
    [runs, events]: &[PathBuf; 2],
) -> Result<Process> {
    let mut tries = 0;
    loop {
        match lab.spawn(&mut fixture.listening_echo_service(runs, events)?)?.ready().await {
            Err(_) if tries < 20 => tries += 1,
            started => return started,
        }
        sleep(Duration::from_millis(250)).await;
    }
}
