//! A caller's reply topic, and the calls that wait on it.

use std::sync::Arc;

use mesh_core::{
    kit::{Consumer, Lifecycle, Monitor, Pending, link_lost},
    transport::nsq::{Address, Mailbox, Message, Name},
};
use parking_lot::RwLock;
use tokio::sync::watch;

use crate::wire::Response;

#[derive(Debug)]
pub(super) struct Replies {
    pub(super) pending: Pending<[u8; 16], Response>,
    pub(super) monitor: Arc<Monitor>,
    /// The nsqd that has the reply topic now.
    pub(super) nsqd: RwLock<Option<Address>>,
}

impl Replies {
    pub(super) fn spawn(
        mut mailbox: Mailbox,
        topic: Name,
        lifecycle: &Lifecycle,
        limit: usize,
    ) -> Arc<Self> {
        let replies = Arc::new(Self {
            pending: Pending::new(limit),
            monitor: lifecycle.scheduler().monitor().clone(),
            nsqd: RwLock::new(mailbox.nsqd.borrow_and_update().clone()),
        });
        let reader = replies.clone();
        let reader =
            lifecycle.consume_until_closed(vec![mailbox.inbox], move |m| reader.accept(m, &topic));
        lifecycle.spawn(replies.clone().follow(mailbox.nsqd, reader));
        replies
    }

    /// Follows the reply topic's nsqd. The topic is deleted with its consumer, so losing the nsqd
    /// fails the waiting calls.
    async fn follow(self: Arc<Self>, mut nsqd: watch::Receiver<Option<Address>>, reader: Consumer) {
        loop {
            let closed = nsqd.changed().await.is_err();
            reader.catch_up().await;
            *self.nsqd.write() = None;
            self.pending.fail_where(|_, ()| Some(link_lost()));
            if closed {
                return;
            }
            *self.nsqd.write() = nsqd.borrow_and_update().clone();
        }
    }

    fn accept(&self, message: Message, topic: &Name) {
        message.receipt.finish();
        match Response::decode(message.body.clone()) {
            Ok(response) => {
                if !self.pending.complete(&{ response.id }, Ok(response)) {
                    self.monitor.late_reply();
                }
            }
            Err(error) => self.monitor.bad_message(topic, error),
        }
    }
}
