//! MQTT 5 or 3.1.1 with clean sessions, on rumqttc's packet codecs.

mod codec;
mod handshake;
mod pump;

use std::{collections::BTreeSet, sync::Arc};

use bytes::Bytes;
use codec::{MAX_PACKET, Version};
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
use pump::Pump;
use rumqttc_v5::{
    Disconnect, DisconnectReasonCode, Packet, QoS, Subscribe, SubscribeFilter, Unsubscribe,
};
use tokio_util::sync::CancellationToken;

use super::{
    Topics,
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
    pump: Arc<Pump>,
    qos: QoS,
    filters: Mutex<BTreeSet<String>>,
    max_payload: usize,
    server_info: ServerInfo,
    _driver: Task,
}

impl Topics for Mqtt {
    const NAME: &str = "MQTT";
    type Options = Options;

    async fn open(
        dialer: Dialer,
        server: Server,
        options: &Options,
        routes: Arc<Routes>,
    ) -> Result<Self> {
        let socket = handshake::log_in(&dialer, &server, options).await?;
        let (terms, qos) = (socket.terms, options.qos);
        let pump = Arc::new(Pump::new(qos, terms));
        let room = terms.max_packet.min(MAX_PACKET).saturating_sub(PACKET_OVERHEAD);
        let product = if terms.version == Version::V5 { "MQTT 5" } else { "MQTT 3.1.1" };
        Ok(Self {
            _driver: Task::spawn(pump.clone().run(socket, routes)),
            pump,
            qos,
            filters: Mutex::default(),
            max_payload: dialer.dial.max_payload.map_or(room, |own| own.min(room)),
            server_info: ServerInfo::new(product, None, &server),
        })
    }

    /// Brokers hang up on a wildcard in a topic, and on control characters and noncharacters.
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
        self.pump.publish(to, payload).await
    }

    async fn cover(&self, wanted: BTreeSet<Pattern>) -> Result<Vec<Error>> {
        let (wanted, before) = (filters(wanted), self.filters.lock().clone());
        // The new come first, so that nothing is missed when `#` replaces topics or they replace it.
        let overlap = wanted.contains("#") != before.contains("#");
        let _overlap = overlap.then(|| self.pump.expect_duplicates());
        let mut refusals = Vec::new();
        for new in wanted.difference(&before) {
            let filters = vec![SubscribeFilter::new(new, self.qos)];
            let subscribe = |pkid| Packet::Subscribe(Subscribe { pkid, filters, properties: None });
            match self.pump.ask(subscribe).await? {
                Ok(()) => drop(self.filters.lock().insert(new.clone())),
                Err(why) => refusals.push(
                    why.context(format_args!("the broker refuses a subscription to {new:?}")),
                ),
            }
        }
        let filters: Vec<_> = before.difference(&wanted).cloned().collect();
        // The old stay while what is to replace them is refused.
        if !filters.is_empty() && (!overlap || refusals.is_empty()) {
            if self.qos == QoS::ExactlyOnce {
                // At this level the broker passes a message on only after a second exchange.
                self.flush().await?;
            }
            self.filters.lock().retain(|filter| wanted.contains(filter));
            let unsubscribe =
                |pkid| Packet::Unsubscribe(Unsubscribe { pkid, filters, properties: None });
            self.pump.ask(unsubscribe).await??;
        }
        Ok(refusals)
    }

    fn covers(&self, pattern: &Pattern) -> bool {
        let filters = self.filters.lock();
        match pattern {
            Pattern::Exact(topic) if filters.contains(topic) => true,
            Pattern::Exact(topic) if topic.starts_with('$') => false,
            _ => filters.contains("#"),
        }
    }

    async fn flush(&self) -> Result<()> {
        self.pump.flush().await
    }
}

impl Session for Mqtt {
    fn lost(&self) -> &CancellationToken {
        &self.pump.lost
    }

    async fn finish(&self) -> Result<()> {
        self.flush().await?;
        let reason = DisconnectReasonCode::NormalDisconnection;
        self.pump.send(Packet::Disconnect(Disconnect::new(reason)))?;
        self.pump.lost.cancelled().await;
        Ok(())
    }

    fn max_payload(&self) -> usize {
        self.max_payload
    }

    fn server_info(&self) -> ServerInfo {
        self.server_info.clone()
    }
}

/// Filters that do not overlap, since a broker may send a message once for each that matches.
/// `#` stands for any pattern, and covers every topic that does not begin with `$`.
fn filters(wanted: BTreeSet<Pattern>) -> BTreeSet<String> {
    let wide = wanted.iter().any(|pattern| matches!(pattern, Pattern::Wild(_)));
    let filter = |pattern| match pattern {
        Pattern::Exact(topic) if !wide || topic.starts_with('$') => topic,
        _ => "#".to_owned(),
    };
    wanted.into_iter().map(filter).collect()
}
