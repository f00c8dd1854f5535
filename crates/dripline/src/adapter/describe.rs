//! Messages as `mesh watch` and `mesh decode` show them.

use mesh_core::mesh::Sighting;
use serde_json::{Value, json};

use crate::{
    Error, Limits, LockoutKey, Result,
    wire::{Kind, Message, json},
};

pub(super) fn of_message(message: &Message) -> Sighting {
    let mut fields = match message.to_json() {
        Ok(fields) => fields,
        Err(error) => return Sighting::undecodable(&message.routing_key, &error),
    };
    hide_key(fields.get_mut("lockout_key"));
    if let Kind::Reply { .. } = message.kind {
        hide_key(fields["payload"].get_mut("key"));
        hide_key(fields["payload"].get_mut("lockout-key"));
    }
    Sighting::new(message.kind.as_str(), &message.routing_key, fields)
}

pub(super) fn of_body(routing_key: &str, body: &[u8]) -> Result<Sighting> {
    let body = if body.is_empty() { b"null" } else { body };
    json::check(body, Limits::default().nesting)?;
    let payload: Value = serde_json::from_slice(body).map_err(Error::invalid)?;
    let fields = json!({ "routing_key": routing_key, "payload": payload });
    Ok(Sighting::new("payload", routing_key, fields))
}

/// Hides a lockout key, since one in a log invites somebody to work around the lock.
fn hide_key(field: Option<&mut Value>) {
    let is_key = |text: &str| text.parse().is_ok_and(|key: LockoutKey| key != LockoutKey::NONE);
    if let Some(field) = field.filter(|field| field.as_str().is_some_and(is_key)) {
        *field = "<hidden>".into();
    }
}
