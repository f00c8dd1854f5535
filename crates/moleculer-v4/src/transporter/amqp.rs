//! AMQP 0-9-1. Every declaration equals Node.js's, since the broker refuses one that differs.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, future::try_join_all};
use mesh_core::{
    Broker, Error, Result, text,
    transport::{
        Inbox,
        amqp::{Amqp, Exchange, ExchangeKind, Field, Message, Queue},
    },
};

use super::{
    BalancedTopic, CONTROL, Connected, ObservedTraffic, PacketSource, RawPacket, Settings, TRAFFIC,
    Topic, Topics, Transporter, connection_of_broker,
};
use crate::wire::Kind;

pub(super) async fn connect(
    mut broker: Broker,
    topics: Topics,
    settings: &Settings,
) -> Result<Connected> {
    let expires = take_millis(&mut broker, "queue_expiry", Duration::from_secs(120))?;
    let event_ttl = take_millis(&mut broker, "event_ttl", Duration::ZERO)?;
    let queues = Queues {
        broker: mesh_brokers::amqp(broker, &settings.limits).await?,
        topics: topics.clone(),
        prefetch: settings.limits.prefetch,
        expires,
        event_ttl,
    };
    for name in queues.exchanges() {
        let exchange = Exchange::new(name, ExchangeKind::Fanout, true);
        queues.broker.declare_exchange(exchange).await?;
    }
    // One queue takes a kind's packets, whether they go to everyone or to this node.
    let mut kinds: Vec<_> = TRAFFIC.iter().chain(&CONTROL).map(|own| own.0).collect();
    kinds.dedup();
    let consume = async |kind| {
        let inbox = queues.consume(kind, queues.own(kind, &settings.node)).await;
        inbox.map(|inbox| (kind, inbox))
    };
    let inboxes = try_join_all(kinds.into_iter().map(consume)).await?;
    Ok(Connected { inboxes, transporter: Arc::new(queues), topics })
}

/// A duration option as a queue argument; zero is none.
fn take_millis(broker: &mut Broker, name: &'static str, default: Duration) -> Result<Option<i32>> {
    let time = broker.take_option::<String>(name)?;
    let time = time.map_or(Ok(default), |time| text::duration(&time));
    time.and_then(|time| i32::try_from(time.as_millis()).map_err(|_| Error::invalid("too long")))
        .map(|millis| Some(millis).filter(|millis| *millis > 0))
        .map_err(|error| error.context(format_args!("option {name}")))
}

#[derive(Debug)]
struct Queues {
    broker: Arc<dyn Amqp>,
    topics: Topics,
    prefetch: u16,
    expires: Option<i32>,
    event_ttl: Option<i32>,
}

connection_of_broker!(Queues);

impl Queues {
    fn exchanges(&self) -> impl Iterator<Item = String> {
        let to_all = CONTROL.into_iter().filter(|(_, targeted)| !targeted);
        to_all.map(|(kind, _)| self.topics.name(&[kind.as_str()]))
    }

    fn durable(&self, tokens: &[&str]) -> Queue {
        let mut queue = Queue::new(self.topics.name(tokens));
        // No packet is persistent, so a queue on a cluster member that is down has nothing left.
        (queue.durable, queue.disposable) = (true, true);
        queue
    }

    fn expiring(&self, kind: Kind, tokens: &[&str]) -> Queue {
        let ttl = self.event_ttl.filter(|_| kind == Kind::Event);
        let mut queue = self.durable(tokens);
        queue.arguments = [("x-expires", self.expires), ("x-message-ttl", ttl)]
            .into_iter()
            .filter_map(|(name, millis)| Some((name.to_owned(), Field::I32(millis?))))
            .collect();
        queue
    }

    fn own(&self, kind: Kind, node: &str) -> Queue {
        let tokens = [kind.as_str(), node];
        if TRAFFIC.contains(&(kind, true)) {
            let mut queue = self.expiring(kind, &tokens);
            queue.prefetch = (kind == Kind::Request).then_some(self.prefetch);
            return queue;
        }
        let mut queue = self.durable(&tokens);
        queue.auto_delete = true;
        if CONTROL.contains(&(kind, false)) {
            queue.bindings = vec![(self.topics.name(&[kind.as_str()]), String::new())];
        }
        queue
    }

    async fn consume(&self, kind: Kind, queue: Queue) -> Result<Inbox<RawPacket>> {
        let inbox = self.broker.consume(queue).await?;
        Ok(PacketSource::inbox(inbox, kind, |kind, delivery| RawPacket {
            acker: delivery.receipt,
            ..RawPacket::new(kind, delivery.message.body)
        }))
    }
}

#[async_trait]
impl Transporter for Queues {
    async fn send(&self, to: &Topic, packet: Bytes) -> Result<()> {
        let name = to.queue.as_deref().unwrap_or(to.subject.as_str());
        let message = if to.node.is_none() && CONTROL.contains(&(to.kind, false)) {
            Message::new(name, "", packet)
        } else {
            Message::new("", name, packet)
        };
        self.broker.publish(message).await
    }

    async fn flush(&self) -> Result<()> {
        self.broker.flush().await
    }

    fn has_queues(&self) -> bool {
        true
    }

    fn can_balance(&self) -> bool {
        true
    }

    async fn subscribe_balanced(&self, what: &BalancedTopic) -> Result<Inbox<RawPacket>> {
        let (kind, mut queue) = match what {
            BalancedTopic::Action(action) => {
                self.topics.to_action(action)?;
                (Kind::Request, self.durable(&["REQB", action]))
            }
            BalancedTopic::Event { group, pattern } => {
                let queue = self.expiring(Kind::Event, &["EVENTB", group, pattern]);
                (Kind::Event, queue)
            }
        };
        queue.prefetch = Some(self.prefetch);
        self.consume(kind, queue).await
    }

    async fn observe(&self) -> Result<ObservedTraffic> {
        let id = uuid::Uuid::new_v4().to_string();
        let mut queue = Queue::new(self.topics.name(&["WATCH", &id]));
        (queue.exclusive, queue.auto_delete) = (true, true);
        queue.allow_renaming();
        queue.bindings = self.exchanges().map(|name| (name, String::new())).collect();
        let inbox = self.broker.consume(queue).await?;
        let packets = inbox.map(|delivery| (delivery.message.exchange, delivery.message.body));
        let caveat = "On AMQP, calls, replies and events go straight to their owners' queues and \
                      are not shown; only what is sent to every node is.";
        Ok(ObservedTraffic { packets: packets.boxed(), caveats: vec![caveat.into()] })
    }
}
