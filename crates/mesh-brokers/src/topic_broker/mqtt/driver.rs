//! The task that reads and writes the socket of one MQTT session, and the state that it shares.
//!
//! Only the packet codec is rumqttc's. Its event loop opens its own sockets and redials by itself,
//! and it then sends what was queued before the loss, which would run calls that have failed.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use futures_util::StreamExt;
use mesh_core::{Result, transport::pubsub::Subject};
use parking_lot::Mutex;
use rumqttc_v5::{Packet, PubAck, PubComp, PubRec, PubRel, Publish, QoS};
use tokio::{
    io::ReadHalf,
    sync::{Semaphore, oneshot},
};
use tokio_util::{codec::FramedRead, sync::CancellationToken};

use super::{
    codec::{Incoming, Version},
    handshake::{LoggedIn, Negotiated},
};
use crate::{
    broker_log::BrokerLog,
    keepalive::until_silent,
    permissions::Permissions,
    reconnect::disconnected,
    socket::Socket,
    topic_broker::routes::{Routes, Via},
    write_buffer::WriteBuffer,
};

pub(super) struct Driver {
    pub(super) lost: CancellationToken,
    qos: QoS,
    negotiated: Negotiated,
    write_buffer: WriteBuffer,
    /// Lock `write_buffer` before this.
    state: Mutex<State>,
    in_flight: Semaphore,
    permissions: Permissions,
    log: BrokerLog,
    received_data: AtomicBool,
    overlapping: AtomicBool,
}

#[derive(Default)]
struct State {
    last_id: u16,
    unanswered: HashMap<u16, Unanswered>,
    pings: VecDeque<oneshot::Sender<()>>,
}

/// A numbered packet that awaits the broker's answer.
struct Unanswered {
    /// The topic, if it is a message.
    topic: Option<Subject>,
    waiter: Option<oneshot::Sender<Result<()>>>,
}

/// While this lives, a message that comes twice in a row is delivered once.
pub(super) struct Overlap<'a>(&'a AtomicBool);

impl Drop for Overlap<'_> {
    fn drop(&mut self) {
        self.0.store(false, Relaxed);
    }
}

impl Driver {
    pub(super) fn new(qos: QoS, negotiated: Negotiated) -> Self {
        Self {
            lost: CancellationToken::new(),
            qos,
            negotiated,
            write_buffer: WriteBuffer::default(),
            state: Mutex::default(),
            in_flight: Semaphore::new(negotiated.max_in_flight.into()),
            permissions: Permissions::new(),
            log: BrokerLog::default(),
            received_data: AtomicBool::new(true),
            overlapping: AtomicBool::new(false),
        }
    }

    pub(super) async fn run(self: Arc<Self>, socket: LoggedIn, routes: Arc<Routes>) {
        let _ended = self.lost.drop_guard_ref();
        let ping = || drop(self.ping());
        tokio::select! {
            () = self.lost.cancelled() => {}
            () = until_silent(&self.received_data, self.negotiated.keepalive, ping) => {}
            _ = self.read(socket.packets, &routes) => {}
            _ = self.write_buffer.write_to(socket.writer) => {}
        }
    }

    pub(super) async fn publish(&self, to: &Subject, payload: Bytes) -> Result<()> {
        self.write_buffer.wait_for_capacity().await;
        let topic = to.as_bytes().clone();
        let packet = |qos, pkid| {
            let (dup, retain, properties) = (false, false, None);
            Packet::Publish(Publish { dup, qos, retain, topic, pkid, payload, properties })
        };
        // Only MQTT 5 tells of a refusal, and only from QoS 1 up.
        let is_checked = self.negotiated.version == Version::V5
            && self.negotiated.max_qos > 0
            && self.permissions.needs_permission_check(to);
        let (qos, permit) = match self.qos {
            QoS::AtMostOnce if !is_checked => (QoS::AtMostOnce, None),
            QoS::AtMostOnce => (QoS::AtLeastOnce, self.in_flight.try_acquire().ok()),
            qos => (qos, self.in_flight.acquire().await.ok()),
        };
        let Some(permit) = permit else {
            return self.send(packet(QoS::AtMostOnce, 0));
        };
        permit.forget();
        let (waiter, answer) = is_checked.then(oneshot::channel).unzip();
        self.send(packet(qos, self.assign_id(Unanswered { topic: Some(to.clone()), waiter })))?;
        let Some(answer) = answer else {
            return Ok(());
        };
        let confirmation = async { self.lost.run_until_cancelled(answer).await?.ok() };
        Box::pin(self.permissions.check(to, confirmation)).await
    }

    /// Sends a numbered packet. The inner result is the broker's answer.
    pub(super) async fn request(&self, packet: impl FnOnce(u16) -> Packet) -> Result<Result<()>> {
        let (waiter, answer) = oneshot::channel();
        self.send(packet(self.assign_id(Unanswered { topic: None, waiter: Some(waiter) })))?;
        answer.await.map_err(|_| disconnected())
    }

    pub(super) async fn flush(&self) -> Result<()> {
        drop(self.in_flight.acquire_many(self.negotiated.max_in_flight.into()).await);
        self.ping()?.await.map_err(|_| disconnected())
    }

    pub(super) fn send(&self, packet: Packet) -> Result<()> {
        self.write_buffer.push(|out| self.negotiated.version.encode(packet, out))
    }

    /// Drops repeated messages while the guard lives, for the time in which two filters overlap.
    pub(super) fn expect_duplicates(&self) -> Overlap<'_> {
        self.overlapping.store(true, Relaxed);
        Overlap(&self.overlapping)
    }

    fn ping(&self) -> Result<oneshot::Receiver<()>> {
        let (waiter, answer) = oneshot::channel();
        self.write_buffer.push(|out| {
            self.state.lock().pings.push_back(waiter);
            self.negotiated.version.encode(Packet::PingReq, out).map(|()| answer)
        })
    }

    fn assign_id(&self, packet: Unanswered) -> u16 {
        let mut state = self.state.lock();
        let mut id = state.last_id.wrapping_add(1);
        while id == 0 || state.unanswered.contains_key(&id) {
            id = id.wrapping_add(1);
        }
        state.last_id = id;
        state.unanswered.insert(id, packet);
        id
    }

    fn answered(&self, id: u16, mut answer: Result<()>) {
        let Some(Unanswered { topic, waiter }) = self.state.lock().unanswered.remove(&id) else {
            return;
        };
        if let Some(topic) = topic {
            self.in_flight.add_permits(1);
            answer = answer
                .map_err(|why| why.context(format_args!("the broker refuses {topic}")))
                .inspect_err(|refusal| self.log.warn(refusal));
        }
        drop(waiter.map(|waiter| waiter.send(answer)));
    }

    async fn read(
        &self,
        mut packets: FramedRead<ReadHalf<Socket>, Version>,
        routes: &Routes,
    ) -> Result<()> {
        // The ids of messages at QoS 2 that were delivered and may yet be sent again.
        let mut unreleased = HashSet::new();
        let mut last = None;
        while let Some(Ok(packet)) = packets.next().await {
            self.received_data.store(true, Relaxed);
            match packet {
                Incoming::Publish { qos, retain, topic, id, payload } => {
                    match qos {
                        QoS::AtMostOnce => {}
                        QoS::AtLeastOnce => self.send(Packet::PubAck(PubAck::new(id, None)))?,
                        QoS::ExactlyOnce => self.send(Packet::PubRec(PubRec::new(id, None)))?,
                    }
                    let repeated = qos == QoS::ExactlyOnce && !unreleased.insert(id);
                    // A retained message was published before the subscription, perhaps long ago.
                    if !repeated && !retain && !self.is_duplicate(&mut last, &topic, &payload) {
                        routes.deliver(&topic, &payload, Via::Any);
                    }
                }
                Incoming::PubRel(id) => {
                    unreleased.remove(&id);
                    self.send(Packet::PubComp(PubComp::new(id, None)))?;
                }
                Incoming::PubRec(id) => self.send(Packet::PubRel(PubRel::new(id, None)))?,
                Incoming::Answer(id, answer) => self.answered(id, answer),
                Incoming::PingResp => drop(self.state.lock().pings.pop_front().map(|p| p.send(()))),
                Incoming::Disconnect(why) => {
                    self.log.warn(format_args!("the broker closes the connection: {why}"));
                    break;
                }
                Incoming::ConnAck(..) => break,
            }
        }
        Ok(())
    }

    fn is_duplicate(
        &self,
        last: &mut Option<(Bytes, Bytes)>,
        topic: &Bytes,
        payload: &Bytes,
    ) -> bool {
        let duplicate = last.take().is_some_and(|last| (&last.0, &last.1) == (topic, payload));
        if !duplicate && self.overlapping.load(Relaxed) {
            *last = Some((topic.clone(), payload.clone()));
        }
        duplicate
    }
}
