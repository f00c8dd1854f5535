//! MQTT 3.1.1 with clean sessions, on rumqttc's packet codec.

mod pump;

use std::{collections::BTreeSet, sync::Arc};

use bytes::Bytes;
use futures_util::StreamExt;
use mesh_core::{
    Broker, Error, ErrorKind, Limits, Result,
    kit::Task,
    transport::{
        Server,
        pubsub::{PubSub, Subject},
    },
};
use parking_lot::Mutex;
use pump::{LONGEST_PACKET, Pump};
use rumqttc::{Codec, Connect, ConnectReturnCode, Packet, QoS, Subscribe, Unsubscribe, mqttbytes};
use tokio::io::AsyncWriteExt;
use tokio_util::{codec::FramedRead, sync::CancellationToken};

use super::{
    Topics,
    routes::{Pattern, Routes},
};
use crate::{
    dial::{Dialer, login, unreachable},
    reconnect::Session,
    socket::{explain, hung_up},
};

/// Mosquitto hangs up on a topic with more levels.
const MAX_LEVELS: usize = 200;

pub(crate) async fn connect(mut broker: Broker, limits: &Limits) -> Result<Arc<dyn PubSub>> {
    let qos = match broker.take_option::<String>("qos")?.as_deref() {
        None | Some("0") => QoS::AtMostOnce,
        Some("1") => QoS::AtLeastOnce,
        Some("2") => QoS::ExactlyOnce,
        Some(_) => return Err(Error::invalid("option qos: it must be 0, 1 or 2")),
    };
    super::start::<Mqtt>(Dialer::new(broker.into_dial()?, 1883, 8883)?, limits, qos).await
}

struct Mqtt {
    pump: Arc<Pump>,
    qos: QoS,
    filters: Mutex<BTreeSet<String>>,
    max_payload: usize,
    _driver: Task,
}

impl Topics for Mqtt {
    const NAME: &str = "MQTT";
    type Options = QoS;

    async fn open(dialer: Dialer, server: Server, qos: QoS, routes: Arc<Routes>) -> Result<Self> {
        let keepalive = dialer.dial.keepalive;
        let mut connect = Connect::new(format!("mesh{:016x}", fastrand::u64(..)));
        connect.clean_session = true;
        connect.keep_alive = (keepalive * 2).as_secs() as u16;
        match (&server.user, &server.password) {
            (Some(user), Some(password)) => {
                connect.set_credentials(user.expose(), password.expose().to_owned());
            }
            (Some(user), None) => drop(connect.set_username(user.expose())),
            (None, _) => {}
        }
        let mut hello = bytes::BytesMut::new();
        let encoded = connect.write(&mut hello);
        encoded.map_err(|_| Error::invalid("MQTT cannot carry this user or password"))?;
        let (reader, mut writer) = tokio::io::split(dialer.open(&server).await?);
        let sent = async {
            writer.write_all(&hello).await?;
            writer.flush().await
        };
        sent.await.map_err(|error| explain(&error))?;
        let codec = Codec { max_incoming_size: LONGEST_PACKET, max_outgoing_size: LONGEST_PACKET };
        let mut packets = FramedRead::with_capacity(reader, codec, 64 * 1024);
        accepted(packets.next().await)?;
        let pump = Arc::new(Pump::new(qos));
        let room = LONGEST_PACKET - 2048;
        Ok(Self {
            _driver: Task::spawn(pump.clone().run(packets, writer, routes, keepalive)),
            pump,
            qos,
            filters: Mutex::default(),
            max_payload: dialer.dial.max_payload.map_or(room, |own| own.min(room)),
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
        self.pump.publish(to.as_bytes().clone(), payload).await
    }

    async fn cover(&self, wanted: BTreeSet<Pattern>) -> Result<()> {
        let (wanted, before) = (filters(wanted), self.filters.lock().clone());
        // The new come first, so that nothing is missed when `#` replaces topics or they replace it.
        let overlap = wanted.contains("#") != before.contains("#");
        let _overlap = overlap.then(|| self.pump.expect_duplicates());
        for new in wanted.difference(&before) {
            let subscribe =
                |pkid| Packet::Subscribe(Subscribe { pkid, ..Subscribe::new(new, self.qos) });
            if !self.pump.ask(subscribe).await? {
                let message = format_args!("the broker refuses a subscription to {new:?}");
                return Err(Error::new(ErrorKind::Denied, message));
            }
            self.filters.lock().insert(new.clone());
        }
        let topics: Vec<_> = before.difference(&wanted).cloned().collect();
        if !topics.is_empty() {
            if self.qos == QoS::ExactlyOnce {
                // At this level the broker passes a message on only after a second exchange.
                self.flush().await?;
            }
            self.filters.lock().retain(|filter| wanted.contains(filter));
            self.pump.ask(|pkid| Packet::Unsubscribe(Unsubscribe { pkid, topics })).await?;
        }
        Ok(())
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
        self.pump.send(&Packet::Disconnect)?;
        self.pump.lost.cancelled().await;
        Ok(())
    }

    fn max_payload(&self) -> usize {
        self.max_payload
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

fn accepted(answer: Option<Result<Packet, mqttbytes::Error>>) -> Result<()> {
    match answer {
        Some(Ok(Packet::ConnAck(ack))) => match ack.code {
            ConnectReturnCode::Success => Ok(()),
            ConnectReturnCode::BadUserNamePassword => Err(login("wrong user or password")),
            ConnectReturnCode::NotAuthorized => Err(login("not authorized")),
            code => Err(unreachable(format_args!("the broker answers {code:?}"))),
        },
        Some(Err(mqttbytes::Error::Io(error))) => Err(explain(&error)),
        Some(_) => {
            Err(unreachable("the server does not speak MQTT 3.1.1 here; does it expect TLS?"))
        }
        None => Err(hung_up()),
    }
}
