//! `mesh describe`: what is known about one target.

mod moleculer;

use std::time::Duration;

use kaa_ism::catalogue;
use mesh_cli::{MeshUrl, Protocol, table};
use mesh_core::{
    Error, ErrorKind, Limits, Result,
    mesh::{Mesh, Request},
    text::printable,
};
use serde_json::{Value, json};

use crate::{
    args::Describe,
    environment::mesh_url,
    output::{Output, Style},
    session::{until_signal, with_mesh},
};

/// A target's name, and facts about it in the order to show them. A fact that is an object is
/// shown as a table.
struct Description {
    name: String,
    facts: Vec<(&'static str, Value)>,
}

pub(crate) async fn run(args: Describe, out: &Output) -> Result<()> {
    let (url, target) = (mesh_url(&args.url)?, args.target.as_str());
    let descriptions = match url.protocol {
        Protocol::Kaa => vec![kaa(target)?],
        Protocol::Postman => vec![until_signal(postman(&url, target)).await?],
        protocol => {
            with_mesh(&url, Limits::default(), async |mesh| match protocol {
                Protocol::Moleculer => moleculer::describe(&**mesh, target).await,
                Protocol::Dripline => Ok(vec![dripline(&**mesh, target).await?]),
                _ => Ok(vec![ensq(&**mesh, target).await?]),
            })
            .await?
        }
    };
    for (index, mut description) in descriptions.into_iter().enumerate() {
        description.facts.retain(|(_, value)| !value.is_null());
        if out.json {
            let name = ("name", description.name.into());
            out.json_line(&std::iter::once(name).chain(description.facts).collect()).await?;
        } else {
            let gap = if index == 0 { "" } else { "\n" };
            out.write(format!("{gap}{}", description.text(out)).as_bytes()).await?;
        }
    }
    Ok(())
}

impl Description {
    fn text(&self, out: &Output) -> String {
        let mut rows = Vec::new();
        for (label, value) in &self.facts {
            let lines = match value {
                Value::Object(members) => {
                    let row =
                        |(name, value): (&String, _)| vec![printable(name).into(), plain(value)];
                    table::aligned(&members.iter().map(row).collect::<Vec<_>>())
                }
                Value::Array(items) => items.iter().map(|item| plain(item) + "\n").collect(),
                value => plain(value),
            };
            let labels =
                std::iter::once(label.replace('_', " ")).chain(std::iter::repeat(String::new()));
            rows.extend(
                labels
                    .zip(lines.lines())
                    .map(|(label, line)| vec![format!("  {label}"), line.into()]),
            );
        }
        format!("{}\n{}", out.paint(Style::Bold, printable(&self.name)), table::aligned(&rows))
    }
}

fn plain(value: &Value) -> String {
    printable(&value.as_str().map_or_else(|| value.to_string(), str::to_owned)).into_owned()
}

/// The catalogue is built in, so this needs no connection.
fn kaa(target: &str) -> Result<Description> {
    let schema = if target.starts_with("kaa.v1.") {
        catalogue::find(target)
    } else {
        let event = catalogue::find(&format!("kaa.v1.events.{target}"));
        event.or_else(|_| catalogue::find(&format!("kaa.v1.service.{target}")))
    };
    let schema = schema.map_err(Error::invalid)?;
    let fields = |schema: &kaa_ism::wire::Schema| schema.describe_fields().into_iter().collect();
    let facts = vec![
        ("record", schema.name().into()),
        ("fields", fields(schema)),
        ("response", schema.response().map(|response| response.name()).into()),
        ("response_fields", schema.response().map_or(Value::Null, fields)),
    ];
    Ok(Description { name: target.to_owned(), facts })
}

async fn postman(url: &MeshUrl, target: &str) -> Result<Description> {
    let service = target.split(['/', '?']).next().unwrap_or_default();
    url.check().await?;
    let instance = postman::Instance::builder(url.broker.clone().ignore_unknown_options(), "mesh");
    let instance = instance.start().await?;
    let count = instance.instances(service).await;
    instance.shutdown().await;
    match count? {
        0 => Err(Error::new(
            ErrorKind::NotFound,
            format_args!("no instance of {service:?} is running"),
        )),
        count => {
            Ok(Description { name: service.to_owned(), facts: vec![("instances", count.into())] })
        }
    }
}

/// Uses only the requests that are built into every endpoint.
async fn dripline(mesh: &dyn Mesh, target: &str) -> Result<Description> {
    let endpoint = target.split('.').next().unwrap_or_default();
    mesh.ping(endpoint, Duration::from_secs(10)).await?;
    let lock = mesh.call(Request::new(format!("{endpoint}.is-locked"), "")).await.ok();
    let lock: Value =
        lock.and_then(|reply| serde_json::from_slice(&reply.payload).ok()).unwrap_or_default();
    let service = mesh.peers().await?.into_iter().find(|peer| peer.id == endpoint);
    let kind = if service.is_some() { "service" } else { "endpoint of a service" };
    let (host, software) = service.map(|peer| (peer.host, peer.software)).unwrap_or_default();
    let facts = vec![
        ("kind", kind.into()),
        ("host", host.into()),
        ("software", software.into()),
        ("locked", lock["is_locked"].clone()),
    ];
    Ok(Description { name: endpoint.to_owned(), facts })
}

async fn ensq(mesh: &dyn Mesh, topic: &str) -> Result<Description> {
    let mut nsqds = mesh.peers().await?;
    nsqds.retain(|nsqd| nsqd.targets.iter().any(|known| known == topic));
    if nsqds.is_empty() {
        return Err(Error::new(
            ErrorKind::NotFound,
            format_args!("no nsqd has the topic {topic:?}"),
        ));
    }
    let ids: Vec<_> = nsqds.iter().map(|nsqd| &nsqd.id).collect();
    Ok(Description { name: topic.to_owned(), facts: vec![("nsqds", json!(ids))] })
}
