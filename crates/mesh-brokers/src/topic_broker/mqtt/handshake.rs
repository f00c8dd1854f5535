//! CONNECT and CONNACK: in MQTT 5, which announces the broker's limits, or else in 3.1.1.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use bytes::BytesMut;
use futures_util::StreamExt;
use mesh_core::{Broker, Error, ErrorKind, Result, transport::Server};
use rumqttc_v5::{ConnAckProperties, Connect, ConnectAuth, ConnectReturnCode, Packet, QoS};
use tokio::io::{AsyncWriteExt, ReadHalf, WriteHalf};
use tokio_util::codec::FramedRead;

use super::codec::{Incoming, MAX_PACKET, ReadError, Version};
use crate::{
    dial::{Dialer, login, unreachable},
    socket::{Socket, from_io_error, hung_up},
};

/// The most unacknowledged messages at QoS 1 or 2. Mosquitto drops those at QoS 2 beyond this.
const MAX_IN_FLIGHT: u16 = 20;

/// MQTT's own URL options.
pub(super) struct Options {
    pub(super) qos: QoS,
    version: Option<Version>,
    /// Once the broker has spoken MQTT 5, a failure is not taken to mean that it cannot.
    has_spoken_v5: AtomicBool,
}

/// A socket on which the broker has accepted the login.
pub(super) struct LoggedIn {
    pub(super) packets: FramedRead<ReadHalf<Socket>, Version>,
    pub(super) writer: WriteHalf<Socket>,
    pub(super) negotiated: Negotiated,
}

/// What the broker has agreed to.
#[derive(Clone, Copy)]
pub(super) struct Negotiated {
    pub(super) version: Version,
    pub(super) max_packet: usize,
    pub(super) max_in_flight: u16,
    pub(super) max_qos: u8,
    pub(super) keepalive: Duration,
}

impl Options {
    pub(super) fn take(broker: &mut Broker) -> Result<Self> {
        let qos = match broker.take_option::<String>("qos")?.as_deref() {
            None | Some("0") => QoS::AtMostOnce,
            Some("1") => QoS::AtLeastOnce,
            Some("2") => QoS::ExactlyOnce,
            Some(_) => return Err(Error::invalid("option qos: it must be 0, 1 or 2")),
        };
        let version = match broker.take_option::<String>("mqtt_version")?.as_deref() {
            None => None,
            // On the wire, and in MQTT.js, 3.1.1 is version 4.
            Some("3.1.1" | "4") => Some(Version::V3),
            Some("5") => Some(Version::V5),
            Some(_) => return Err(Error::invalid("option mqtt_version: it must be 5 or 3.1.1")),
        };
        Ok(Self { qos, version, has_spoken_v5: AtomicBool::new(false) })
    }
}

pub(super) async fn log_in(
    dialer: &Dialer,
    server: &Server,
    options: &Options,
) -> Result<LoggedIn> {
    let version = options.version.unwrap_or(Version::V5);
    let socket = dialer.open(server).await?;
    let logged_in = match greet(socket, dialer, server, version).await {
        // An older broker refuses the version, answers in its own, or just hangs up.
        Err(error)
            if error.kind() == ErrorKind::Unreachable
                && options.version.is_none()
                && !options.has_spoken_v5.load(Relaxed) =>
        {
            greet(dialer.open(server).await?, dialer, server, Version::V3).await?
        }
        Err(error) => {
            // If the error says that MQTT 5 is not spoken, the broker was replaced by an older one.
            options.has_spoken_v5.fetch_and(!error.to_string().contains("speak MQTT"), Relaxed);
            return Err(error);
        }
        Ok(logged_in) => logged_in,
    };
    options.has_spoken_v5.store(logged_in.negotiated.version == Version::V5, Relaxed);
    let max_qos = logged_in.negotiated.max_qos;
    if options.qos as u8 > max_qos {
        return Err(Error::invalid(format_args!("option qos: this broker allows up to {max_qos}")));
    }
    Ok(logged_in)
}

async fn greet(
    socket: Socket,
    dialer: &Dialer,
    server: &Server,
    version: Version,
) -> Result<LoggedIn> {
    let mut hello = BytesMut::new();
    let encoded = version.encode(connect_packet(dialer, server), &mut hello);
    encoded.map_err(|_| Error::invalid("MQTT cannot carry this user or password"))?;
    let (reader, mut writer) = tokio::io::split(socket);
    let sent = async {
        writer.write_all(&hello).await?;
        writer.flush().await
    };
    sent.await.map_err(|error| from_io_error(&error))?;
    let mut packets = FramedRead::with_capacity(reader, version, 64 * 1024);
    let announced = accepted(packets.next().await)?;
    let (announced, own) = (announced.as_deref(), dialer.dial.keepalive);
    let server_keepalive = announced.and_then(|a| a.server_keep_alive).filter(|&secs| secs > 0);
    let negotiated = Negotiated {
        version,
        max_packet: announced.and_then(|a| a.max_packet_size).map_or(MAX_PACKET, |n| n as usize),
        max_in_flight: announced
            .and_then(|a| a.receive_max)
            .unwrap_or(u16::MAX)
            .clamp(1, MAX_IN_FLIGHT),
        max_qos: announced.and_then(|a| a.max_qos).unwrap_or(2),
        keepalive: server_keepalive.map_or(own, |secs| own.min(Duration::from_secs(secs.into()))),
    };
    Ok(LoggedIn { packets, writer, negotiated })
}

fn connect_packet(dialer: &Dialer, server: &Server) -> Packet {
    // A broker ends a connection when another has its id, so a given name is only the id's prefix.
    let stem = dialer.dial.client_name.as_deref().unwrap_or("mesh");
    let connect = Connect {
        keep_alive: (dialer.dial.keepalive * 2).as_secs() as u16,
        client_id: format!("{stem}{:016x}", fastrand::u64(..)),
        clean_start: true,
        properties: None,
    };
    let username = server.user.as_ref().map(|user| user.expose().to_owned());
    let auth = match (username, &server.password) {
        (Some(username), Some(password)) => ConnectAuth::UsernamePassword {
            username,
            password: password.expose().to_owned().into(),
        },
        (Some(username), None) => ConnectAuth::Username { username },
        (None, _) => ConnectAuth::None,
    };
    Packet::Connect(connect, None, auth)
}

fn accepted(answer: Option<Result<Incoming, ReadError>>) -> Result<Option<Box<ConnAckProperties>>> {
    use ConnectReturnCode as Code;
    let other_protocol = "the server does not speak MQTT in this version here; does it expect TLS?";
    match answer {
        Some(Ok(Incoming::ConnAck(code, announced))) => match code {
            Code::Success => Ok(announced),
            Code::BadUserNamePassword => Err(login("wrong user or password")),
            Code::NotAuthorized => Err(login("not authorized")),
            Code::Banned => Err(login("banned")),
            Code::RefusedProtocolVersion | Code::UnsupportedProtocolVersion => {
                Err(unreachable(other_protocol))
            }
            code => Err(unreachable(format_args!("the broker answers {code:?}"))),
        },
        Some(Err(ReadError::Io(error))) if error.kind() != std::io::ErrorKind::Other => {
            Err(from_io_error(&error))
        }
        Some(_) => Err(unreachable(other_protocol)),
        None => Err(hung_up()),
    }
}
