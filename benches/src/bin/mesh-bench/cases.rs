//! What is compared with what, and the targets.

use std::{fmt, process::Command, time::Duration};

use anyhow::{Result, ensure};
use mesh_bench::samples::{CALLER, SERVICE};
use mesh_conformance::lab::{self, Kind, Setup, free_port};

use crate::{
    echo::{Mesh, NODE, OURS, RUNTIMES},
    harness::Harness,
    instructions,
    measure::{Candidate, Figures, Rules},
    report::{
        Bound::{AtLeast, AtMost},
        Report, Section,
    },
    shop::Shop,
};

const SMALL: usize = 128;
const LARGE: usize = 64 * 1024;
const STREAM_BYTES: usize = 1 << 20;

/// How much the CPU time of a call may grow and still be called flat.
const FLAT: f64 = 1.25;

#[derive(Clone, Copy)]
pub(crate) enum Case {
    /// An echo with a payload of this size.
    Echo(Mesh, usize),
    /// Another Moleculer workload: its name in the report, its name for the caller, and the
    /// serializer.
    Other(&'static str, &'static str, &'static str),
    Instructions(Mesh),
    Computing,
    Shop,
    /// Postman's sidecars, with a backend that takes this many milliseconds.
    Sidecars(u64),
    InFlight(Mesh),
    KnownNodes,
}

pub(crate) fn all() -> Vec<Case> {
    let echoes = |size| Mesh::all().map(move |mesh| Case::Echo(mesh, size));
    let mut all: Vec<_> = echoes(SMALL).chain(echoes(LARGE)).collect();
    all.extend([
        Case::Instructions(Mesh::MOLECULER),
        Case::Instructions(Mesh::KAA),
        Case::Other("local calls", "local", "JSON"),
        Case::Other("local calls, unparsed", "unparsed", "JSON"),
        Case::Other("events", "emit", "JSON"),
        Case::Other("streams, JSON", "stream", "JSON"),
        Case::Other("streams, CBOR", "stream", "CBOR"),
        Case::Computing,
        Case::Shop,
        Case::Sidecars(0),
        Case::Sidecars(10),
    ]);
    all.extend(Mesh::PROTOCOLS.map(Case::InFlight));
    all.push(Case::KnownNodes);
    all
}

/// Runs every case, and fails afterwards if one could not be measured.
pub(crate) async fn run(
    cases: &[Case],
    harness: &Harness,
    rules: Rules,
    report: &mut Report,
) -> Result<()> {
    let mut failures = 0;
    for (done, case) in cases.iter().enumerate() {
        eprintln!("[{}/{}] {case}", done + 1, cases.len());
        let mut run = Run { harness, rules, report };
        if let Err(error) = run.case(*case).await {
            eprintln!("error: {error:#}");
            report.note(format!("Failed: {case}."));
            failures += 1;
        }
        // The brokers clear up after the processes that have just been killed.
        tokio::time::sleep(Duration::from_millis(300)).await;
    }
    ensure!(failures == 0, "{failures} of the cases failed");
    Ok(())
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Echo(mesh, SMALL) => write!(f, "small echo {mesh}"),
            Self::Echo(mesh, _) => write!(f, "large echo {mesh}"),
            Self::Other(name, ..) => write!(f, "typed moleculer {name}"),
            Self::Instructions(mesh) => write!(f, "instructions {mesh}"),
            Self::Computing => f.write_str("computing handler"),
            Self::Shop => f.write_str("shop through the gateway"),
            Self::Sidecars(delay) => write!(f, "postman sidecars, {delay} ms backend"),
            Self::InFlight(mesh) => write!(f, "in flight {mesh}"),
            Self::KnownNodes => write!(f, "known nodes {}", Mesh::MOLECULER),
        }
    }
}

struct Run<'a> {
    harness: &'a Harness,
    rules: Rules,
    report: &'a mut Report,
}

impl Run<'_> {
    async fn case(&mut self, case: Case) -> Result<()> {
        match case {
            Case::Echo(mesh, _) | Case::InFlight(mesh)
                if mesh.broker.is_some_and(Kind::is_stand_in) =>
            {
                let why = "nsqd and nsqlookupd are not on PATH";
                self.report.note(format!("Skipped: {case}, since {why}."));
                Ok(())
            }
            Case::Echo(mesh, size) => self.echo(mesh, size).await,
            Case::Other(name, work, serializer) => self.other(name, work, serializer).await,
            Case::Instructions(mesh) => self.instructions(mesh).await,
            Case::Computing => self.computing().await,
            Case::Shop => self.shop().await,
            Case::Sidecars(delay) => self.sidecars(delay).await,
            Case::InFlight(mesh) => self.in_flight(mesh).await,
            Case::KnownNodes => self.known_nodes().await,
        }
    }

    async fn echo(&mut self, mesh: Mesh, size: usize) -> Result<()> {
        let mut candidates = mesh.candidates(self.harness, size).await?;
        let sections = match size {
            SMALL => [(1, Section::SmallAlone), (64, Section::Small)],
            _ => [(1, Section::LargeAlone), (64, Section::Large)],
        };
        for (concurrency, section) in sections {
            candidates.iter_mut().for_each(|c| c.concurrency = concurrency);
            let figures = self.compare(section, mesh, &mut candidates).await?;
            if mesh.broker.is_some() {
                self.judge_echo(mesh, section, &figures);
            }
        }
        Ok(())
    }

    fn judge_echo(&mut self, mesh: Mesh, section: Section, figures: &[Figures]) {
        let [default, one_thread, bare, original @ ..] = figures else {
            return;
        };
        for (ours, (who, _)) in [default, one_thread].into_iter().zip(RUNTIMES) {
            let case = format!("{mesh}, {who}");
            let mut target = |what, ratio, bound| self.report.target(what, &case, ratio, bound);
            let (rate, p50) = (ours.rate / bare.rate, ours.p50_us / bare.p50_us);
            match section {
                Section::Small => target("Calls against the bare client", rate, AtLeast(0.8)),
                Section::SmallAlone => target("p50 against the bare client", p50, AtMost(1.2)),
                Section::Large => {
                    target("64 KiB calls against the bare client", rate, AtLeast(0.8))
                }
                _ => target("64 KiB p50 against the bare client", p50, AtMost(1.2)),
            }
            if let ([node], Section::Small, Some(Kind::Nats | Kind::Redis)) =
                (original, section, mesh.broker)
            {
                target("Calls against Node.js", ours.rate / node.rate, AtLeast(3.5));
                target("CPU against Node.js", ours.cpu_us / node.cpu_us, AtMost(0.25));
                target("Memory against Node.js", ours.peak_mib / node.peak_mib, AtMost(0.125));
            }
        }
    }

    async fn instructions(&mut self, mesh: Mesh) -> Result<()> {
        if lab::find("valgrind").is_none() {
            self.report.note("Skipped: counting instructions, since valgrind is not on PATH.");
            return Ok(());
        }
        for (who, threads) in RUNTIMES {
            let count = instructions::per_call(self.harness, mesh, threads, SMALL).await?;
            let what = "Instructions a call, both ends";
            self.report.target(what, format!("{mesh}, {who}"), count, AtMost(11_000.0));
        }
        Ok(())
    }

    async fn other(&mut self, name: &str, work: &str, serializer: &str) -> Result<()> {
        let (harness, broker) = (self.harness, Mesh::MOLECULER.url(self.harness).await?);
        let size = if work == "stream" { STREAM_BYTES } else { SMALL };
        let mut candidates = Vec::new();
        for (who, threads) in RUNTIMES.into_iter().chain([(NODE, "")]) {
            let url =
                format!("{broker}?serializer={serializer}&namespace={}", harness.short_name());
            let program = |work: &str, node| match who {
                // Node.js never encodes a local call.
                NODE if work == "unparsed" => {
                    harness.node(&format!("local {url}&node={node} {size}"))
                }
                NODE => harness.node(&format!("{work} {url}&node={node} {size}")),
                _ => Ok(harness.moleculer(&format!("{threads} {work} {url}&node={node} {size}"))),
            };
            let mut services = Vec::new();
            if !matches!(work, "local" | "unparsed") {
                services.push(harness.service(program("serve", SERVICE)?).await?);
            }
            let caller = harness.caller(program(work, CALLER)?).await?;
            let mut candidate = Candidate::new(who, caller, services);
            candidate.concurrency = 1;
            candidates.push(candidate);
        }
        let figures = self.compare(Section::Other, name, &mut candidates).await?;
        if let ("local", [ours @ .., node]) = (work, figures.as_slice()) {
            for (ours, (who, _)) in ours.iter().zip(RUNTIMES) {
                let what = "Local calls against Node.js";
                self.report.target(what, who, ours.rate / node.rate, AtLeast(1.0));
            }
        }
        Ok(())
    }

    async fn computing(&mut self) -> Result<()> {
        let (harness, mesh, mut candidates) = (self.harness, Mesh::MOLECULER, Vec::new());
        for workers in ["1", "2"] {
            let url = format!("{}?namespace={}", mesh.url(harness).await?, harness.short_name());
            let service = harness.moleculer(&format!("{workers} serve {url} {SMALL}"));
            let service = harness.service(service).await?;
            let caller = harness.moleculer(&format!("default compute {url} {SMALL}"));
            candidates.push(Candidate::new(workers, harness.caller(caller).await?, vec![service]));
        }
        let figures = self.compare(Section::Computing, mesh, &mut candidates).await?;
        let gain = figures[1].rate / figures[0].rate;
        self.report.target("Two workers against one", mesh, gain, AtLeast(1.6));
        Ok(())
    }

    async fn shop(&mut self) -> Result<()> {
        let (mut gateways, mut candidates) = (Vec::new(), Vec::new());
        for who in [OURS, NODE] {
            let Shop { gateway, candidate } = Shop::open(self.harness, who).await?;
            gateways.push(gateway);
            candidates.push(candidate);
        }
        self.compare(Section::Shop, "products.create", &mut candidates).await?;
        Ok(())
    }

    async fn sidecars(&mut self, delay: u64) -> Result<()> {
        let (harness, broker, port) =
            (self.harness, Mesh::POSTMAN.url(self.harness).await?, free_port()?);
        let backend = harness.role(&format!("backend {port} {delay}"));
        let backend = harness.service(backend).await?;
        let http = |port, name: &str| {
            harness.caller(harness.role(&format!("http {port} /{name}/ {SMALL}")))
        };
        let through = async |who: &str, program: &dyn Fn() -> Command| {
            let (from, to) = (harness.lab.unique(CALLER), harness.lab.unique(SERVICE));
            let (far, _) = harness.sidecar(program(), &to, &broker, port).await?;
            let (near, entrance) = harness.sidecar(program(), &from, &broker, port).await?;
            let services = vec![far, near, backend.clone()];
            anyhow::Ok(Candidate::new(who, http(entrance, &to).await?, services))
        };
        let mut candidates = vec![through(OURS, &|| harness.ours("postman")).await?];
        candidates.push(match delay {
            0 => Mesh::POSTMAN.bare(harness, SMALL).await?,
            _ => Candidate::new("direct", http(port, SERVICE).await?, vec![backend.clone()]),
        });
        match lab::find("postman-go") {
            Some(path) => candidates.push(through("Go", &|| Command::new(&path)).await?),
            None => self.report.note("Skipped: the Go sidecar, since postman-go is not on PATH."),
        }
        let case = format!("{delay} ms backend");
        let figures = self.compare(Section::Sidecars, &case, &mut candidates).await?;
        let (what, bound) = match delay {
            0 => ("Two sidecars against the bare client", AtLeast(0.5)),
            _ => ("Two sidecars against direct calls", AtLeast(0.7)),
        };
        self.report.target(what, case, figures[0].rate / figures[1].rate, bound);
        Ok(())
    }

    async fn in_flight(&mut self, mesh: Mesh) -> Result<()> {
        let url = mesh.url(self.harness).await?;
        let service = mesh.serve(self.harness, &url).await?;
        let mut candidates = [64, 640, 6400].map(|concurrency| {
            let mut candidate = mesh.ours(self.harness, &url, SMALL, service.clone());
            (candidate.name, candidate.concurrency) = (concurrency.to_string(), concurrency);
            candidate
        });
        let figures = self.compare(Section::InFlight, mesh, &mut candidates).await?;
        let growth = figures[2].cpu_us / figures[0].cpu_us;
        let what = "CPU with 6,400 in flight against 64";
        self.report.target(what, mesh, growth, AtMost(FLAT));
        Ok(())
    }

    async fn known_nodes(&mut self) -> Result<()> {
        let (harness, mesh) = (self.harness, Mesh::MOLECULER);
        let (mut brokers, mut candidates) = (Vec::new(), Vec::new());
        for nodes in [10, 100, 1000] {
            let broker = harness.lab.private(Setup::new(Kind::Nats)).await?;
            let simulated = harness.role(&format!("simulated-nodes {} {nodes}", broker.url()));
            let mut candidate =
                mesh.ours(harness, &broker.url(), SMALL, harness.service(simulated).await?);
            candidate.name = nodes.to_string();
            candidates.push(candidate);
            brokers.push(broker);
        }
        let figures = self.compare(Section::KnownNodes, mesh, &mut candidates).await?;
        let growth = figures[2].caller_cpu_us / figures[0].caller_cpu_us;
        let what = "Caller's CPU with 1,000 nodes against 10";
        self.report.target(what, mesh, growth, AtMost(FLAT));
        Ok(())
    }

    async fn compare(
        &mut self,
        section: Section,
        case: impl ToString,
        candidates: &mut [Candidate],
    ) -> Result<Vec<Figures>> {
        let figures = self.rules.compare(candidates).await?;
        let names = candidates.iter().map(|candidate| candidate.name.clone());
        self.report.add(section, case, names.zip(figures.clone()).collect());
        Ok(figures)
    }
}
