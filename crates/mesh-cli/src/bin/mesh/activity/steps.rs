//! What an observed message means: a request, the reply to one, an event, or housekeeping.

use std::time::Duration;

use kaa_ism::catalogue;
use mesh_cli::Protocol;
use mesh_core::mesh::Sighting;
use serde_json::Value;

pub(super) enum Step {
    Request {
        id: String,
        target: String,
        payload: Value,
        timeout: Option<Duration>,
    },
    Reply {
        id: String,
        result: Result<Value, String>,
    },
    /// A request whose reply, if it has one, cannot be seen.
    Sent {
        target: String,
        payload: Value,
    },
    Event {
        name: String,
        payload: Value,
    },
    Undecodable {
        topic: String,
        why: String,
    },
}

/// The fields that every Kaa record has, which say nothing about one call.
const KAA_COMMON_FIELDS: [&str; 6] =
    ["correlationId", "timestamp", "timeout", "originatorReplicaId", "statusCode", "reasonPhrase"];

/// `None` for discovery, heartbeats and the later packets of a stream.
pub(super) fn of(protocol: Protocol, sighting: Sighting) -> Option<Step> {
    let Sighting { kind, topic, mut message, .. } = sighting;
    match protocol {
        _ if kind == "undecodable" => Some(Step::Undecodable { topic, why: text(&message) }),
        Protocol::Moleculer => moleculer(&kind, message),
        Protocol::Dripline => dripline(&kind, topic, message),
        Protocol::Kaa => kaa(&topic, message),
        Protocol::Ensq | Protocol::Postman => (kind == "request")
            .then(|| Step::Sent { target: topic, payload: message["body"].take() }),
    }
}

fn moleculer(kind: &str, mut message: Value) -> Option<Step> {
    let id = text(&message["id"]);
    Some(match kind {
        _ if message["seq"].as_u64() > Some(0) => return None,
        "REQ" => Step::Request {
            id,
            target: text(&message["action"]),
            timeout: millis(&message["timeout"]),
            payload: message["params"].take(),
        },
        "RES" if message["success"] == true => {
            Step::Reply { id, result: Ok(message["data"].take()) }
        }
        "RES" => {
            let error = &message["error"];
            Step::Reply {
                id,
                result: Err(format!("{}: {}", text(&error["name"]), text(&error["message"]))),
            }
        }
        "EVENT" => Step::Event { name: text(&message["event"]), payload: message["data"].take() },
        _ => return None,
    })
}

fn dripline(kind: &str, topic: String, mut message: Value) -> Option<Step> {
    let (id, payload) = (text(&message["correlation_id"]), message["payload"].take());
    Some(match kind {
        "request" => {
            let operation = match message["message_operation"].as_u64() {
                Some(0) => "set",
                Some(1) => "get",
                _ => "cmd",
            };
            let target = match text(&message["specifier"]).as_str() {
                "" => format!("{operation} {topic}"),
                specifier => format!("{operation} {}.{specifier}", topic.split('.').next()?),
            };
            if message["reply_to"] == "" {
                return Some(Step::Sent { target, payload });
            }
            Step::Request { id, target, payload, timeout: None }
        }
        "reply" => match message["return_code"].as_u64()? {
            ..100 => Step::Reply { id, result: Ok(payload) },
            code => Step::Reply {
                id,
                result: Err(format!("{code} {}", text(&message["return_message"]))),
            },
        },
        _ if topic.starts_with("heartbeat.") => return None,
        _ => Step::Event { name: topic, payload },
    })
}

fn kaa(topic: &str, mut message: Value) -> Option<Step> {
    let schema = catalogue::find(topic).ok()?;
    let (scope, name) = topic.strip_prefix("kaa.v1.")?.split_once('.')?;
    let [id, _, timeout, _, status, reason] = KAA_COMMON_FIELDS
        .map(|field| message.as_object_mut().and_then(|all| all.remove(field)).unwrap_or_default());
    let (id, target, payload) = (text(&id), name.to_owned(), message);
    let is_reply = || catalogue::schemas().any(|request| request.response() == Some(schema));
    Some(match (scope, status.as_i64()) {
        ("events", _) => Step::Event { name: target, payload },
        _ if schema.response().is_some() => {
            Step::Request { id, target, payload, timeout: millis(&timeout) }
        }
        ("replica", Some(200..300)) if is_reply() => Step::Reply { id, result: Ok(payload) },
        ("replica", Some(status)) if is_reply() => {
            Step::Reply { id, result: Err(format!("{status} {}", text(&reason))) }
        }
        _ => Step::Sent { target, payload },
    })
}

fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().to_owned()
}

fn millis(value: &Value) -> Option<Duration> {
    let millis = value.as_f64().filter(|millis| *millis > 0.0)?;
    Duration::try_from_secs_f64(millis / 1e3).ok()
}
