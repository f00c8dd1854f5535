//! MQTT 5's packets in either version of the protocol, through rumqttc's two codecs.

use bytes::{Bytes, BytesMut};
use mesh_core::{Error, ErrorKind, Result};
use rumqttc as v3;
use rumqttc_v5::{self as v5, Packet};
use tokio_util::codec::Decoder;

/// The most that MQTT's length field can say.
pub(super) const MAX_PACKET: usize = (1 << 28) - 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Version {
    V3,
    V5,
}

/// What a broker sends.
#[derive(Debug)]
pub(super) enum Incoming {
    ConnAck(v5::ConnectReturnCode, Option<Box<v5::ConnAckProperties>>),
    Publish {
        qos: v5::QoS,
        retain: bool,
        topic: Bytes,
        id: u16,
        payload: Bytes,
    },
    /// The final answer to the packet with this id: PUBACK, PUBCOMP, SUBACK, UNSUBACK or a refusal.
    Answer(u16, Result<()>),
    PubRec(u16),
    PubRel(u16),
    PingResp,
    Disconnect(String),
}

/// Why no packet could be read.
#[derive(Debug)]
pub(super) enum ReadError {
    Io(std::io::Error),
    Malformed,
}

impl From<std::io::Error> for ReadError {
    fn from(error: std::io::Error) -> Self {
        Self::Io(error)
    }
}

impl Decoder for Version {
    type Item = Incoming;
    type Error = ReadError;

    fn decode(&mut self, input: &mut BytesMut) -> Result<Option<Incoming>, ReadError> {
        let header = match v5::check(input.iter(), None) {
            Ok(header) => header,
            Err(v5::Error::InsufficientBytes(_)) => return Ok(None),
            Err(_) => return Err(ReadError::Malformed),
        };
        // The frame is copied, so that a waiting message does not keep the whole read buffer alive.
        let mut frame = BytesMut::from(&input.split_to(header.frame_length())[..]);
        let incoming = match (*self, &frame[..]) {
            // PUBACK or PUBREC. Mosquitto also gives reasons that the codec does not allow there.
            (Self::V5, &[0x40 | 0x50, 0..0x80, high, low, reason @ 0x80..=0xFF, ..]) => {
                Some(Incoming::Answer(u16::from_be_bytes([high, low]), Err(refusal(reason))))
            }
            (Self::V5, _) => Packet::read(&mut frame, None).ok().and_then(from_v5),
            (Self::V3, _) => v3::Packet::read(&mut frame, MAX_PACKET).ok().and_then(from_v3),
        };
        incoming.map(Some).ok_or(ReadError::Malformed)
    }
}

impl Version {
    /// Appends `packet` to `out`, or nothing if it cannot be encoded.
    pub(super) fn encode(self, packet: Packet, out: &mut BytesMut) -> Result<()> {
        let before = out.len();
        let written = match self {
            Self::V5 => packet.write(out, None).map_err(Error::invalid),
            Self::V3 => to_v3(packet).write(out, MAX_PACKET).map_err(Error::invalid),
        };
        written.map(drop).inspect_err(|_| out.truncate(before))
    }
}

fn refusal(reason: u8) -> Error {
    let (kind, words) = match reason {
        0x87 => (ErrorKind::Denied, "not authorized"),
        0x90 => (ErrorKind::Invalid, "topic name invalid"),
        0x95 => (ErrorKind::TooLarge, "packet too large"),
        0x97 => (ErrorKind::Overloaded, "quota exceeded"),
        _ => (ErrorKind::Denied, "refused"),
    };
    Error::new(kind, format_args!("{words} (reason code {reason:#04x})"))
}

fn from_v5(packet: Packet) -> Option<Incoming> {
    Some(match packet {
        Packet::ConnAck(ack) => Incoming::ConnAck(ack.code, ack.properties.map(Box::new)),
        Packet::Publish(v5::Publish { qos, retain, topic, pkid, payload, .. }) => {
            Incoming::Publish { qos, retain, topic, id: pkid, payload }
        }
        Packet::SubAck(ack) => match ack.return_codes.first()? {
            v5::SubscribeReasonCode::Success(_) => Incoming::Answer(ack.pkid, Ok(())),
            code => Incoming::Answer(ack.pkid, Err(subscription_refused(code))),
        },
        Packet::PubAck(v5::PubAck { pkid, .. })
        | Packet::PubComp(v5::PubComp { pkid, .. })
        | Packet::UnsubAck(v5::UnsubAck { pkid, .. }) => Incoming::Answer(pkid, Ok(())),
        Packet::PubRec(ack) => Incoming::PubRec(ack.pkid),
        Packet::PubRel(ack) => Incoming::PubRel(ack.pkid),
        Packet::PingResp => Incoming::PingResp,
        Packet::Disconnect(last) => {
            let words = last.properties.and_then(|more| more.reason_string).unwrap_or_default();
            Incoming::Disconnect(format!("{:?} {words}", last.reason_code).trim_end().to_owned())
        }
        _ => return None,
    })
}

fn from_v3(packet: v3::Packet) -> Option<Incoming> {
    use v3::{ConnectReturnCode as Code, Packet};
    Some(match packet {
        Packet::ConnAck(ack) => {
            let code = match ack.code {
                Code::Success => v5::ConnectReturnCode::Success,
                Code::RefusedProtocolVersion => v5::ConnectReturnCode::RefusedProtocolVersion,
                Code::BadClientId => v5::ConnectReturnCode::BadClientId,
                Code::ServiceUnavailable => v5::ConnectReturnCode::ServiceUnavailable,
                Code::BadUserNamePassword => v5::ConnectReturnCode::BadUserNamePassword,
                Code::NotAuthorized => v5::ConnectReturnCode::NotAuthorized,
            };
            Incoming::ConnAck(code, None)
        }
        Packet::Publish(v3::Publish { qos, retain, topic, pkid, payload, .. }) => {
            Incoming::Publish { qos, retain, topic, id: pkid, payload }
        }
        Packet::SubAck(ack) => match ack.return_codes.first()? {
            v3::SubscribeReasonCode::Success(_) => Incoming::Answer(ack.pkid, Ok(())),
            code => Incoming::Answer(ack.pkid, Err(subscription_refused(code))),
        },
        Packet::PubAck(v3::PubAck { pkid })
        | Packet::PubComp(v3::PubComp { pkid })
        | Packet::UnsubAck(v3::UnsubAck { pkid }) => Incoming::Answer(pkid, Ok(())),
        Packet::PubRec(ack) => Incoming::PubRec(ack.pkid),
        Packet::PubRel(ack) => Incoming::PubRel(ack.pkid),
        Packet::PingResp => Incoming::PingResp,
        _ => return None,
    })
}

fn subscription_refused(code: impl std::fmt::Debug) -> Error {
    Error::new(ErrorKind::Denied, format_args!("{code:?}"))
}

/// Converts a packet that this client sends. It subscribes to one filter at a time.
fn to_v3(packet: Packet) -> v3::Packet {
    match packet {
        Packet::Connect(fields, _, auth) => {
            let mut connect = v3::Connect::new(fields.client_id);
            (connect.clean_session, connect.keep_alive) = (fields.clean_start, fields.keep_alive);
            match auth {
                v5::ConnectAuth::UsernamePassword { username, password } => {
                    connect.set_credentials(username, password);
                }
                v5::ConnectAuth::Username { username } => drop(connect.set_username(username)),
                _ => {}
            }
            v3::Packet::Connect(connect)
        }
        Packet::Publish(v5::Publish { dup, qos, retain, topic, pkid, payload, .. }) => {
            v3::Packet::Publish(v3::Publish { dup, qos, retain, topic, pkid, payload })
        }
        Packet::Subscribe(v5::Subscribe { pkid, filters, .. }) => {
            let subscribe = v3::Subscribe::new(&filters[0].path, filters[0].qos);
            v3::Packet::Subscribe(v3::Subscribe { pkid, ..subscribe })
        }
        Packet::Unsubscribe(v5::Unsubscribe { pkid, filters, .. }) => {
            v3::Packet::Unsubscribe(v3::Unsubscribe { pkid, topics: filters })
        }
        Packet::PubAck(ack) => v3::Packet::PubAck(v3::PubAck::new(ack.pkid)),
        Packet::PubRec(ack) => v3::Packet::PubRec(v3::PubRec::new(ack.pkid)),
        Packet::PubRel(ack) => v3::Packet::PubRel(v3::PubRel::new(ack.pkid)),
        Packet::PubComp(ack) => v3::Packet::PubComp(v3::PubComp::new(ack.pkid)),
        Packet::PingReq => v3::Packet::PingReq,
        _ => v3::Packet::Disconnect,
    }
}
