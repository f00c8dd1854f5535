//! Reading the inboxes, and handing each packet to the code for its kind.
//!
//! Three tasks read: one for calls and events, one for INFO and one for the rest, so that a large
//! INFO delays no call. Where order matters across them, the last waits for the others to catch up.

use std::{future::poll_fn, sync::Arc, task::Poll};

use futures_util::StreamExt;
use mesh_core::{Error, ErrorKind, kit::Task, transport::Inbox};
use tokio::sync::{mpsc, oneshot};

use super::{
    Core,
    core::{BROKER_PATIENCE, key_of},
};
use crate::{
    MoleculerError,
    transporter::Frame,
    wire::{Body, Kind, Packet},
};

/// How many packets are taken from one inbox before other inboxes and tasks get their turn. What
/// they gave rise to then leaves, so the broker and the other end work while the rest is read.
const BATCH: usize = 32;

pub(crate) struct Lanes {
    pub(crate) infos: Lane,
    pub(super) traffic: Lane,
    pub(super) control: Lane,
}

/// The handle of one reading task.
pub(crate) struct Lane(mpsc::Sender<oneshot::Sender<()>>);

pub(super) struct Reader {
    inboxes: Vec<Inbox<Frame>>,
    waiting: mpsc::Receiver<oneshot::Sender<()>>,
    is_control: bool,
}

impl Lanes {
    pub(super) fn new(inboxes: Vec<(Kind, Inbox<Frame>)>) -> (Self, [Reader; 3]) {
        let lane = |is_control| {
            let (lane, waiting) = mpsc::channel(BATCH);
            let inboxes = Vec::new();
            let reader = Reader { inboxes, waiting, is_control };
            (Lane(lane), reader)
        };
        let [mut traffic, mut infos, mut control] = [false, false, true].map(lane);
        for (kind, inbox) in inboxes {
            let (_, reader) = match kind {
                Kind::Request | Kind::Response | Kind::Event => &mut traffic,
                Kind::Info => &mut infos,
                _ => &mut control,
            };
            reader.inboxes.push(inbox);
        }
        let lanes = Self { traffic: traffic.0, infos: infos.0, control: control.0 };
        (lanes, [traffic.1, infos.1, control.1])
    }
}

impl Lane {
    /// Returns once the task has dealt with what had arrived before.
    pub(crate) async fn catch_up(&self) {
        let (report, done) = oneshot::channel();
        if self.0.send(report).await.is_ok() {
            let _ = done.await;
        }
    }
}

impl Reader {
    pub(super) async fn run(mut self, core: Arc<Core>) {
        let mut turn = 0;
        loop {
            let (waiter, frame) = poll_fn(|cx| {
                let frame = poll_any(&mut self.inboxes, &mut turn, cx);
                match self.waiting.poll_recv(cx) {
                    Poll::Ready(Some(waiter)) => Poll::Ready((Some(waiter), frame)),
                    _ if frame.is_some() => Poll::Ready((None, frame)),
                    _ => Poll::Pending,
                }
            })
            .await;
            if let Some(frame) = frame {
                take(&core, frame, self.is_control).await;
                if self.drain(&core, turn, BATCH - 1).await {
                    tokio::task::yield_now().await;
                }
                turn += 1;
            }
            if let Some(waiter) = waiter {
                for index in 0..self.inboxes.len() {
                    let most = core.config.limits.queued_messages;
                    self.drain(&core, index, most).await;
                }
                let _ = waiter.send(());
            }
        }
    }

    /// True if there may be more.
    async fn drain(&mut self, core: &Arc<Core>, index: usize, most: usize) -> bool {
        for _ in 0..most {
            let Some(frame) = self.inboxes[index].try_next() else {
                return false;
            };
            take(core, frame, self.is_control).await;
            tokio::task::coop::consume_budget().await;
        }
        true
    }
}

/// The first frame of any inbox from `turn` on, which is left at that inbox.
fn poll_any(
    inboxes: &mut [Inbox<Frame>],
    turn: &mut usize,
    cx: &mut std::task::Context<'_>,
) -> Option<Frame> {
    for _ in 0..inboxes.len() {
        *turn %= inboxes.len();
        match inboxes[*turn].poll_next_unpin(cx) {
            Poll::Ready(Some(frame)) => return Some(frame),
            _ => *turn += 1,
        }
    }
    None
}

/// A PONG tells a stopping node that its withdrawal was seen and that no more calls will come, and
/// a DISCONNECT fails the calls that were not answered before it.
async fn take(core: &Arc<Core>, frame: Frame, is_control: bool) {
    if is_control && matches!(frame.kind, Kind::Ping | Kind::Disconnect) {
        core.lanes.infos.catch_up().await;
    }
    if is_control && matches!(frame.kind, Kind::Pong | Kind::Disconnect) {
        core.lanes.traffic.catch_up().await;
    }
    core.receive(frame);
}

/// Reads one subscription that the broker balances.
pub(super) struct Share {
    stop: oneshot::Sender<()>,
    task: Task,
}

impl Share {
    pub(super) fn spawn(core: Arc<Core>, mut inbox: Inbox<Frame>) -> Self {
        let (stop, mut stopped) = oneshot::channel();
        let task = Task::spawn(async move {
            loop {
                tokio::select! {
                    biased;
                    _ = &mut stopped => break,
                    Some(frame) = inbox.next() => core.receive(frame),
                }
            }
            inbox.stop().await;
            while let Some(frame) = inbox.next().await {
                core.receive(frame);
            }
        });
        Self { stop, task }
    }

    /// Takes no more, and serves what was on its way.
    pub(super) async fn stop(self) {
        drop(self.stop);
        let _ = tokio::time::timeout(BROKER_PATIENCE, self.task.join()).await;
    }
}

impl Core {
    /// Deals with one packet. It never waits.
    fn receive(self: &Arc<Self>, frame: Frame) {
        let packet = match self.decode(frame.kind, &frame.bytes) {
            Ok(packet) => packet,
            Err(error) => return self.undecodable(frame, error),
        };
        let (bytes, receipt) = (frame.bytes.len(), frame.receipt);
        let Packet { version, sender, body } = packet;
        if !self.config.protocol.versions().contains(&version) {
            // A known node that speaks both versions says everything twice.
            if self.registry.read().online(&sender).is_none() || frame.kind == Kind::Request {
                let why = format_args!("it speaks protocol {version}, and this node does not");
                self.monitor.refused(&sender, why);
            }
            return receipt.ack();
        }
        match body {
            Body::Request(request) => self.on_request(version, sender, request, bytes, receipt),
            Body::Response(response) => self.on_response(&sender, response, bytes),
            Body::Event(event) => self.on_event(&sender, event, receipt),
            Body::Info(info) => self.on_info(version, &sender, info),
            _ if sender == self.id => {}
            Body::Discover => self.on_discover(version, &sender),
            Body::Heartbeat(heartbeat) => self.on_heartbeat(version, &sender, &heartbeat),
            Body::Disconnect => self.on_disconnect(version, &sender),
            Body::Ping(ping) => self.on_ping(version, &sender, ping),
            Body::Pong(pong) => self.on_pong(&sender, &pong),
            _ => {}
        }
    }

    /// Ends the call that a broken REQUEST or RESPONSE belongs to, if that can be told.
    fn undecodable(&self, frame: Frame, error: Error) {
        self.monitor.bad_message(frame.kind, &error);
        let is_call = matches!(frame.kind, Kind::Request | Kind::Response);
        let call = is_call.then(|| self.codec().identify(&frame.bytes));
        match call.flatten() {
            Some((version, sender, id)) if frame.kind == Kind::Request => {
                let error = match error.kind() {
                    ErrorKind::TooLarge => error,
                    _ => MoleculerError::new(error)
                        .with_name("InvalidPacketDataError")
                        .with_type("INVALID_PACKET_DATA")
                        .into(),
                };
                return self.refuse(version, &sender, id, &error, frame.receipt);
            }
            Some((_, _, id)) => {
                let error = Err(error.with_may_have_run(true));
                key_of(&id).map(|key| self.pending.complete(&key, error));
            }
            None => {}
        }
        frame.receipt.ack();
    }
}
