//! The deliveries of one queue that are not yet acknowledged.
//!
//! When one outlasts RabbitMQ's `consumer_timeout`, the broker takes all of them back and delivers
//! them again, while their handlers still run. Such a delivery is recognised here, and settled with
//! the outcome of the first, so that no instance runs a request twice for being slow.

use std::{
    collections::{HashMap, VecDeque},
    hash::{BuildHasher, RandomState},
    sync::{Arc, atomic::Ordering::Relaxed},
};

use bytes::Bytes;
use futures_util::FutureExt;
use lapin::{Channel, options::BasicRejectOptions};
use mesh_core::transport::amqp::AckHandle;
use parking_lot::Mutex;

use super::socket_state::ConsumerChannel;

/// A channel cannot have more unacknowledged deliveries than this.
const MAX_ACKED_AFTER_TIMEOUT: usize = u16::MAX as usize;

/// The channel and delivery tag under which the broker expects an acknowledgement.
pub(super) struct Tag {
    pub(super) channel: Arc<Channel>,
    pub(super) consumer: Arc<ConsumerChannel>,
    pub(super) number: u64,
}

#[derive(Default)]
pub(super) struct Unsettled {
    state: Mutex<State>,
    hasher: RandomState,
}

#[derive(Default)]
struct State {
    /// The deliveries whose handlers run. A redelivery is recognised by its body, since postman and
    /// Moleculer put the request's id there.
    running: HashMap<u64, (Tag, Bytes)>,
    last_id: u64,
    /// Hashes of the bodies that were acknowledged after the broker had taken them back.
    acked_after_timeout: VecDeque<u64>,
}

impl Tag {
    /// The first poll queues the frame, behind all that was published before. If the channel is
    /// gone, the broker has requeued the message already.
    pub(super) fn settle(&self, ack: bool) {
        let _ = if ack {
            self.channel.basic_ack(self.number, Default::default()).now_or_never()
        } else {
            let requeue = BasicRejectOptions { requeue: true };
            self.channel.basic_reject(self.number, requeue).now_or_never()
        };
    }

    fn has_timed_out(&self) -> bool {
        self.consumer.timed_out.load(Relaxed)
    }
}

impl Unsettled {
    /// The ack handle for a delivery, or `None` if this instance has it already.
    pub(super) fn track(
        self: &Arc<Self>,
        tag: Tag,
        body: &Bytes,
        redelivered: bool,
    ) -> Option<AckHandle> {
        let mut state = self.state.lock();
        let tag = if redelivered { self.dedupe_redelivery(&mut state, tag, body)? } else { tag };
        state.last_id += 1;
        let (id, this) = (state.last_id, self.clone());
        state.running.insert(id, (tag, body.clone()));
        Some(AckHandle::new(move |ack| this.settle(id, ack)))
    }

    fn dedupe_redelivery(&self, state: &mut State, tag: Tag, body: &Bytes) -> Option<Tag> {
        let consumer = tag.consumer.clone();
        let mut running = state.running.values_mut();
        if let Some((first, _)) = running.find(|(tag, held)| tag.has_timed_out() && held == body) {
            *first = tag;
        } else {
            let hash = (!state.acked_after_timeout.is_empty()).then(|| self.hasher.hash_one(body));
            let Some(at) = state.acked_after_timeout.iter().position(|&done| Some(done) == hash)
            else {
                return Some(tag);
            };
            state.acked_after_timeout.remove(at);
            tag.settle(true);
        }
        tracing::warn!(
            queue = consumer.queue,
            "a message came again after the broker's consumer_timeout, and is not run again"
        );
        None
    }

    fn settle(&self, id: u64, ack: bool) {
        let mut state = self.state.lock();
        let Some((tag, body)) = state.running.remove(&id) else {
            return;
        };
        if ack && tag.has_timed_out() {
            if state.acked_after_timeout.len() >= MAX_ACKED_AFTER_TIMEOUT {
                state.acked_after_timeout.pop_front();
            }
            state.acked_after_timeout.push_back(self.hasher.hash_one(&body));
        }
        drop(state);
        tag.settle(ack);
    }
}
