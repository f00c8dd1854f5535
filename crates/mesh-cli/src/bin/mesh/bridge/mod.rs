//! `mesh bridge`: a service of one mesh appears in another.

mod config;
mod forward;
mod loops;

use std::sync::Arc;

use config::{End, Kind, Route};
use forward::Forward;
use futures_util::future::join_all;
use mesh_cli::toml_file::TomlFile;
use mesh_core::{Limits, Result, Secret, kit::Task, mesh::Mesh};
use serde_json::json;

use crate::{
    args::Bridge,
    output::Output,
    session::{leave, serve_metrics, stopped, until_signal},
};

pub(crate) async fn run(args: Bridge, out: &Output) -> Result<()> {
    let routes = config::routes(&TomlFile::read(&args.file)?)?;
    if args.check {
        return describe(&routes, out).await;
    }
    let _metrics = serve_metrics(&args.metrics).await?;
    let mut bridge = Running::default();
    let outcome = until_signal(async {
        for (n, route) in routes.into_iter().enumerate() {
            let opened = bridge.open(Arc::new(route)).await;
            opened.map_err(|error| error.context(format_args!("route {}", n + 1)))?;
        }
        out.ready().await?;
        std::future::pending().await
    })
    .await;
    stopped(leave(bridge.shutdown()).await.and(outcome))
}

/// The meshes that the routes have joined.
#[derive(Default)]
struct Running {
    members: Vec<Member>,
    relays: Vec<Task>,
}

struct Member {
    key: Secret,
    /// Whether requests or events come in through it.
    near: bool,
    mesh: Arc<dyn Mesh>,
}

impl Running {
    async fn open(&mut self, route: Arc<Route>) -> Result<()> {
        let forward = Forward::new(route.clone(), self.join(&route.to, false).await?);
        let near = self.join(&route.from, true).await?;
        match &route.kind {
            Kind::Call { .. } => near.serve(&route.from.name, Arc::new(forward)).await?,
            Kind::Event { group, .. } => {
                let events = near.listen(&route.from.name, group).await?;
                self.relays.push(Task::spawn(forward.relay(events)));
            }
        }
        Ok(())
    }

    /// Routes share a member for each URL and side, so that the near sides can drain while the far
    /// ones still call. A URL that fixes the member's name or port can be joined only once.
    async fn join(&mut self, end: &End, near: bool) -> Result<Arc<dyn Mesh>> {
        let only_once = end.url.option("node").or(end.url.option("listen")).is_some();
        let fits =
            |member: &&mut Member| member.key == end.key && (only_once || member.near == near);
        if let Some(member) = self.members.iter_mut().find(fits) {
            member.near |= near;
            return Ok(member.mesh.clone());
        }
        let mesh = end.url.join(Limits::default()).await?;
        self.members.push(Member { key: end.key.clone(), near, mesh: mesh.clone() });
        Ok(mesh)
    }

    async fn shutdown(self) {
        let side = |near| self.members.iter().filter(move |member| member.near == near);
        join_all(side(true).map(|member| member.mesh.shutdown())).await;
        let relayed = join_all(self.relays.into_iter().map(Task::join));
        if tokio::time::timeout(Limits::default().shutdown_grace, relayed).await.is_err() {
            tracing::warn!("stopping with events that were not passed on");
        }
        join_all(side(false).map(|member| member.mesh.shutdown())).await;
    }
}

async fn describe(routes: &[Route], out: &Output) -> Result<()> {
    for Route { from, to, kind, .. } in routes {
        let (near, far, rest) = match kind {
            Kind::Call { .. } => ("serve", "call", ""),
            Kind::Event { renames, .. } => {
                ("listen", "emit", if *renames { "" } else { "<event>" })
            }
        };
        let (from_url, to_url, to_name) =
            (from.url.to_string(), to.url.to_string(), format!("{}{rest}", to.name));
        if out.json {
            let line = json!({ near: { "url": from_url, "name": from.name }, far: { "url": to_url, "name": to_name } });
            out.json_line(&line).await?;
        } else {
            out.line(format_args!("{near} {from_url} {} -> {far} {to_url} {to_name}", from.name))
                .await?;
        }
    }
    Ok(())
}
