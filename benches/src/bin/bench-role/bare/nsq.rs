//! Bare NSQ, through the client of mesh-brokers.

use std::{sync::Arc, task::Poll};

use anyhow::{Context, Result};
use bytes::Bytes;
use ensq_rpc::{Body, Encoding};
use futures_util::{FutureExt, StreamExt, future::LocalBoxFuture, stream::FuturesUnordered};
use mesh_bench::samples;
use mesh_core::{
    Limits,
    transport::{
        Inbox,
        nsq::{AckHandle, Address, Message, Name, Nsq, Subscription},
    },
};

use super::{End, Side};

pub(super) struct Bare {
    side: Side,
    nsq: Arc<dyn Nsq>,
    nsqd: Address,
    inbox: Inbox<Message>,
    own: (Name, Bytes),
    /// The receipt of the request that is being answered. It is finished once nsqd has the reply.
    receipt: Option<AckHandle>,
    unconfirmed: FuturesUnordered<LocalBoxFuture<'static, Result<()>>>,
}

pub(super) async fn connect(side: Side, url: &str, size: usize) -> Result<Bare> {
    let (request, response) = samples::ensq(Body::new(Encoding::Json, samples::json(size)));
    let (own, (topic, _)) = side.order([
        (Name::new("bare")?, request.encode()?),
        (Name::new(samples::REPLY_TOPIC)?, response.encode()),
    ]);
    let limits = Limits::default();
    let nsq = mesh_brokers::nsq(url.into(), &limits).await?;
    let subscription = Subscription::new(topic, Name::new("rpc")?, limits.prefetch);
    let mailbox = nsq.subscribe_one(subscription).await?;
    let nsqd = mailbox.nsqd.borrow().clone().context("disconnected")?;
    Ok(Bare {
        side,
        nsq,
        nsqd,
        inbox: mailbox.inbox,
        own,
        receipt: None,
        unconfirmed: FuturesUnordered::new(),
    })
}

impl End for Bare {
    async fn send(&mut self) -> Result<()> {
        let (nsq, nsqd, (topic, body)) = (self.nsq.clone(), self.nsqd.clone(), self.own.clone());
        let receipt = self.receipt.take();
        let publish = async move {
            nsq.publish(&nsqd, &topic, body).await?;
            receipt.map(AckHandle::finish).unwrap_or_default();
            Ok(())
        };
        self.unconfirmed.push(publish.boxed_local());
        Ok(())
    }

    async fn receive(&mut self) -> Result<()> {
        let message = std::future::poll_fn(|cx| {
            while let Poll::Ready(Some(confirmed)) = self.unconfirmed.poll_next_unpin(cx) {
                confirmed?;
            }
            let message = self.inbox.poll_next_unpin(cx);
            message.map(|message| message.context("disconnected"))
        });
        let receipt = message.await?.receipt;
        match self.side {
            Side::Call => receipt.finish(),
            Side::Serve => self.receipt = Some(receipt),
        }
        Ok(())
    }
}
