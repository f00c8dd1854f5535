//! A client for MQTT 5 or 3.1.1 with clean sessions. It uses rumqttc's packet codecs but not its
//! event loop, for the reasons given in [`driver`].

mod codec;
mod driver;
mod handshake;

use std::{collections::BTreeSet, sync::Arc};

use bytes::Bytes;
use codec::{MAX_PACKET, Version};
use driver::Driver;
use handshake::Options;
use mesh_core::{
    Broker, Error, Limits, Result,
    kit::Task,
    transport::{
        Server, ServerInfo,
        pubsub::{PubSub, Subject},
    },
};
use parking_lot::Mutex;
use rumqttc_v5::{
    Disconnect, DisconnectReasonCode, Packet, QoS, Subscribe, SubscribeFilter, Unsubscribe,
};
use tokio_util::sync::CancellationToken;

use super::{
    TopicSession,
    routes::{Pattern, Routes},
};
use crate::{
    dial::{Dialer, refuse_path},
    reconnect::Session,
};

/// Mosquitto hangs up on a topic with more levels.
const MAX_LEVELS: usize = 200;

/// The most that a PUBLISH has besides its payload: its header, the longest subject and an id.
const PACKET_OVERHEAD: usize = 5 + (2 + 1024) + 2 + 1;

pub(crate) async fn connect(mut broker: Broker, limits: &Limits) -> Result<Arc<dyn PubSub>> {
    let (options, dial) = (Options::take(&mut broker)?, broker.into_dial()?);
    refuse_path(&dial)?;
    super::start::<Mqtt>(Dialer::new(dial, 1883, 8883)?, limits, options).await
}

struct Mqtt {
    driver: Arc<Driver>,
    qos: QoS,
    filters: Mutex<BTreeSet<String>>,
    max_payload: usize,
    server_info: ServerInfo,
    _task: Task,
}

impl TopicSession for Mqtt {
    const NAME: &str = "MQTT";
    type Options = Options;

    async fn open(
        dialer: Dialer,
        server: Server,
        options: &Options,
        routes: Arc<Routes>,
    ) -> Result<Self> {
        let socket = handshake::log_in(&dialer, &server, options).await?;
        let (negotiated, qos) = (socket.negotiated, options.qos);
        let driver = Arc::new(Driver::new(qos, negotiated));
        let room = negotiated.max_packet.min(MAX_PACKET).saturating_sub(PACKET_OVERHEAD);
        let product = if negotiated.version == Version::V5 { "MQTT 5" } else { "MQTT 3.1.1" };
        Ok(Self {
            _task: Task::spawn(driver.clone().run(socket, routes)),
            driver,
            qos,
            filters: Mutex::default(),
            max_payload: dialer.dial.max_payload.map_or(room, |own| own.min(room)),
            server_info: ServerInfo::new(product, None, &server),
        })
    }

    /// Refuses wildcards, control characters and noncharacters, on which brokers hang up.
    fn check_topic(topic: &str) -> Result<()> {
        let banned = |c: char| {
            matches!(c, '+' | '#' | '\u{80}'..='\u{9F}' | '\u{FDD0}'..='\u{FDEF}')
                || c as u32 & 0xFFFE == 0xFFFE
        };
        let why = match topic.chars().find(|&c| banned(c)) {
            Some(c) => format!("it holds {c:?}"),
            None if topic.split('/').count() > MAX_LEVELS => "it has too many levels".to_owned(),
            None if topic.starts_with("$share/") => "it names a shared subscription".to_owned(),
            None => return Ok(()),
        };
        Err(Error::invalid(format_args!("{topic:?} cannot be an MQTT topic: {why}")))
    }

    async fn publish(&self, to: &Subject, payload: Bytes) -> Result<()> {
        self.driver.publish(to, payload).await
    }

    async fn sync_subscriptions(&self, wanted: BTreeSet<Pattern>) -> Result<Vec<Error>> {
        let (wanted, before) = (filters(wanted), self.filters.lock().clone());
        // New filters are added first, so that nothing is missed when switching to or from `#`.
        let overlap = wanted.contains("#") != before.contains("#");
        let _overlap = overlap.then(|| self.driver.expect_duplicates());
        let mut refusals = Vec::new();
        for new in wanted.difference(&before) {
            let filters = vec![SubscribeFilter::new(new, self.qos)];
            let subscribe = |pkid| Packet::Subscribe(Subscribe { pkid, filters, properties: None });
            match self.driver.request(subscribe).await? {
                Ok(()) => drop(self.filters.lock().insert(new.clone())),
                Err(why) => refusals.push(
                    why.context(format_args!("the broker refuses a subscription to {new:?}")),
                ),
            }
        }
        let filters: Vec<_> = before.difference(&wanted).cloned().collect();
        // Old filters stay if the ones that replace them were refused.
        if !filters.is_empty() && (!overlap || refusals.is_empty()) {
            if self.qos == QoS::ExactlyOnce {
                // At this level the broker passes a message on only after a second exchange.
                self.flush().await?;
            }
            self.filters.lock().retain(|filter| wanted.contains(filter));
            let unsubscribe =
                |pkid| Packet::Unsubscribe(Unsubscribe { pkid, filters, properties: None });
            self.driver.request(unsubscribe).await??;
        }
        Ok(refusals)
    }

    fn is_subscribed(&self, pattern: &Pattern) -> bool {
        let filters = self.filters.lock();
        match pattern {
            Pattern::Exact(topic) if filters.contains(topic) => true,
            Pattern::Exact(topic) if topic.starts_with('$') => false,
            _ => filters.contains("#"),
        }
    }

    async fn flush(&self) -> Result<()> {
        self.driver.flush().await
    }
}

impl Session for Mqtt {
    fn lost(&self) -> &CancellationToken {
        &self.driver.lost
    }

    async fn finish(&self) -> Result<()> {
        self.flush().await?;
        let reason = DisconnectReasonCode::NormalDisconnection;
        self.driver.send(Packet::Disconnect(Disconnect::new(reason)))?;
        self.driver.lost.cancelled().await;
        Ok(())
    }

    fn max_payload(&self) -> usize {
        self.max_payload
    }

    fn server_info(&self) -> ServerInfo {
        self.server_info.clone()
    }
}

/// Returns filters that do not overlap, since a broker may send a message once for each match. `#`
/// stands for any pattern, and covers every topic that does not begin with `$`.
fn filters(wanted: BTreeSet<Pattern>) -> BTreeSet<String> {
    let wide = wanted.iter().any(|pattern| matches!(pattern, Pattern::Wild(_)));
    let filter = |pattern| match pattern {
        Pattern::Exact(topic) if !wide || topic.starts_with('$') => topic,
        _ => "#".to_owned(),
    };
    wanted.into_iter().map(filter).collect()
}
