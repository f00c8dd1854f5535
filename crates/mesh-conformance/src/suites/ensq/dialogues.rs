//! The server under test, held to what nsqd and nsqlookupd 1.3 were captured saying. On the real
//! programs this checks the replay itself.

use std::{collections::HashMap, sync::Arc, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use mesh_core::transport::nsq::Name;
use serde_json::Value;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use super::{address, client, cluster::nsqd, script::frame, security::guarded, subscribe};
use crate::{
    lab::{Authority, Kind, Lab, Server, Setup, until},
    report::{Direction::Other, Group},
    standin::{auth, http, session::Stream},
    vectors::{VectorFile, bytes, text},
};

/// Where a message frame has its timestamp, its id and its body.
const TIMESTAMP: std::ops::Range<usize> = 8..16;
const ID: std::ops::Range<usize> = 18..34;

pub(super) async fn run(group: &Group, lab: &Lab) -> Result<()> {
    let lookupd = lab.private(Setup::new(Kind::NsqLookup)).await?;
    let register = format!("--lookupd-tcp-address=127.0.0.1:{}", lookupd.second_port());
    let (plain, authority) = (nsqd(lab, &[&register]).await?, Authority::new(lab).await?);
    let (guarded, _auth_server) = guarded(lab, &authority).await?;
    for name in ["nsq-dialogues", "nsq-clients"] {
        let file = VectorFile::committed(&format!("ensq-rpc/{name}.jsonl"))?;
        for dialogue in &file.vectors {
            let needs_auth = dialogue["note"].as_str().is_some_and(|note| note.contains("AUTH"));
            let nsqd = if needs_auth { &guarded } else { &plain };
            group.case(Other, &file.rule(dialogue), replay(dialogue, nsqd, &authority)).await;
        }
    }
    let file = VectorFile::committed("ensq-rpc/lookupd.jsonl")?;
    for lookup in &file.vectors {
        group.case(Other, &file.rule(lookup), look_up(lookup, &lookupd, &plain)).await;
    }
    Ok(())
}

async fn replay(dialogue: &Value, nsqd: &Server, authority: &Authority) -> Result<()> {
    publish_beforehand(dialogue, nsqd).await?;
    let mut replay = Replay {
        socket: Box::new(TcpStream::connect(("127.0.0.1", nsqd.port())).await?),
        ids: HashMap::new(),
    };
    let mut steps = dialogue["steps"].as_array().context("no steps")?.clone();
    // How many heartbeats come before nsqd hangs up is a race between two of its timers.
    steps.dedup_by(|a, b| a == b && a["text"] == "_heartbeat_");
    for (at, step) in steps.iter().enumerate() {
        if step["tls_handshake"] == true {
            replay.socket = secure(replay.socket, authority).await?;
        } else {
            replay.step(step).await.with_context(|| format!("step {at}, {step}"))?;
        }
    }
    Ok(())
}

/// Publishes the messages that a dialogue receives without having sent them.
async fn publish_beforehand(dialogue: &Value, nsqd: &Server) -> Result<()> {
    let said = String::from_utf8_lossy(&bytes(dialogue, "client_hex")?).into_owned();
    let frames = dialogue["expect"]["frames"].as_array().context("no frames")?;
    for message in frames.iter().filter(|frame| frame["attempts"] == 1) {
        let (before, rest) = said.split_once("SUB ").context("no SUB")?;
        if !before.contains("PUB ") {
            let topic = Name::new(rest.split(' ').next().unwrap_or_default())?;
            let (nsq, body) = (client(&nsqd.url()).await?, bytes(message, "body_hex")?);
            nsq.publish(&address(nsqd), &topic, body.into()).await?;
        }
    }
    Ok(())
}

struct Replay {
    socket: Box<dyn Stream>,
    /// This run's message id for each captured one.
    ids: HashMap<Vec<u8>, Vec<u8>>,
}

impl Replay {
    async fn step(&mut self, step: &Value) -> Result<()> {
        let closes = step["closed"] == true;
        match (text(step, "from")?, step["silent_ms"].as_u64()) {
            ("client", _) if closes => self.socket.shutdown().await?,
            ("client", _) => {
                let command = self.with_live_ids(bytes(step, "hex")?);
                self.socket.write_all(&command).await?;
            }
            (_, Some(ms)) => {
                if let Ok(frame) =
                    tokio::time::timeout(Duration::from_millis(ms), self.read(false)).await
                {
                    bail!("got {frame:?}");
                }
            }
            _ if closes => assert_eq!(self.read(false).await, None),
            _ => self.expect(bytes(step, "hex")?).await?,
        }
        Ok(())
    }

    async fn expect(&mut self, mut captured: Vec<u8>) -> Result<()> {
        let heartbeat = captured == frame(0, "_heartbeat_");
        let live = self.read(heartbeat).await.context("it hung up")?;
        if captured[7] == 2 && live.len() >= ID.end {
            captured[TIMESTAMP].copy_from_slice(&live[TIMESTAMP]);
            self.ids.entry(captured[ID].into()).or_insert_with(|| live[ID].into());
        }
        ensure!(live == self.with_live_ids(captured), "got {}", live.escape_ascii());
        Ok(())
    }

    /// The next frame, or `None` once nsqd has hung up.
    async fn read(&mut self, heartbeats: bool) -> Option<Vec<u8>> {
        loop {
            let size = self.socket.read_u32().await.ok()?;
            let mut whole = [&size.to_be_bytes()[..], &vec![0; size as usize]].concat();
            self.socket.read_exact(&mut whole[4..]).await.ok()?;
            if heartbeats || whole != frame(0, "_heartbeat_") {
                return Some(whole);
            }
        }
    }

    fn with_live_ids(&self, mut bytes: Vec<u8>) -> Vec<u8> {
        for (captured, live) in &self.ids {
            if let Some(at) = bytes.windows(ID.len()).position(|id| id == captured) {
                bytes[at..at + ID.len()].copy_from_slice(live);
            }
        }
        bytes
    }
}

async fn secure(socket: Box<dyn Stream>, authority: &Authority) -> Result<Box<dyn Stream>> {
    let config = rustls::ClientConfig::builder_with_provider(auth::provider())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(auth::roots(authority.path("ca.pem").as_ref())?)
        .with_no_client_auth();
    let connector = tokio_rustls::TlsConnector::from(Arc::new(config));
    Ok(Box::new(connector.connect("127.0.0.1".try_into()?, socket).await?))
}

async fn look_up(lookup: &Value, lookupd: &Server, nsqd: &Server) -> Result<()> {
    let path = text(lookup, "request")?.trim_start_matches("GET ");
    let (mut expected, nsq) = (lookup["expect"]["json"].clone(), client(&nsqd.url()).await?);
    let _consumer = match (http::parameter(path, "topic"), expected["channels"][0].as_str()) {
        (Some(topic), Some(channel)) => Some(subscribe(&*nsq, &topic, channel, 1).await?),
        _ => None,
    };
    let ask = async || http::get(([127, 0, 0, 1], lookupd.port()).into(), path).await;
    let registered =
        async || ask().await.is_ok_and(|(_, got)| got["channels"] == expected["channels"]);
    until("the channel is registered", registered).await?;
    let (status, answer) = ask().await?;
    if let Some(producer) = expected.pointer_mut("/producers/0") {
        (producer["tcp_port"], producer["http_port"]) =
            (nsqd.port().into(), nsqd.second_port().into());
        for varying in ["hostname", "remote_address", "version"] {
            producer[varying] = text(&answer["producers"][0], varying)?.into();
        }
    }
    assert_eq!((status.into(), answer), (lookup["expect"]["status"].clone(), expected));
    Ok(())
}
