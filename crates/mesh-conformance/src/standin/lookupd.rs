//! nsqlookupd, and an nsqd's registration with it: a line of JSON for each change.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
    sync::Arc,
    time::Duration,
};

use anyhow::Result;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
};

use super::{Flags, Nsqd, http, store::Catalogue};

#[derive(Serialize, Deserialize)]
struct Registration {
    producer: Value,
    topics: Catalogue,
}

type Registry = BTreeMap<SocketAddr, Registration>;

pub(super) async fn run(flags: &Flags) -> Result<()> {
    let registry = Arc::new(Mutex::new(Registry::new()));
    let listener = TcpListener::bind(flags.tcp_address).await?;
    let (http, asked) = (TcpListener::bind(flags.http_address).await?, registry.clone());
    tokio::spawn(http::serve(http, move |path| answer(&asked.lock(), path)));
    loop {
        let ((socket, peer), registry) = (listener.accept().await?, registry.clone());
        tokio::spawn(async move {
            let mut lines = BufReader::new(socket).lines();
            while let Ok(Some(line)) = lines.next_line().await
                && let Ok(mut registration) = serde_json::from_str::<Registration>(&line)
            {
                registration.producer["remote_address"] = peer.to_string().into();
                registry.lock().insert(peer, registration);
            }
            registry.lock().remove(&peer);
        });
    }
}

/// Keeps one nsqlookupd told of the topics of `nsqd`.
pub(super) async fn register(nsqd: Arc<Nsqd>, lookupd: SocketAddr) {
    loop {
        // Whatever went wrong, it is tried again.
        let _ = report(&nsqd, lookupd).await;
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

async fn report(nsqd: &Nsqd, lookupd: SocketAddr) -> Result<()> {
    let mut socket = TcpStream::connect(lookupd).await?;
    let (flags, mut catalogue) = (&nsqd.flags, nsqd.store.lock().catalogue.subscribe());
    let producer = json!({
        "hostname": "stand-in",
        "broadcast_address": flags.broadcast_address,
        "tcp_port": flags.broadcast_tcp_port.unwrap_or(flags.tcp_address.port()),
        "http_port": flags.http_address.port(),
        "version": "1.3.0",
    });
    loop {
        let (producer, topics) = (producer.clone(), catalogue.borrow_and_update().clone());
        let line = serde_json::to_string(&Registration { producer, topics })? + "\n";
        socket.write_all(line.as_bytes()).await?;
        tokio::select! {
            changed = catalogue.changed() => changed?,
            _ = socket.read_u8() => return Ok(()),
        }
    }
}

fn answer(registry: &Registry, path: &str) -> (u16, Value) {
    match (path.split('?').next(), http::parameter(path, "topic")) {
        (Some("/lookup"), Some(topic)) => {
            let having = || registry.values().filter(|r| r.topics.contains_key(&topic));
            let producers: Vec<_> = having().map(|r| &r.producer).collect();
            let channels: BTreeSet<_> = having().flat_map(|r| &r.topics[&topic]).collect();
            if producers.is_empty() {
                (404, json!({"message": "TOPIC_NOT_FOUND"}))
            } else {
                (200, json!({"channels": channels, "producers": producers}))
            }
        }
        (Some("/lookup"), None) => (400, json!({"message": "MISSING_ARG_TOPIC"})),
        (Some("/nodes"), _) => {
            let node = |registration: &Registration| {
                let mut node = registration.producer.clone();
                node["topics"] = registration.topics.keys().cloned().collect();
                node
            };
            (200, json!({"producers": registry.values().map(node).collect::<Value>()}))
        }
        _ => http::not_found(),
    }
}
