//! The transporter for NATS, Redis and MQTT, on which a topic is a subject.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, future::try_join_all};
use mesh_core::{
    Broker, Result,
    transport::{Inbox, pubsub::PubSub},
};

use super::{
    BalancedTopic, CONTROL, Connected, ObservedTraffic, PacketSource, RawPacket, Settings, TRAFFIC,
    Topic, Topics, Transporter, connection_of_broker,
};
use crate::{routing, wire::Kind};

pub(super) async fn connect(
    broker: Broker,
    topics: Topics,
    settings: &Settings,
) -> Result<Connected> {
    let transporter = PubSubTransporter {
        broker: mesh_brokers::pubsub(broker, &settings.limits).await?,
        topics: topics.clone(),
    };
    let subscribe = async |(kind, targeted)| {
        let topic =
            if targeted { topics.to_node(kind, &settings.node)? } else { topics.to_all(kind)? };
        let inbox = transporter.subscribe(kind, topic.subject.as_str(), None).await;
        inbox.map(|inbox| (kind, inbox))
    };
    let inboxes = try_join_all(TRAFFIC.into_iter().chain(CONTROL).map(subscribe)).await?;
    Ok(Connected { inboxes, transporter: Arc::new(transporter), topics })
}

#[derive(Debug)]
struct PubSubTransporter {
    broker: Arc<dyn PubSub>,
    topics: Topics,
}

connection_of_broker!(PubSubTransporter);

impl PubSubTransporter {
    async fn subscribe(
        &self,
        kind: Kind,
        name: &str,
        group: Option<&str>,
    ) -> Result<Inbox<RawPacket>> {
        let inbox = self.broker.subscribe(name, group).await?;
        Ok(PacketSource::inbox(inbox, kind, |kind, message| RawPacket::new(kind, message.payload)))
    }
}

#[async_trait]
impl Transporter for PubSubTransporter {
    // This is `async_trait`'s expansion by hand, so that the broker's future is not boxed twice.
    fn send<'s, 't, 'f>(
        &'s self,
        to: &'t Topic,
        packet: Bytes,
    ) -> futures_util::future::BoxFuture<'f, Result<()>>
    where
        's: 'f,
        't: 'f,
    {
        self.broker.publish(&to.subject, None, packet)
    }

    fn try_send(&self, to: &Topic, packet: &[u8]) -> bool {
        self.broker.try_publish(&to.subject, None, packet)
    }

    async fn flush(&self) -> Result<()> {
        self.broker.flush().await
    }

    fn can_balance(&self) -> bool {
        self.broker.has_groups()
    }

    async fn subscribe_balanced(&self, what: &BalancedTopic) -> Result<Inbox<RawPacket>> {
        match what {
            BalancedTopic::Action(action) => {
                let subject = self.topics.to_action(action)?.subject;
                self.subscribe(Kind::Request, subject.as_str(), Some(action)).await
            }
            BalancedTopic::Event { group, pattern } => {
                // A group that is itself a wildcard would take other groups' events.
                self.topics.to_group(group, "event", pattern)?;
                let subject = self.topics.name(&["EVENTB", group, &widen(pattern)]);
                self.subscribe(Kind::Event, &subject, Some(group)).await
            }
        }
    }

    async fn observe(&self) -> Result<ObservedTraffic> {
        let everything = match self.topics.separator {
            '.' => self.topics.name(&[">"]),
            _ => ">".to_owned(),
        };
        let inbox = self.broker.subscribe(&everything, None).await?;
        let packets = inbox.map(|message| (message.subject.to_string(), message.payload));
        Ok(ObservedTraffic { packets: packets.boxed(), caveats: Vec::new() })
    }
}

/// Returns the narrowest NATS pattern that covers an event pattern, token by token.
fn widen(pattern: &str) -> String {
    let mut tokens = Vec::new();
    for token in pattern.split('.') {
        if token.contains("**") {
            tokens.push(">");
            break;
        }
        let wild = routing::is_wild(token) || token == ">";
        tokens.push(if wild { "*" } else { token });
    }
    tokens.join(".")
}

#[cfg(test)]
mod tests {
    #[test]
    fn event_patterns_become_subject_patterns() {
        let patterns = ["a.b", "a.*", "a.**.c", "**", "a.?.c", "a*"];
        let subjects = ["a.b", "a.*", "a.>", ">", "a.*.c", "*"];
        assert_eq!(patterns.map(super::widen), subjects);
    }
}
