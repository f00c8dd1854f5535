//! Moves the packets of one MQTT session, reading and writing independently.
//!
//! Only the packet codec is rumqttc's. Its event loop opens its own sockets and redials by itself,
//! and it then sends what was queued before the loss, which would run calls that have failed.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::{Bytes, BytesMut};
use futures_util::StreamExt;
use mesh_core::{Error, Result};
use parking_lot::Mutex;
use rumqttc::{Codec, Packet, PubAck, PubComp, PubRec, PubRel, Publish, QoS, SubscribeReasonCode};
use tokio::{
    io::{AsyncWriteExt, ReadHalf, WriteHalf},
    sync::{Notify, Semaphore, oneshot},
};
use tokio_util::{codec::FramedRead, sync::CancellationToken};

use crate::{
    reconnect::disconnected,
    socket::Socket,
    topic_broker::routes::{Routes, Via},
};

/// The most that MQTT's length field can say.
pub(super) const LONGEST_PACKET: usize = (1 << 28) - 1;

/// Bytes that may wait for the socket before `publish` does.
const OUTGOING_BYTES: usize = 1 << 20;

/// Unfinished messages at QoS 1 or 2. Mosquitto drops those at QoS 2 beyond this number.
const IN_FLIGHT: u32 = 20;

pub(super) struct Pump {
    pub(super) lost: CancellationToken,
    qos: QoS,
    state: Mutex<State>,
    filled: Notify,
    emptied: Notify,
    in_flight: Semaphore,
    heard: AtomicBool,
    overlapping: AtomicBool,
}

#[derive(Default)]
struct State {
    outgoing: BytesMut,
    last_id: u16,
    /// By packet id, who waits to hear whether it was granted. `None` for a message in flight.
    unanswered: HashMap<u16, Option<oneshot::Sender<bool>>>,
    pings: VecDeque<oneshot::Sender<()>>,
}

/// While this lives, a message that comes twice in a row is delivered once.
pub(super) struct Overlap<'a>(&'a AtomicBool);

impl Drop for Overlap<'_> {
    fn drop(&mut self) {
        self.0.store(false, Relaxed);
    }
}

impl Pump {
    pub(super) fn new(qos: QoS) -> Self {
        Self {
            lost: CancellationToken::new(),
            qos,
            state: Mutex::default(),
            filled: Notify::new(),
            emptied: Notify::new(),
            in_flight: Semaphore::new(IN_FLIGHT as usize),
            heard: AtomicBool::new(true),
            overlapping: AtomicBool::new(false),
        }
    }

    pub(super) async fn run(
        self: Arc<Self>,
        packets: FramedRead<ReadHalf<Socket>, Codec>,
        writer: WriteHalf<Socket>,
        routes: Arc<Routes>,
        keepalive: Duration,
    ) {
        let _ended = self.lost.drop_guard_ref();
        tokio::select! {
            _ = self.read(packets, &routes) => {}
            _ = self.write(writer) => {}
            _ = self.until_silent(keepalive) => {}
            () = self.lost.cancelled() => {}
        }
    }

    pub(super) async fn publish(&self, topic: Bytes, payload: Bytes) -> Result<()> {
        // Nothing else here need yield, and a publisher in a loop would starve the pump.
        tokio::task::coop::consume_budget().await;
        let full = || self.state.lock().outgoing.len() >= OUTGOING_BYTES;
        while full() {
            let emptied = self.emptied.notified();
            if full() {
                emptied.await;
            }
        }
        let (qos, mut pkid) = (self.qos, 0);
        if qos != QoS::AtMostOnce {
            self.in_flight.acquire().await.map_err(|_| disconnected())?.forget();
            pkid = self.number(None);
        }
        self.send(&Packet::Publish(Publish {
            dup: false,
            qos,
            retain: false,
            topic,
            pkid,
            payload,
        }))
    }

    /// Sends a numbered packet, and tells whether the broker granted it.
    pub(super) async fn ask(&self, packet: impl FnOnce(u16) -> Packet) -> Result<bool> {
        let (asker, answer) = oneshot::channel();
        self.send(&packet(self.number(Some(asker))))?;
        answer.await.map_err(|_| disconnected())
    }

    pub(super) async fn flush(&self) -> Result<()> {
        drop(self.in_flight.acquire_many(IN_FLIGHT).await);
        self.ping()?.await.map_err(|_| disconnected())
    }

    pub(super) fn send(&self, packet: &Packet) -> Result<()> {
        self.send_locked(&mut self.state.lock(), packet)
    }

    /// For the moment in which two filters overlap.
    pub(super) fn expect_duplicates(&self) -> Overlap<'_> {
        self.overlapping.store(true, Relaxed);
        Overlap(&self.overlapping)
    }

    fn send_locked(&self, state: &mut State, packet: &Packet) -> Result<()> {
        let before = state.outgoing.len();
        if let Err(error) = packet.write(&mut state.outgoing, LONGEST_PACKET) {
            state.outgoing.truncate(before);
            return Err(Error::invalid(error));
        }
        if before == 0 {
            self.filled.notify_one();
        }
        Ok(())
    }

    fn ping(&self) -> Result<oneshot::Receiver<()>> {
        let (asker, answer) = oneshot::channel();
        let mut state = self.state.lock();
        state.pings.push_back(asker);
        self.send_locked(&mut state, &Packet::PingReq).map(|()| answer)
    }

    fn number(&self, asker: Option<oneshot::Sender<bool>>) -> u16 {
        let mut state = self.state.lock();
        let mut id = state.last_id.wrapping_add(1);
        while id == 0 || state.unanswered.contains_key(&id) {
            id = id.wrapping_add(1);
        }
        state.last_id = id;
        state.unanswered.insert(id, asker);
        id
    }

    fn answered(&self, id: u16, granted: bool) {
        match self.state.lock().unanswered.remove(&id) {
            Some(Some(asker)) => drop(asker.send(granted)),
            Some(None) => self.in_flight.add_permits(1),
            None => {}
        }
    }

    async fn read(
        &self,
        mut packets: FramedRead<ReadHalf<Socket>, Codec>,
        routes: &Routes,
    ) -> Result<()> {
        // The ids of messages at QoS 2 that were delivered and may yet be sent again.
        let mut unreleased = HashSet::new();
        let mut duplicate = None;
        while let Some(Ok(packet)) = packets.next().await {
            self.heard.store(true, Relaxed);
            match packet {
                Packet::Publish(Publish { qos, retain, topic, pkid, payload, .. }) => {
                    match qos {
                        QoS::AtMostOnce => {}
                        QoS::AtLeastOnce => self.send(&Packet::PubAck(PubAck::new(pkid)))?,
                        QoS::ExactlyOnce => self.send(&Packet::PubRec(PubRec::new(pkid)))?,
                    }
                    let repeated = qos == QoS::ExactlyOnce && !unreleased.insert(pkid);
                    // A retained message was published before the subscription, perhaps long ago.
                    if !repeated && !retain && !self.is_duplicate(&mut duplicate, &topic, &payload)
                    {
                        routes.deliver(&topic, payload, Via::Any);
                    }
                }
                Packet::PubRel(PubRel { pkid }) => {
                    unreleased.remove(&pkid);
                    self.send(&Packet::PubComp(PubComp::new(pkid)))?;
                }
                Packet::PubRec(PubRec { pkid }) => self.send(&Packet::PubRel(PubRel::new(pkid)))?,
                Packet::PubAck(PubAck { pkid }) | Packet::PubComp(PubComp { pkid }) => {
                    self.answered(pkid, true);
                }
                Packet::SubAck(ack) => {
                    let refused = ack.return_codes.contains(&SubscribeReasonCode::Failure);
                    self.answered(ack.pkid, !refused);
                }
                Packet::UnsubAck(ack) => self.answered(ack.pkid, true),
                Packet::PingResp => drop(self.state.lock().pings.pop_front().map(|p| p.send(()))),
                _ => break,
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

    async fn write(&self, mut writer: WriteHalf<Socket>) -> io::Result<()> {
        let mut batch = BytesMut::new();
        loop {
            self.filled.notified().await;
            std::mem::swap(&mut batch, &mut self.state.lock().outgoing);
            self.emptied.notify_waiters();
            writer.write_all(&batch).await?;
            writer.flush().await?;
            match batch.capacity() > 4 * OUTGOING_BYTES {
                true => batch = BytesMut::new(),
                false => batch.clear(),
            }
        }
    }

    async fn until_silent(&self, period: Duration) -> Result<()> {
        let mut silent_periods = 0;
        while silent_periods < 2 {
            self.ping()?;
            tokio::time::sleep(period).await;
            silent_periods = if self.heard.swap(false, Relaxed) { 0 } else { silent_periods + 1 };
        }
        Ok(())
    }
}
