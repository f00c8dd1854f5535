//! The candidates of an echo: ours on both runtimes, a bare broker client and the original.

use std::{fmt, process::Command, rc::Rc};

use anyhow::Result;
use mesh_bench::samples::{ACTION, CALLER, SERVICE};
use mesh_conformance::lab::{Kind, Process, free_port};

use crate::{harness::Harness, measure::Candidate};

pub(crate) const OURS: &str = "ours";
pub(crate) const ONE_THREAD: &str = "ours, 1 thread";
pub(crate) const BARE: &str = "bare client";
pub(crate) const NODE: &str = "Node.js";

/// Our two candidates, each with its runtime as `bench-role` names it.
pub(crate) const RUNTIMES: [(&str, &str); 2] = [(OURS, "default"), (ONE_THREAD, "1")];

/// A protocol on a broker.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Mesh {
    protocol: &'static str,
    /// `None` for Moleculer's TCP transporter.
    pub(crate) broker: Option<Kind>,
    target: &'static str,
}

impl Mesh {
    pub(crate) const MOLECULER: Self = Self::new("moleculer", Some(Kind::Nats), ACTION);
    pub(crate) const POSTMAN: Self = Self::new("postman", Some(Kind::Amqp), "echo");

    pub(crate) const KAA: Self = Self::new("kaa", Some(Kind::Nats), "echo.efmp.ep-filters-request");

    /// Each protocol on its usual broker.
    pub(crate) const PROTOCOLS: [Self; 5] = [
        Self::MOLECULER,
        Self::POSTMAN,
        Self::new("dripline", Some(Kind::Amqp), "echo"),
        Self::new("ensq", Some(Kind::Nsq), "echo"),
        Self::KAA,
    ];

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        let others = [Some(Kind::Redis), Some(Kind::Mqtt), Some(Kind::Amqp), None];
        let others = others.map(|broker| Self::new("moleculer", broker, ACTION));
        let [moleculer, rest @ ..] = Self::PROTOCOLS;
        [moleculer].into_iter().chain(others).chain(rest)
    }

    /// Starts the candidates: ours on each runtime, then the bare client and the original, if any.
    pub(crate) async fn candidates(self, harness: &Harness, size: usize) -> Result<Vec<Candidate>> {
        let mut all = Vec::new();
        for (who, threads) in RUNTIMES {
            let [service, caller] = self.typed(harness, threads, size).await?;
            let service = harness.service(service).await?;
            all.push(Candidate::new(who, harness.caller(caller).await?, vec![service]));
        }
        if self.broker.is_some() {
            all.push(self.bare(harness, size).await?);
        }
        if self.protocol == "moleculer" {
            let url = format!("{}?namespace=n", self.url(harness).await?);
            let service = harness.node(&format!("serve {url}&node={SERVICE} {size}"))?;
            let service = harness.service(service).await?;
            let caller = harness.node(&format!("call {url}&node={CALLER} {size}"))?;
            all.push(Candidate::new(NODE, harness.caller(caller).await?, vec![service]));
        }
        Ok(all)
    }

    /// Returns a service and its caller on the typed API, apart from any others on the same broker.
    pub(crate) async fn typed(
        self,
        harness: &Harness,
        threads: &str,
        size: usize,
    ) -> Result<[Command; 2]> {
        let (protocol, url, name) = (self.protocol, self.url(harness).await?, harness.short_name());
        Ok([("serve", SERVICE), ("call", CALLER)].map(|(side, node)| match protocol {
            "moleculer" => {
                let url = self.with_node(&url, node);
                harness.moleculer(&format!("{threads} {side} {url}&namespace={name} {size}"))
            }
            _ => harness.role(&format!("typed {threads} {side} {protocol} {url}#{name} {size}")),
        }))
    }

    /// Returns the broker's URL, or two new ports for TCP.
    pub(crate) async fn url(self, harness: &Harness) -> Result<String> {
        Ok(match self.broker {
            Some(kind) => harness.lab.shared(kind).await?.url(),
            None => format!(
                "tcp://127.0.0.1:{}/{SERVICE},127.0.0.1:{}/{CALLER}",
                free_port()?,
                free_port()?
            ),
        })
    }

    /// Starts `mesh serve --echo`.
    pub(crate) async fn serve(self, harness: &Harness, url: &str) -> Result<Rc<Process>> {
        let line = format!("mesh serve {} {} --echo", self.as_member(url, SERVICE), self.target);
        harness.service(harness.ours(&line)).await
    }

    /// Creates a candidate in which `mesh bench` calls `service`.
    pub(crate) fn ours(
        self,
        harness: &Harness,
        url: &str,
        size: usize,
        service: Rc<Process>,
    ) -> Candidate {
        let caller = harness.mesh_bench(&self.as_member(url, CALLER), self.target, size);
        Candidate::new(OURS, caller, vec![service])
    }

    pub(crate) async fn bare(self, harness: &Harness, size: usize) -> Result<Candidate> {
        let (protocol, url) = (self.protocol, self.url(harness).await?);
        let end = |side| harness.role(&format!("bare {side} {protocol} {url} {size}"));
        let service = harness.service(end("serve")).await?;
        Ok(Candidate::new(BARE, harness.caller(end("call")).await?, vec![service]))
    }

    fn as_member(self, url: &str, name: &str) -> String {
        format!("{}+{}", self.protocol, self.with_node(url, name))
    }

    /// Adds the node's name to the URL where it is sent, so that messages have the bare client's
    /// size.
    fn with_node(self, url: &str, name: &str) -> String {
        match (self.protocol, self.broker) {
            ("ensq", _) => url.to_owned(),
            (_, None) => format!("{url}?node={name}&gossip=200ms"),
            _ => format!("{url}?node={name}"),
        }
    }

    const fn new(protocol: &'static str, broker: Option<Kind>, target: &'static str) -> Self {
        Self { protocol, broker, target }
    }
}

impl fmt::Display for Mesh {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = self.broker.map_or("tcp", Kind::scheme);
        write!(f, "{}+{scheme}", self.protocol)
    }
}
