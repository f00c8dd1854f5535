//! Asking nsqlookupd which nsqds there are.
//!
//! The HTTP client is written here because one GET on the existing TLS socket is all that is
//! needed, and hyper would be a heavy dependency for every user of NSQ.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use mesh_core::{
    Broker, Error, Result,
    text::printable,
    transport::{
        Server,
        nsq::{Address, Name, Node},
    },
};
use parking_lot::Mutex;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::Instant,
};

use super::handshake::Settings;
use crate::{
    dial::{Dialer, unreachable},
    socket::from_io_error,
};

const PORT: u16 = 4161;

/// After the first answer, how long the other nsqlookupds are waited for, unless known to be slow.
const GRACE: Duration = Duration::from_millis(250);

/// How many late answers of one nsqlookupd are kept.
const MAX_LATE_ANSWERS: usize = 1024;

/// The nsqlookupds that were given. They know nothing of each other, so each is asked.
#[derive(Debug)]
pub(super) struct Lookupds {
    all: Vec<Arc<Lookupd>>,
    max_nodes: usize,
}

#[derive(Debug)]
struct Lookupd {
    dialer: Dialer,
    max_answer: u64,
    /// Whether its latest answer came too late.
    is_slow: AtomicBool,
    /// Its latest answer to each query, which is used when the next answer comes too late.
    answers: Mutex<HashMap<String, Vec<Node>>>,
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
    /// Parses the option `lookupd`: `[http[s]://]host[:port][/path]`, separated by commas.
    pub(super) fn new(list: &str, settings: &Settings) -> Result<Self> {
        let lookupd = |entry: &str| {
            let (scheme, rest) = entry.trim().split_once("://").unwrap_or(("http", entry));
            let given = Broker::new(&format!("{scheme}://{}", rest.trim())).into_dial()?;
            if !["http", "https"].contains(&given.scheme.as_str()) {
                return Err(Error::invalid("the scheme must be http or https"));
            }
            if given.servers.iter().any(|server| server.user.is_some()) {
                tracing::warn!("option lookupd: nsqlookupd has no logins, so this one is not sent");
            }
            let mut dial = settings.dial.clone();
            dial.tls = given.scheme == "https";
            (dial.scheme, dial.servers, dial.path) = (given.scheme, given.servers, given.path);
            dial.server_name = None;
            Ok(Arc::new(Lookupd {
                dialer: Dialer::new(dial, PORT, 443)?,
                max_answer: settings.limits.message_bytes.max(1 << 20) as u64,
                is_slow: AtomicBool::new(false),
                answers: Mutex::default(),
            }))
        };
        let all = list.split(',').map(lookupd).collect::<Result<_>>();
        Ok(Self {
            all: all.map_err(|error| error.context("option lookupd"))?,
            max_nodes: settings.limits.known_nodes,
        })
    }

    /// The nsqds that have `topic`, or all of them. It fails only if no nsqlookupd answers.
    pub(super) async fn ask(&self, topic: Option<&Name>) -> Result<Vec<Node>> {
        let query = match topic {
            Some(topic) => format!("lookup?topic={}", escape(topic.as_str())),
            None => "nodes".to_owned(),
        };
        // Each query is a task, so that an answer that comes too late is kept for the next call.
        let ask = |(at, lookupd): (usize, &Arc<Lookupd>)| {
            let (lookupd, query) = (lookupd.clone(), query.clone());
            tokio::spawn(async move { (at, lookupd.ask(query).await) })
        };
        let mut asking: FuturesUnordered<_> = self.all.iter().enumerate().map(ask).collect();
        let mut silent: HashMap<_, _> = self.all.iter().enumerate().collect();
        let (mut nodes, mut errors, mut grace) = (Vec::new(), Vec::new(), None);
        loop {
            let next = match grace {
                None => asking.next().await,
                Some(_) if silent.values().all(|lookupd| lookupd.is_slow.load(Relaxed)) => break,
                Some(end) => tokio::time::timeout_at(end, asking.next()).await.ok().flatten(),
            };
            let Some(Ok((at, answer))) = next else {
                break;
            };
            silent.remove(&at);
            match answer {
                Ok(more) => {
                    nodes.extend(more);
                    grace.get_or_insert(Instant::now() + GRACE);
                }
                Err(error) => errors.push(error),
            }
        }
        if grace.is_none() {
            return Err(errors
                .into_iter()
                .next()
                .unwrap_or(unreachable("nsqlookupd was not asked")));
        }
        for lookupd in silent.values() {
            lookupd.is_slow.store(true, Relaxed);
            nodes.extend(lookupd.answers.lock().get(&query).into_iter().flatten().cloned());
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
}

impl Lookupd {
    async fn ask(&self, query: String) -> Result<Vec<Node>> {
        let start = Instant::now();
        let answer = self.get(&query).await;
        let mut answers = self.answers.lock();
        match &answer {
            Ok(nodes) => {
                self.is_slow.fetch_and(start.elapsed() > GRACE, Relaxed);
                if answers.len() >= MAX_LATE_ANSWERS {
                    answers.clear();
                }
                answers.insert(query, nodes.clone());
            }
            Err(_) => drop(answers.remove(&query)),
        }
        answer
    }

    async fn get(&self, query: &str) -> Result<Vec<Node>> {
        let (dial, limit) = (&self.dialer.dial, self.dialer.dial.connect_timeout);
        let server = &dial.servers[0];
        tokio::time::timeout(limit, self.exchange(server, query))
            .await
            .unwrap_or_else(|_| Err(unreachable(format_args!("no answer within {limit:?}"))))
            .and_then(|response| parse(&response))
            .map_err(|e| {
                e.context(format_args!("cannot ask nsqlookupd {}://{server}", dial.scheme))
            })
    }

    /// Makes one request in HTTP/1.0, whose response is never chunked and ends with the connection.
    async fn exchange(&self, server: &Server, query: &str) -> Result<Vec<u8>> {
        let dialer = &self.dialer;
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
            let mut answer = socket.take(self.max_answer);
            answer.read_to_end(&mut response).await
        };
        match exchange.await {
            // Some servers end TLS without notice. An answer that was cut short does not parse.
            Err(error) if response.is_empty() => Err(from_io_error(&error)),
            _ => Ok(response),
        }
    }
}

fn escape(segment: &str) -> impl std::fmt::Display {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'_').remove(b'-');
    utf8_percent_encode(segment, ESCAPED)
}

pub(super) fn parse(response: &[u8]) -> Result<Vec<Node>> {
    let text = String::from_utf8_lossy(response);
    let (head, body) = text
        .split_once("\r\n\r\n")
        .filter(|(head, _)| head.starts_with("HTTP/1."))
        .ok_or_else(|| unreachable("it does not speak HTTP (is this its TCP port?)"))?;
    let unexpected = |what: &str| {
        let status = head.lines().next().unwrap_or_default();
        let shown: String = format!("{status}: {what}").chars().take(200).collect();
        unreachable(format_args!("it answered {}", printable(&shown)))
    };
    let answer: Answer = serde_json::from_str(body).map_err(|e| unexpected(&e.to_string()))?;
    let node = |p: Producer| {
        let address = Address::new(&p.broadcast_address, p.tcp_port);
        Node::new(address, p.version, p.topics.unwrap_or_default())
    };
    match answer.producers.or_else(|| answer.data?.producers) {
        Some(producers) => Ok(producers.into_iter().map(node).collect()),
        None if ["TOPIC_NOT_FOUND", "INVALID_ARG_TOPIC"].contains(&answer.message.as_str()) => {
            Ok(Vec::new())
        }
        None => Err(unexpected(&answer.message)),
    }
}
