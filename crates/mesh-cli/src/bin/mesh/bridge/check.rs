//! `mesh bridge --check`: finding every mistake that needs no connection, and printing the routes.
//!
//! The protocol crates themselves validate the names, in a dry run on in-memory brokers.

use std::{sync::Arc, time::Duration};

use mesh_cli::{MeshUrl, Protocol, toml_file::TomlFile};
use mesh_core::{
    Broker, Deadline, Error, ErrorKind, Limits, Result,
    mesh::{Event, Mesh, Request, Response},
};
use serde_json::json;

use super::{
    config::{End, Kind, Route},
    groups::DEFAULT_GROUP,
};
use crate::output::Output;

/// The URL options on which a name's validity can depend.
const NAMING_OPTIONS: [&str; 6] =
    ["node", "namespace", "balancer", "layout", "instance", "broadcast_key"];

/// A bad name is refused at once. This ends the wait for a target that is merely absent.
const DRY_RUN_TIMEOUT: Duration = Duration::from_millis(10);

pub(super) async fn run(file: &TomlFile, routes: &[Route], out: &Output) -> Result<()> {
    let mut sources: Vec<(&End, Arc<dyn Mesh>)> = Vec::new();
    for route in routes {
        let Route { from, to, number, .. } = route;
        for end in [from, to] {
            end.url.check().await.map_err(|why| end.url_at.error(file, why))?;
            if end.name.trim() != end.name {
                return Err(end.name_at.error(file, "it begins or ends with white space"));
            }
        }
        // Routes with one URL share a member, which refuses to serve a target twice.
        let source = match sources.iter().find(|(end, _)| end.key == from.key) {
            Some((_, mesh)) => mesh.clone(),
            None => in_memory(&from.url, &format!("source-{number}")).await?,
        };
        take(&*source, route).await.map_err(|why| from.name_at.error(file, why))?;
        sources.push((from, source));
        let destination = in_memory(&to.url, &format!("destination-{number}")).await?;
        if let Some(why) = refusal(&*destination, route).await {
            return Err(to.name_at.error(file, why));
        }
    }
    for route in routes {
        describe(route, out).await?;
    }
    Ok(())
}

async fn in_memory(url: &MeshUrl, name: &str) -> Result<Arc<dyn Mesh>> {
    let options = NAMING_OPTIONS.into_iter().filter_map(|name| Some((name, url.option(name)?)));
    let broker = Broker::new(&format!("mem://check-{name}"));
    let broker = options.fold(broker, |broker, (name, value)| broker.option(name, value));
    url.protocol.join(broker, Limits::default()).await
}

async fn take(source: &dyn Mesh, route: &Route) -> Result<()> {
    match &route.kind {
        Kind::Call { .. } => {
            source.serve(&route.from.name, Arc::new(async |_| Ok(Response::default()))).await
        }
        Kind::Event(events) => source.listen(&route.from.name, &events.group).await.map(drop),
    }
}

/// Why the route's destination can never be sent to, if there is a reason.
async fn refusal(destination: &dyn Mesh, route: &Route) -> Option<Error> {
    let (name, is_kaa) = (&route.to.name, route.to.url.protocol == Protocol::Kaa);
    let attempt = async |payload: &'static str| {
        let send = async {
            match &route.kind {
                Kind::Call { method } => {
                    let mut request = Request::new(name, payload);
                    request.method.clone_from(method);
                    destination.call(request).await.map(drop)
                }
                Kind::Event(events) if events.renames => {
                    destination.emit(Event::new(name, payload)).await
                }
                // The rest of each name chooses a Kaa record, so a prefix says too little.
                Kind::Event(_) if is_kaa => Ok(()),
                Kind::Event(_) => {
                    destination.emit(Event::new(format!("{name}event"), payload)).await
                }
            }
        };
        let error = Deadline::after(DRY_RUN_TIMEOUT).run(name, send).await.err()?;
        let is_unknown_record = is_kaa && error.kind() == ErrorKind::NotFound;
        (is_unknown_record || matches!(error.kind(), ErrorKind::Invalid | ErrorKind::Unsupported))
            .then_some(error)
    };
    let error = attempt("{}").await?;
    // Kaa also refuses a payload that lacks a field. If two different payloads give the same error,
    // the name is at fault.
    (!is_kaa || attempt("[").await?.to_string() == error.to_string()).then_some(error)
}

async fn describe(route: &Route, out: &Output) -> Result<()> {
    let Route { from, to, kind, timeout, .. } = route;
    let (source, destination, rest, group) = match kind {
        Kind::Call { .. } => ("serve", "call", "", None),
        Kind::Event(events) => {
            ("listen", "emit", if events.renames { "" } else { "<event>" }, Some(&events.group))
        }
    };
    let group = group.filter(|group| *group != DEFAULT_GROUP);
    let (from_url, to_url, to_name) =
        (from.url.to_string(), to.url.to_string(), format!("{}{rest}", to.name));
    if out.json {
        let mut line = json!({ source: { "url": from_url, "name": from.name }, destination: { "url": to_url, "name": to_name } });
        if let Some(group) = group {
            line[source]["group"] = json!(group);
        }
        if let Some(timeout) = timeout {
            line["timeout_ms"] = json!(timeout.as_millis() as u64);
        }
        return out.json_line(&line).await;
    }
    let group = group.map(|group| format!(", group {group}")).unwrap_or_default();
    let timeout = timeout.map(|time| format!(", timeout {time:?}")).unwrap_or_default();
    out.line(format_args!(
        "{source} {from_url} {} -> {destination} {to_url} {to_name}{group}{timeout}",
        from.name
    ))
    .await
}
