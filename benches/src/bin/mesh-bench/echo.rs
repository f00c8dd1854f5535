//! The three contenders of an echo: ours, the ceiling and the original.

use std::{fmt, rc::Rc};

use anyhow::Result;
use mesh_bench::samples::{ACTION, CALLER, SERVICE};
use mesh_conformance::lab::{Kind, Process, free_port};

use crate::{contest::Contender, rig::Rig};

pub(crate) const OURS: &str = "ours";
pub(crate) const CEILING: &str = "ceiling";
pub(crate) const NODE: &str = "Node";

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

    /// Each protocol on its usual broker.
    pub(crate) const PROTOCOLS: [Self; 5] = [
        Self::MOLECULER,
        Self::POSTMAN,
        Self::new("dripline", Some(Kind::Amqp), "echo"),
        Self::new("ensq", Some(Kind::Nsq), "echo"),
        Self::new("kaa", Some(Kind::Nats), "echo.efmp.ep-filters-request"),
    ];

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        let others = [Some(Kind::Redis), Some(Kind::Mqtt), Some(Kind::Amqp), None];
        let others = others.map(|broker| Self::new("moleculer", broker, ACTION));
        let [moleculer, rest @ ..] = Self::PROTOCOLS;
        [moleculer].into_iter().chain(others).chain(rest)
    }

    /// Ours, then the ceiling and the original where there is one.
    pub(crate) async fn contenders(self, rig: &Rig, size: usize) -> Result<Vec<Contender>> {
        let url = self.url(rig).await?;
        let service = self.serve(rig, &url).await?;
        let mut all = vec![self.ours(rig, &url, size, service)];
        if self.broker.is_some() {
            all.push(self.ceiling(rig, size).await?);
        }
        if self.protocol == "moleculer" {
            let url = format!("{}?namespace=n", self.url(rig).await?);
            let service = rig.node(&format!("serve {url}&node={SERVICE} {size}"))?;
            let service = rig.service(service).await?;
            let caller = rig.node(&format!("call {url}&node={CALLER} {size}"))?;
            all.push(Contender::new(NODE, rig.caller(caller).await?, vec![service]));
        }
        Ok(all)
    }

    /// The broker's URL, or two new ports for TCP.
    pub(crate) async fn url(self, rig: &Rig) -> Result<String> {
        Ok(match self.broker {
            Some(kind) => rig.lab.shared(kind).await?.url(),
            None => format!(
                "tcp://127.0.0.1:{}/{SERVICE},127.0.0.1:{}/{CALLER}",
                free_port()?,
                free_port()?
            ),
        })
    }

    /// `mesh serve --echo`.
    pub(crate) async fn serve(self, rig: &Rig, url: &str) -> Result<Rc<Process>> {
        let line = format!("mesh serve {} {} --echo", self.as_member(url, SERVICE), self.target);
        rig.service(rig.ours(&line)).await
    }

    /// `mesh bench`, calling `service`.
    pub(crate) fn ours(self, rig: &Rig, url: &str, size: usize, service: Rc<Process>) -> Contender {
        let caller = rig.mesh_bench(&self.as_member(url, CALLER), self.target, size);
        Contender::new(OURS, caller, vec![service])
    }

    pub(crate) async fn ceiling(self, rig: &Rig, size: usize) -> Result<Contender> {
        let (protocol, url) = (self.protocol, self.url(rig).await?);
        let end = |side| rig.role(&format!("bare {side} {protocol} {url} {size}"));
        let service = rig.service(end("serve")).await?;
        Ok(Contender::new(CEILING, rig.caller(end("call")).await?, vec![service]))
    }

    /// Names are given where they travel, so that messages have the size of the ceiling's.
    fn as_member(self, url: &str, name: &str) -> String {
        let protocol = self.protocol;
        match (protocol, self.broker) {
            ("ensq", _) => format!("{protocol}+{url}"),
            (_, None) => format!("{protocol}+{url}?node={name}&gossip=200ms"),
            _ => format!("{protocol}+{url}?node={name}"),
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
