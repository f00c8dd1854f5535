//! `mesh bridge`: a service of one mesh appears in another.

mod check;
mod config;
mod copies;
mod counters;
mod forward;
mod groups;
mod headers;
mod loops;
mod members;
mod relay;

use std::sync::Arc;

use config::{Kind, Route};
use copies::Copies;
use counters::Counters;
use forward::Forward;
use futures_util::future::join_all;
use loops::MeshIdentity;
use members::{Members, Side};
use mesh_cli::{Protocol, toml_file::TomlFile};
use mesh_core::{Deadline, Limits, Result, kit::Task};
use relay::Relay;

use crate::{
    args::Bridge,
    health::Health,
    output::Output,
    session::{leave, stopped, until_signal},
};

pub(crate) async fn run(args: Bridge, out: &Output) -> Result<()> {
    let file = TomlFile::read(&args.file)?;
    let routes = config::routes(&file)?;
    if args.check {
        return check::run(&file, &routes, out).await;
    }
    let health = Health::start(&args.metrics).await?;
    let routes: Vec<_> = routes.into_iter().map(Arc::new).collect();
    let mut bridge = Running::new(&routes);
    let outcome = until_signal(async {
        for route in &routes {
            let opened = bridge.open(route, &routes).await;
            opened.map_err(|error| error.context(format_args!("route {}", route.number)))?;
        }
        let _serving = health.serving(bridge.members.on(Side::Source));
        out.ready().await?;
        std::future::pending().await
    })
    .await;
    let left = leave(bridge.shutdown()).await;
    bridge.counters.iter().for_each(|counters| counters.report());
    stopped(left.and(outcome))
}

/// The routes that have been opened.
struct Running {
    members: Members,
    /// One for each route of the file.
    counters: Vec<Arc<Counters>>,
    relays: Vec<Arc<Relay>>,
    /// Each reads one subscription into its relays.
    readers: Vec<Task>,
}

impl Running {
    fn new(routes: &[Arc<Route>]) -> Self {
        let counters = routes.iter().map(|route| Counters::new(route.number)).collect();
        Self { members: Members::new(routes), counters, relays: Vec::new(), readers: Vec::new() }
    }

    async fn open(&mut self, route: &Arc<Route>, all: &[Arc<Route>]) -> Result<()> {
        let Kind::Event(events) = &route.kind else {
            let destination = self.members.destination(route).await?;
            let forward =
                Forward::new(route.clone(), destination, self.counters[route.number - 1].clone());
            let (source, _) = self.members.source(route).await?;
            return source.serve(&route.from.name, Arc::new(forward)).await;
        };
        let sharing: Vec<_> = all.iter().filter(|other| share_subscription(route, other)).collect();
        if sharing[0].number != route.number {
            return Ok(());
        }
        let mut relays = Vec::new();
        for &route in &sharing {
            if let Kind::Event(events) = &route.kind {
                let destination = self.members.destination(route).await?;
                let (counters, is_alone) =
                    (self.counters[route.number - 1].clone(), sharing.len() == 1);
                relays.push(Relay::new(
                    route.clone(),
                    events.clone(),
                    destination,
                    counters,
                    is_alone,
                ));
            }
        }
        let (source, node) = self.members.source(route).await?;
        let stream = source.listen(&route.from.name, &events.group).await?;
        let copies = match node.filter(|_| route.from.url.protocol == Protocol::Moleculer) {
            Some(node) => Some(Copies::join(source, node, &events.fingerprint).await?),
            None => None,
        };
        self.relays.extend(relays.iter().cloned());
        self.readers.push(Task::spawn(relay::distribute(stream, relays, copies)));
        Ok(())
    }

    /// The sources hand over all that they have received, and the destinations leave last.
    async fn shutdown(&mut self) {
        self.relays.iter().for_each(|relay| relay.begin_stopping());
        self.members.shutdown(Side::Source).await;
        let grace = Deadline::after(Limits::default().shutdown_grace);
        let read = join_all(self.readers.drain(..).map(Task::join));
        if tokio::time::timeout_at(grace.instant(), read).await.is_err() {
            tracing::warn!("stopping with events that were not passed on");
        }
        join_all(self.relays.iter().map(|relay| relay.drain(grace))).await;
        self.members.shutdown(Side::Destination).await;
    }
}

/// postman has no groups: two listeners of one service would split its events, so the routes that
/// take them read one subscription.
fn share_subscription(a: &Route, b: &Route) -> bool {
    a.number == b.number
        || matches!(b.kind, Kind::Event(_))
            && a.from.url.protocol == Protocol::Postman
            && a.from.name == b.from.name
            && MeshIdentity::of(&a.from.url).is(&MeshIdentity::of(&b.from.url))
}
