//! Asking nsqlookupd which nsqds there are.

use futures_util::future::join_all;
use mesh_core::{
    Broker, Error, Result,
    text::printable,
    transport::{
        Server,
        nsq::{Address, Name, Node},
    },
};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::handshake::Settings;
use crate::{
    dial::{Dialer, unreachable},
    socket::explain,
};

const PORT: u16 = 4161;

/// The nsqlookupds that were given. They know nothing of each other, so each is asked.
#[derive(Debug)]
pub(super) struct Lookupds {
    dialers: Vec<Dialer>,
    largest_answer: u64,
    max_nodes: usize,
}

/// Before version 1.0 the answer came wrapped in `data`.
#[derive(Deserialize)]
struct Answer {
    producers: Option<Vec<Producer>>,
    data: Option<Box<Answer>>,
    #[serde(default, alias = "status_txt")]
    message: String,
}

#[derive(Deserialize)]
struct Producer {
    broadcast_address: String,
    tcp_port: u16,
    #[serde(default)]
    version: String,
    topics: Option<Vec<String>>,
}

impl Lookupds {
    /// From the option `lookupd`: `[http[s]://]host[:port][/path]`, separated by commas.
    pub(super) fn new(list: &str, settings: &Settings) -> Result<Self> {
        let dialer = |entry: &str| {
            let (scheme, rest) = entry.trim().split_once("://").unwrap_or(("http", entry));
            let given = Broker::new(&format!("{scheme}://{}", rest.trim())).into_dial()?;
            if !["http", "https"].contains(&given.scheme.as_str()) {
                return Err(Error::invalid("the scheme must be http or https"));
            }
            let mut dial = settings.dial.clone();
            dial.tls = given.scheme == "https";
            (dial.scheme, dial.servers, dial.path) = (given.scheme, given.servers, given.path);
            Dialer::new(dial, PORT, 443)
        };
        let dialers = list.split(',').map(dialer).collect::<Result<_>>();
        Ok(Self {
            dialers: dialers.map_err(|error| error.context("option lookupd"))?,
            largest_answer: settings.limits.message_bytes.max(1 << 20) as u64,
            max_nodes: settings.limits.known_nodes,
        })
    }

    /// The nsqds that have `topic`, or all of them. It fails only if no nsqlookupd answers.
    pub(super) async fn ask(&self, topic: Option<&Name>) -> Result<Vec<Node>> {
        let query = match topic {
            Some(topic) => format!("lookup?topic={}", escape(topic.as_str())),
            None => "nodes".to_owned(),
        };
        let asking = self.dialers.iter().map(|dialer| self.get(dialer, &query));
        let (mut nodes, mut errors) = (Vec::new(), Vec::new());
        for answer in join_all(asking).await {
            match answer {
                Ok(more) => nodes.extend(more),
                Err(error) => errors.push(error),
            }
        }
        if errors.len() == self.dialers.len() {
            return Err(errors.swap_remove(0));
        }
        errors.iter().for_each(|error| tracing::debug!("{error}"));
        nodes.sort_by(|a, b| a.address.cmp(&b.address));
        nodes.dedup_by(|a, b| a.address == b.address);
        if nodes.len() > self.max_nodes {
            tracing::warn!("ignoring all but {} nsqds (known_nodes)", self.max_nodes);
            nodes.truncate(self.max_nodes);
        }
        Ok(nodes)
    }

    async fn get(&self, dialer: &Dialer, query: &str) -> Result<Vec<Node>> {
        let (dial, limit) = (&dialer.dial, dialer.dial.connect_timeout);
        let server = &dial.servers[0];
        tokio::time::timeout(limit, self.exchange(dialer, server, query))
            .await
            .unwrap_or_else(|_| Err(unreachable(format_args!("no answer within {limit:?}"))))
            .and_then(|response| parse(&response))
            .map_err(|e| {
                e.context(format_args!("cannot ask nsqlookupd {}://{server}", dial.scheme))
            })
    }

    /// HTTP/1.0, whose answer is never chunked and ends with the connection.
    async fn exchange(&self, dialer: &Dialer, server: &Server, query: &str) -> Result<Vec<u8>> {
        let segments = dialer.dial.path.iter().flat_map(|path| path.split('/'));
        let prefix: String = (segments.filter(|segment| !segment.is_empty()))
            .map(|segment| format!("/{}", escape(segment)))
            .collect();
        let request = format!(
            "GET {prefix}/{query} HTTP/1.0\r\nHost: {server}\r\n\
             Accept: application/vnd.nsq; version=1.0\r\n\r\n"
        );
        let mut socket = dialer.open(server).await?;
        let mut response = Vec::new();
        let exchange = async {
            socket.write_all(request.as_bytes()).await?;
            socket.flush().await?;
            let mut answer = socket.take(self.largest_answer);
            answer.read_to_end(&mut response).await
        };
        match exchange.await {
            // Some servers end TLS without notice. An answer that was cut short does not parse.
            Err(error) if response.is_empty() => Err(explain(&error)),
            _ => Ok(response),
        }
    }
}

fn escape(segment: &str) -> impl std::fmt::Display {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'_').remove(b'-');
    utf8_percent_encode(segment, ESCAPED)
}

fn parse(response: &[u8]) -> Result<Vec<Node>> {
    let text = String::from_utf8_lossy(response);
    let (head, body) = text
        .split_once("\r\n\r\n")
        .filter(|(head, _)| head.starts_with("HTTP/1."))
        .ok_or_else(|| unreachable("it does not speak HTTP (is this its TCP port?)"))?;
    let strange = |what: &str| {
        let status = head.lines().next().unwrap_or_default();
        let shown: String = format!("{status}: {what}").chars().take(200).collect();
        unreachable(format_args!("it answered {}", printable(&shown)))
    };
    let answer: Answer = serde_json::from_str(body).map_err(|e| strange(&e.to_string()))?;
    let node = |p: Producer| {
        let address = Address::new(&p.broadcast_address, p.tcp_port);
        Node::new(address, p.version, p.topics.unwrap_or_default())
    };
    match answer.producers.or_else(|| answer.data?.producers) {
        Some(producers) => Ok(producers.into_iter().map(node).collect()),
        None if ["TOPIC_NOT_FOUND", "INVALID_ARG_TOPIC"].contains(&answer.message.as_str()) => {
            Ok(Vec::new())
        }
        None => Err(strange(&answer.message)),
    }
}
