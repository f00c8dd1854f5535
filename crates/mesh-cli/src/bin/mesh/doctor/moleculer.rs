//! Listening for Moleculer clusters, and saying how to join each.

use std::{collections::BTreeSet, time::Duration};

use futures_util::{StreamExt, stream::SelectAll};
use mesh_cli::MeshUrl;
use mesh_core::{Deadline, Error, ErrorKind, Result};
use moleculer_v4::{Serializer, wire::Version};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::{
    clusters::{Cluster, Clusters, Format, Prefix},
    probe::{self, Messages},
    report::Report,
    some_of,
};
use crate::{connection::Connection, output::note};

/// Node.js sends a heartbeat every 10 seconds, give or take half a second.
const HEARTBEAT_PERIOD: Duration = Duration::from_secs(11);

/// How long the answers to a DISCOVER are collected.
const DISCOVER_TIMEOUT: Duration = Duration::from_secs(1);

/// The subjects that reveal a cluster on NATS. A subscription to everything would also keep the
/// broker from telling other programs that a request has no responder.
const NATS_PATTERNS: [&str; 8] = [
    "*.HEARTBEAT",
    "*.*.HEARTBEAT",
    "*.*.*.HEARTBEAT",
    "*.INFO",
    "*.DISCONNECT",
    "*.REQ.>",
    "*.REQB.>",
    "*.EVENT.>",
];

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

struct Survey<'a> {
    connection: &'a Connection,
    own_id: String,
    messages: SelectAll<Messages>,
    /// The namespaces in which answers are listened for.
    entered: BTreeSet<Prefix>,
    clusters: Clusters,
}

pub(super) async fn examine(
    connection: &Connection,
    url: &MeshUrl,
    wait: Option<Duration>,
    report: &mut Report<'_>,
) -> Result<()> {
    let named = url.option("namespace");
    let separator = url.option("separator").and_then(|text| text.chars().next()).unwrap_or('.');
    let prefix = Prefix { namespace: named.clone().unwrap_or_default(), separator };
    let mut survey = Survey::new(connection);
    let hears_all = survey.listen_everywhere(url).await;
    if let Err(error) = survey.enter(&prefix).await
        && hears_all.is_err()
    {
        return report
            .failed("namespace", error.context(format_args!("{:?}", prefix.namespace)))
            .await;
    }
    // A namespace that is named and answers in the URL's own format needs no heartbeat.
    if let Some(format) = format_of(url).filter(|_| named.is_some() && wait.is_none()) {
        survey.ask(&prefix, format).await;
        survey.listen(DISCOVER_TIMEOUT).await;
    }
    let has_waited = !survey.clusters.found.iter().any(|c| c.prefix == prefix && c.has_discovery);
    let wait = wait.unwrap_or(HEARTBEAT_PERIOD);
    if has_waited {
        note(format_args!("listening for heartbeats for {wait:?}"));
        survey.listen(wait).await;
    }

    let Clusters { found, unreadable } = &mut survey.clusters;
    found.sort_by(|a, b| (a.prefix != prefix, &a.prefix).cmp(&(b.prefix != prefix, &b.prefix)));
    for (namespace, count) in unreadable {
        let detail =
            format!("{count} packets in the namespace {namespace:?} fit no known serializer");
        report.unknown("serializer", detail).await?;
    }
    match hears_all {
        Err(why) => {
            report.unknown("namespaces", format!("only the URL's was heard: {why}")).await?
        }
        Ok(()) if !has_waited => {
            report.unknown("namespaces", "others were not waited for; see --wait").await?
        }
        Ok(()) => {}
    }
    if found.is_empty() {
        let why = format!(
            "no node was heard within {wait:?}: none runs on this broker, or its heartbeats are \
             rarer (see --wait) or go to an external discoverer"
        );
        return report.failed("cluster", Error::new(ErrorKind::NotFound, why)).await;
    }
    for cluster in found {
        describe(cluster, connection, url, report).await?;
    }
    Ok(())
}

/// The format that the URL asks for, unless that needs a key.
fn format_of(url: &MeshUrl) -> Option<Format> {
    let serializer =
        url.option("serializer").map_or(Ok(Serializer::Json), |name| name.parse()).ok()?;
    let is_v5 =
        serializer == Serializer::JsonExt || url.option("protocol").is_some_and(|v| v == "5");
    let version = if is_v5 { Version::V5 } else { Version::V4 };
    let format = Format::Readable {
        serializer,
        version,
        is_compressed: url.option("compression").is_some(),
    };
    url.option("encryption_key_file").is_none().then_some(format)
}

impl<'a> Survey<'a> {
    fn new(connection: &'a Connection) -> Self {
        let (own_id, messages) = (probe::unique_name(), SelectAll::new());
        Self {
            connection,
            own_id,
            messages,
            entered: BTreeSet::new(),
            clusters: Clusters::default(),
        }
    }

    async fn listen_everywhere(&mut self, url: &MeshUrl) -> Result<()> {
        let patterns: &[&str] = match url.broker.scheme()? {
            "amqp" | "amqps" => {
                return Err(Error::new(ErrorKind::Unsupported, "AMQP cannot list exchanges"));
            }
            "nats" | "tls" => &NATS_PATTERNS,
            _ => &[">"],
        };
        for pattern in patterns {
            self.messages.push(probe::listen(self.connection, pattern, &[]).await?);
        }
        Ok(())
    }

    /// Listens to the heartbeats of one namespace, and for its answers to the doctor.
    async fn enter(&mut self, prefix: &Prefix) -> Result<()> {
        if !self.entered.insert(prefix.clone()) {
            return Ok(());
        }
        let (heartbeats, answers) =
            (prefix.topic(&["HEARTBEAT"]), prefix.topic(&["INFO", &self.own_id]));
        self.messages.push(probe::listen(self.connection, &answers, &[(&heartbeats, "")]).await?);
        if let Connection::PubSub(_) = self.connection {
            self.messages.push(probe::listen(self.connection, &heartbeats, &[]).await?);
        }
        Ok(())
    }

    /// Asks the nodes for their INFO. A refusal shows later, in the check of the permissions.
    async fn ask(&mut self, prefix: &Prefix, format: Format) {
        let (topic, packet) = (prefix.topic(&["DISCOVER"]), format.discover(&self.own_id));
        if let (Ok(()), Some(packet)) = (self.enter(prefix).await, packet)
            && let Err(error) = probe::send(self.connection, &topic, &topic, packet).await
        {
            tracing::debug!(%error, "could not send a DISCOVER");
        }
    }

    /// Asks each cluster as it turns up, in its own format, and stays for the answers.
    async fn listen(&mut self, time: Duration) {
        let mut end = Deadline::after(time);
        while !end.remaining().is_zero()
            && let Ok(Some((topic, bytes))) =
                tokio::time::timeout_at(end.instant(), self.messages.next()).await
        {
            if let Some(new) = self.clusters.observe(&topic, &bytes)
                && !topic.ends_with(&self.own_id)
            {
                let (prefix, format) = (new.prefix.clone(), new.format);
                self.ask(&prefix, format).await;
                end = end.max(Deadline::after(DISCOVER_TIMEOUT));
            }
        }
    }
}

async fn describe(
    cluster: &Cluster,
    connection: &Connection,
    url: &MeshUrl,
    report: &mut Report<'_>,
) -> Result<()> {
    let Cluster { prefix, nodes, .. } = cluster;
    let namespace = Some(&prefix.namespace).filter(|name| !name.is_empty());
    let mut options = vec![
        ("namespace", namespace.map(|name| utf8_percent_encode(name, ESCAPED).to_string())),
        ("separator", (prefix.separator != '.').then(|| prefix.separator.to_string())),
    ];
    let name = namespace.map_or("no namespace".into(), |name| format!("namespace {name:?}"));
    let mut unknowns = Vec::new();
    let is_compressed = match cluster.format {
        Format::Readable { serializer, version, is_compressed } => {
            let compressed = if is_compressed { ", compressed" } else { "" };
            let count =
                if nodes.len() == 1 { "1 node".into() } else { format!("{} nodes", nodes.len()) };
            let detail = format!(
                "{name}, {serializer}, protocol {version}{compressed}; {count}: {}",
                some_of(nodes)
            );
            report.ok("cluster", detail).await?;
            let lookalike = match (serializer, version) {
                (Serializer::MsgPack, _) => Some(Serializer::Notepack),
                (Serializer::Json, Version::V5) => Some(Serializer::JsonExt),
                _ => None,
            };
            let chosen = url.option("serializer").and_then(|name| name.parse().ok());
            if lookalike.is_none() || chosen != lookalike {
                options.push((
                    "serializer",
                    (serializer != Serializer::Json).then(|| serializer.to_string()),
                ));
            }
            unknowns.extend(lookalike.map(|lookalike| {
                ("serializer", format!("{serializer} and {lookalike} look alike in these packets"))
            }));
            options.push(("protocol", (version != Version::V4).then(|| version.to_string())));
            is_compressed
        }
        Format::Encrypted { is_compressed } => {
            report.ok("cluster", format!("{name}, encrypted")).await?;
            unknowns.push((
                "serializer",
                "the encryption hides it, the protocol version and any compression".into(),
            ));
            if url.option("encryption_key_file").is_none() {
                unknowns.push((
                    "encryption",
                    "put the key in FILE, and add encryption_iv=TEXT if the nodes have an IV"
                        .into(),
                ));
                options.push(("encryption_key_file", Some("FILE".into())));
            }
            options.extend(is_compressed.then(|| ("encrypt_first", Some("true".into()))));
            is_compressed
        }
    };
    if is_compressed {
        let method = cluster.compression_method.map(str::to_owned).or_else(|| {
            unknowns.push(("compression", "no packet was large enough to show the method".into()));
            url.option("compression")
        });
        options.push(("compression", Some(method.unwrap_or("deflate".into()))));
    } else if matches!(cluster.format, Format::Readable { .. }) {
        options.push(("compression", None));
    }
    if cluster.has_broker_balancing {
        options.push(("balancer", Some("false".into())));
    } else if connection.can_balance() && url.option("balancer").is_none() {
        unknowns.push(("balancer", "if the nodes set disableBalancer, add balancer=false".into()));
    }
    if !cluster.has_discovery && url.option("discoverer").is_none() {
        unknowns.push((
            "discoverer",
            "calls pass but no heartbeat; for a Redis discoverer add discoverer=redis://HOST"
                .into(),
        ));
    }
    // A packet that the cluster's own settings read does not alarm anybody who is watching.
    let id = probe::unique_name();
    let packet = cluster.format.discover(&id).unwrap_or_default();
    let echo = probe::echo(connection, "", &prefix.topic(&["DISCOVER", &id]), packet).await;
    report
        .outcome(
            "permissions",
            echo.map(|()| format!("may send and receive under {}", prefix.topic(&[]))),
        )
        .await?;
    for (check, detail) in unknowns {
        report.unknown(check, detail).await?;
    }
    report.url(&options).await
}
