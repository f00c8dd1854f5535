//! The transporter without a broker: nodes connect to each other, and gossip about who is there.
//!
//! The rest of the node still sends and receives INFO, HEARTBEAT and DISCONNECT packets. This
//! module turns its packets into gossip, and gossip into packets from the other nodes.

mod builder;
mod gossip;
mod hub;
mod inbound;
mod member;
mod options;
mod outbound;
mod udp;

use std::{net::IpAddr, sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use hub::Hub;
use mesh_core::{
    Broker, Error, ErrorKind, Result,
    kit::Task,
    transport::{Connection, Inbox, LinkState, check_payload},
};
use options::{Address, Options};
use parking_lot::Mutex;
use tokio::{net::TcpListener, sync::watch};

use super::{Connected, RawPacket, Settings, Topic, Topics, Transporter};
use crate::wire::{Body, Kind};

/// What a queued packet costs beside its bytes.
const PACKET_OVERHEAD: usize = 128;

#[derive(Debug)]
struct Tcp {
    hub: Arc<Hub>,
    link: watch::Sender<LinkState>,
    /// Each ends when the link closes.
    tasks: Mutex<Vec<Task>>,
}

/// Starts to listen and to look for the peers. None of them need be up yet.
pub(super) async fn connect(
    broker: Broker,
    topics: Topics,
    settings: &Settings,
) -> Result<Connected> {
    let options = Options::read(broker, &settings.node)?;
    let Address { host, port } = &options.listen;
    let cannot_listen = |error| unusable(format_args!("cannot listen on {host}:{port}: {error}"));
    let listener = TcpListener::bind((host.as_str(), *port)).await;
    let listener = listener.map_err(cannot_listen)?;
    let address = listener.local_addr().map_err(cannot_listen)?;
    if address.ip().is_loopback() && !options.peers.iter().all(|(_, at)| is_local(&at.host)) {
        tracing::warn!(%address, "peers on other hosts cannot answer; set the option listen");
    }

    let (hub, deliveries) = Hub::new(options, address, settings);
    let tcp = Tcp {
        hub: hub.clone(),
        link: watch::Sender::new(LinkState::Up(0)),
        tasks: Mutex::default(),
    };
    tcp.spawn(inbound::accept(hub.clone(), listener));
    tcp.spawn(hub.clone().gossip());
    tcp.spawn(hub.clone().keep_alive());
    if let Some(to) = hub.options.udp {
        let socket = udp::bind(to, address.ip());
        let socket = socket.map_err(|e| unusable(format_args!("cannot use UDP on {to}: {e}")))?;
        tcp.spawn(udp::discover(hub.clone(), socket, to, settings.namespace.clone()));
    }
    for (id, at) in &hub.options.peers {
        hub.update(None, |cluster, now| cluster.handle_listed(id, at.clone(), now))?;
    }
    Ok(Connected {
        transporter: Arc::new(tcp),
        topics,
        inboxes: vec![(Kind::Request, Inbox::new(deliveries))],
    })
}

impl Tcp {
    fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        let mut link = self.link.subscribe();
        self.tasks.lock().push(Task::spawn(async move {
            tokio::select! {
                () = work => {}
                _ = link.wait_for(|link| *link == LinkState::Closed) => {}
            }
        }));
    }

    async fn send_to(&self, node: &str, kind: Kind, packet: Bytes) -> Result<()> {
        if *node == *self.hub.id {
            self.hub.deliver(RawPacket::new(kind, packet), None);
            return Ok(());
        }
        let outbox = self.hub.outbox(&mut self.hub.state.lock(), node)?;
        let packet = self.hub.transmit_pipeline.send(kind, packet)?;
        check_payload(packet.len(), self.hub.options.max_payload)?;
        outbox.send(kind, packet).await
    }

    /// Takes what the node broadcasts about itself into the gossip.
    fn gossip_own_packet(&self, kind: Kind, packet: &Bytes) -> Result<()> {
        let (body, address) = (self.hub.codec.decode(kind, packet)?.body, self.hub.address);
        self.hub.update(None, |cluster, _| match body {
            Body::Info(mut info) => {
                info.port = Some(address.port().into());
                // A peer that has only heard of this node dials its host name.
                if !address.ip().is_unspecified() {
                    info.hostname = address.ip().to_string().into();
                    info.ip_list = vec![info.hostname.clone()];
                }
                cluster.handle_own_info(info)
            }
            Body::Heartbeat(heartbeat) => {
                cluster.handle_own_cpu(heartbeat.cpu);
                Ok(())
            }
            _ => cluster.handle_own_disconnect(),
        })
    }
}

#[async_trait]
impl Transporter for Tcp {
    async fn send(&self, to: &Topic, packet: Bytes) -> Result<()> {
        self.link.borrow().check()?;
        if self.hub.transmit_pipeline.is_empty() {
            check_payload(packet.len(), self.max_payload())?;
        }
        match (to.kind, &to.node) {
            (Kind::Info | Kind::Heartbeat | Kind::Disconnect, None) => {
                self.gossip_own_packet(to.kind, &packet)
            }
            (Kind::Info | Kind::Discover, _) => Ok(()),
            (kind, Some(node)) => self.send_to(node, kind, packet).await,
            (kind, None) => {
                let online = self.hub.state.lock().cluster.online();
                for node in online {
                    // As with a broker, a broadcast does not fail because one node has gone.
                    let _gone = self.send_to(&node, kind, packet.clone()).await;
                }
                Ok(())
            }
        }
    }

    async fn flush(&self) -> Result<()> {
        let outboxes = self.hub.state.lock().outboxes.clone();
        for outbox in outboxes.values() {
            outbox.flush().await;
        }
        Ok(())
    }

    /// One of Node.js's gossip periods, for a peer that is not in this node's list.
    fn discovery_time(&self) -> Duration {
        Duration::from_secs(2)
    }

    fn tracks_liveness(&self) -> bool {
        true
    }
}

#[async_trait]
impl Connection for Tcp {
    fn link(&self) -> watch::Receiver<LinkState> {
        self.link.subscribe()
    }

    fn max_payload(&self) -> usize {
        self.hub.transmit_pipeline.room_within(self.hub.options.max_payload)
    }

    fn dropped(&self) -> u64 {
        0
    }

    /// A peer fails its calls to this node when its own connection closes, so that one is kept
    /// until the peer has read the last answers.
    async fn close(&self) {
        self.link.send_replace(LinkState::Closed);
        self.hub.close_outboxes();
        let tasks = std::mem::take(&mut *self.tasks.lock());
        for task in tasks {
            task.join().await;
        }
        self.hub.writers.drain(self.hub.options.connect_timeout).await;
        self.hub.abort();
    }
}

impl Drop for Tcp {
    fn drop(&mut self) {
        self.hub.abort();
    }
}

/// The room that a packet takes in a queue of `capacity` bytes; one that is larger takes it all.
fn permits_for(packet: &Bytes, capacity: u32) -> u32 {
    u32::try_from(packet.len() + PACKET_OVERHEAD).map_or(capacity, |bytes| bytes.min(capacity))
}

fn is_local(host: &str) -> bool {
    host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
}

fn unusable(why: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Unreachable, why)
}
