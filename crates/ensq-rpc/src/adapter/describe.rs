//! Envelopes as JSON, for people to read.

use bytes::Bytes;
use mesh_core::{Limits, Result, mesh::Sighting, transport::nsq::Name};
use serde_json::{Value, json};
use uuid::Uuid;

use crate::{
    Body, Encoding, Term,
    wire::{REENCODE, Request, Response},
};

pub(super) fn either(topic: &str, bytes: Bytes, limits: &Limits) -> Result<Sighting> {
    let addressed = Request::decode(bytes.clone()).is_ok_and(|request| {
        (1..=0xFFFF).contains(&request.port) && Name::new(request.topic).is_ok()
    });
    if addressed {
        return request(topic, bytes, limits);
    }
    response(topic, bytes.clone(), limits)
        .or_else(|error| request(topic, bytes, limits).map_err(|_| error))
}

pub(super) fn request(topic: &str, bytes: Bytes, limits: &Limits) -> Result<Sighting> {
    let request = Request::decode(bytes)?;
    let mut fields = fields(request.id, request.encoding, request.body, limits)?;
    fields["reply_to"] = json!({
        "host": String::from_utf8_lossy(&request.host),
        "port": request.port,
        "topic": String::from_utf8_lossy(&request.topic),
    });
    Ok(Sighting::new("request", topic, fields))
}

pub(super) fn response(topic: &str, bytes: Bytes, limits: &Limits) -> Result<Sighting> {
    let Response { id, encoding, body } = Response::decode(bytes)?;
    Ok(match encoding {
        REENCODE => Sighting::new("reencode", topic, json!({ "id": show(id) })),
        _ => Sighting::new("response", topic, fields(id, encoding, body, limits)?),
    })
}

/// Whether `topic` is named like the reply topics of this crate or of the Erlang library.
pub(super) fn is_reply_topic(topic: &str) -> bool {
    let stem = topic.strip_suffix("#ephemeral").or(topic.strip_suffix(".replies"));
    match stem.and_then(|t| t.rsplit_once('-')) {
        Some((_, end)) => end.len() == 16 && end.bytes().all(|byte| byte.is_ascii_hexdigit()),
        None => (topic.strip_prefix("rcp-")).is_some_and(|hash| hash.parse::<u64>().is_ok()),
    }
}

/// The body is under `body` as JSON, or else under `body_hex`. BERT is under `term` too, in
/// Erlang's notation, and there alone if it has no JSON form.
fn fields(id: [u8; 16], code: u8, bytes: Bytes, limits: &Limits) -> Result<Value> {
    let encoding = Encoding::from_code(code);
    let name = encoding.map_or(json!(code), |encoding| json!(encoding.to_string()));
    let mut fields = json!({ "id": show(id), "encoding": name });
    let body = Body::new(encoding.unwrap_or(Encoding::Binary), bytes);
    if body.encoding == Encoding::Json {
        fields["body"] = body.decode(limits)?;
        return Ok(fields);
    }
    let term: Option<Term> =
        (body.encoding != Encoding::Binary).then(|| body.decode(limits)).transpose()?;
    let plain = term.as_ref().and_then(|term| serde_json::to_value(term).ok());
    match (&term, &plain) {
        (Some(term), _) if body.encoding == Encoding::Bert => {
            fields["term"] = term.to_string().into()
        }
        (_, None) => fields["body_hex"] = hex::encode(&body.bytes).into(),
        _ => {}
    }
    if let Some(plain) = plain {
        fields["body"] = plain;
    }
    Ok(fields)
}

fn show(id: [u8; 16]) -> String {
    Uuid::from_bytes(id).to_string()
}
