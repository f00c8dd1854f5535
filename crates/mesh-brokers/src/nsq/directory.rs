//! Which nsqds are known, and under which other names.

use std::{
    collections::{HashMap, HashSet},
    net::IpAddr,
    time::Duration,
};

use futures_util::future::join_all;
use mesh_core::{
    Error, ErrorKind, Result,
    transport::nsq::{Address, Name, Node},
};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{
    handshake::{Settings, address},
    lookupd::Lookupds,
};

/// How long a name is remembered to be an alias of a known nsqd.
const ALIAS_TTL: Duration = Duration::from_secs(60);
/// How long a name is remembered not to be one.
const UNKNOWN_NAME_TTL: Duration = Duration::from_secs(1);
/// The shortest time between two nsqlookupd queries that unknown addresses can cause.
const REFRESH_INTERVAL: Duration = Duration::from_millis(250);
/// How many names are resolved at once. One that does not resolve can hold a thread for many
/// seconds.
const RESOLVERS: usize = 8;

#[derive(Debug)]
pub(super) struct Directory {
    pub(super) given: Vec<Address>,
    lookupds: Option<Lookupds>,
    discovered: Mutex<HashSet<Address>>,
    /// The known nsqd that a name stands for, if any, and until when that holds.
    aliases: Mutex<HashMap<Address, (Option<Address>, Instant)>>,
    /// When nsqlookupd was last queried because of an unknown address, and the result.
    refreshed: tokio::sync::Mutex<Option<(Instant, Result<()>)>>,
    resolvers: tokio::sync::Semaphore,
    max: usize,
    timeout: Duration,
}

impl Directory {
    pub(super) fn new(settings: &Settings) -> Result<Self> {
        let lookupds = settings.lookupd.as_ref();
        Ok(Self {
            given: settings.dial.servers.iter().map(address).collect(),
            lookupds: (lookupds.map(|list| Lookupds::new(list.expose(), settings))).transpose()?,
            discovered: Mutex::default(),
            aliases: Mutex::default(),
            refreshed: tokio::sync::Mutex::default(),
            resolvers: tokio::sync::Semaphore::new(RESOLVERS),
            max: settings.limits.known_nodes,
            timeout: settings.dial.connect_timeout,
        })
    }

    pub(super) fn has_lookupd(&self) -> bool {
        self.lookupds.is_some()
    }

    /// Asks for the nsqds that have `topic`, or for all, which are known from then on.
    pub(super) async fn discover(&self, topic: Option<&Name>) -> Result<Vec<Node>> {
        let lookupds = self.lookupds.as_ref().ok_or_else(|| {
            let why = "only nsqlookupd knows the other nsqds; give the option lookupd";
            Error::new(ErrorKind::Unsupported, why)
        })?;
        let nodes = lookupds.ask(topic).await?;
        let mut discovered = self.discovered.lock();
        if discovered.len() > self.max {
            discovered.clear();
        }
        discovered.extend(nodes.iter().map(|node| node.address.clone()));
        Ok(nodes)
    }

    /// The nsqds to use when any one will do: those given, or else all, in an order of this
    /// client's own so that clients spread out.
    pub(super) async fn candidates(&self) -> Vec<Address> {
        if !self.given.is_empty() {
            return self.given.clone();
        }
        let listed = self.discover(None).await.unwrap_or_default();
        let discovered = self.discovered.lock();
        let mut all: Vec<_> = discovered.iter().cloned().collect();
        all.sort_by_cached_key(|nsqd| listed.binary_search_by(|n| n.address.cmp(nsqd)).is_err());
        all
    }

    /// The known nsqd of exactly this name.
    pub(super) fn known(&self, host: &str, port: u16) -> Option<Address> {
        let is_it = |nsqd: &&Address| nsqd.port == port && *nsqd.host == *host;
        (self.given.iter().find(is_it).cloned()).or_else(|| {
            let discovered = self.discovered.lock();
            discovered.get(&Address::new(host, port)).cloned()
        })
    }

    /// The known nsqd that `name` is an alias of. Only the known name is dialled, so an alias whose
    /// address changes cannot lead to another host.
    pub(super) async fn alias(&self, name: Address) -> Result<Option<Address>> {
        if let Some((nsqd, until)) = self.aliases.lock().get(&name)
            && Instant::now() < *until
        {
            return Ok(nsqd.clone());
        }
        let mut nsqd = self.compare(&name).await?;
        if nsqd.is_none() && self.has_lookupd() {
            self.refresh().await?;
            nsqd = self.compare(&name).await?;
        }
        let ttl = nsqd.as_ref().map_or(UNKNOWN_NAME_TTL, |_| ALIAS_TTL);
        let mut aliases = self.aliases.lock();
        if aliases.len() >= self.max {
            aliases.clear();
        }
        aliases.insert(name, (nsqd.clone(), Instant::now() + ttl));
        Ok(nsqd)
    }

    async fn compare(&self, name: &Address) -> Result<Option<Address>> {
        let mut alike = self.given.clone();
        alike.extend(self.discovered.lock().iter().cloned());
        alike.retain(|nsqd| nsqd.port == name.port);
        if alike.is_empty() || alike.contains(name) {
            return Ok(alike.into_iter().find(|nsqd| nsqd == name));
        }
        let compare = async {
            let wanted = self.resolve(name).await;
            let theirs = join_all(alike.iter().map(|nsqd| self.resolve(nsqd))).await;
            let same = |ips: &Vec<IpAddr>| ips.iter().any(|ip| wanted.contains(ip));
            theirs.iter().position(same).map(|at| alike[at].clone())
        };
        tokio::time::timeout(self.timeout, compare).await.map_err(|_| {
            let why = format_args!("resolving {name} took over {:?}", self.timeout);
            Error::new(ErrorKind::Unavailable, why)
        })
    }

    async fn resolve(&self, nsqd: &Address) -> Vec<IpAddr> {
        let _guard = self.resolvers.acquire().await;
        let found = tokio::net::lookup_host((&*nsqd.host, nsqd.port)).await;
        let found = found.into_iter().flatten();
        found.map(|socket| socket.ip().to_canonical()).collect()
    }

    /// Fetches the current list of nsqds. Concurrent callers share one query.
    async fn refresh(&self) -> Result<()> {
        let asked = Instant::now();
        let mut last = self.refreshed.lock().await;
        match &*last {
            Some((at, outcome)) if *at >= asked => return outcome.clone(),
            Some((at, _)) => tokio::time::sleep_until(*at + REFRESH_INTERVAL).await,
            None => {}
        }
        let at = Instant::now();
        let outcome = self.discover(None).await.map(drop);
        last.insert((at, outcome)).1.clone()
    }
}
