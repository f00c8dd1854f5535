//! A channel's message, and how a context travels in its headers. Nothing here does I/O.

use std::collections::BTreeMap;

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use mesh_core::{Error, Result};

use crate::{
    Payload,
    service::context::CallInfo,
    wire::{Codec, Text},
};

pub(super) const REDELIVERED_COUNT: &str = "x-redelivered-count";
pub(super) const ORIGINAL_ID: &str = "x-original-id";
pub(super) const ORIGINAL_CHANNEL: &str = "x-original-channel";
pub(super) const ORIGINAL_GROUP: &str = "x-original-group";

/// The headers that carry a context.
const CONTEXT: [&str; 7] =
    ["$requestID", "$parentID", "$tracing", "$level", "$caller", "$meta", "$headers"];

/// A message's headers. Node.js sends strings, but on Redis and AMQP an application may add other
/// values.
pub(super) type Headers = BTreeMap<Text, Payload>;

/// A serialized payload with its headers.
#[derive(Clone, Debug, Default)]
pub(super) struct Message {
    pub(super) payload: Bytes,
    pub(super) headers: Headers,
}

/// The parts of a context that travel with a message.
#[derive(Debug, Default)]
pub(super) struct ContextFields {
    /// When sending, the fields of the sender's context. When receiving, the fields for the
    /// handler's context, without its ids.
    pub(super) info: CallInfo,
    pub(super) meta: Payload,
    pub(super) headers: Payload,
}

impl Message {
    pub(super) fn set(&mut self, name: &str, value: &str) -> Result<()> {
        self.headers.insert(name.into(), Payload::new(value)?);
        Ok(())
    }

    /// Writes the context of the handler that sends the message.
    pub(super) fn set_context(&mut self, sender: &ContextFields, codec: &Codec) -> Result<()> {
        let info = &sender.info;
        // A lifecycle hook's context, and that of a send outside any handler, is at level 0.
        if info.level > 0 {
            self.set("$requestID", info.request_id.as_ref().unwrap_or(&info.id))?;
            self.set("$parentID", &info.id)?;
            self.set("$tracing", &info.tracing.map_or("null".into(), |on| on.to_string()))?;
            self.set("$level", &info.level.to_string())?;
        } else if let Some(request_id) = &info.request_id {
            self.set("$requestID", request_id)?;
        }
        if let Some(service) = &info.service {
            self.set("$caller", service)?;
        }
        if !sender.meta.is_undefined() {
            self.set("$meta", &BASE64_STANDARD.encode(codec.encode_value(&sender.meta)?))?;
        }
        // How the sender's own message was delivered says nothing about this one.
        let mut headers = Headers::from_iter(sender.headers.entries());
        for name in [REDELIVERED_COUNT, ORIGINAL_ID, ORIGINAL_CHANNEL, ORIGINAL_GROUP] {
            headers.remove(&Text::from_static(name));
        }
        if !headers.is_empty() {
            let headers = codec.encode_value(&codec.payload(&headers)?)?;
            self.set("$headers", &BASE64_STANDARD.encode(headers))?;
        }
        Ok(())
    }

    /// Reads the context for a handler that gets the message after `earlier_tries`.
    pub(super) fn context(&self, earlier_tries: u32, codec: &Codec) -> Result<ContextFields> {
        let text = |name| self.headers.get(&Text::from_static(name)).and_then(Payload::to_text);
        let object = |name| {
            let Some(encoded) = text(name) else { return Ok(Payload::UNDEFINED) };
            let bytes = BASE64_STANDARD.decode(encoded.as_bytes()).map_err(Error::malformed);
            let value = bytes.and_then(|bytes| codec.decode_value(&bytes.into()));
            value.map_err(|error| error.context(format_args!("the header {name}")))
        };
        let level = text("$level").and_then(|level| level.parse::<u32>().ok());
        let info = CallInfo {
            level: level.unwrap_or(0).saturating_add(1),
            request_id: text("$requestID"),
            parent_id: text("$parentID"),
            caller: text("$caller"),
            tracing: text("$tracing").and_then(|sampled| sampled.parse().ok()),
            ..CallInfo::default()
        };
        let mut headers = Headers::from_iter(object("$headers")?.entries());
        let own = self.headers.iter().filter(|(name, _)| !CONTEXT.contains(&name.as_str()));
        headers.extend(own.map(|(name, value)| (name.clone(), value.clone())));
        headers.remove(&Text::from_static(REDELIVERED_COUNT));
        if earlier_tries > 0 {
            headers.insert(REDELIVERED_COUNT.into(), codec.payload(&earlier_tries)?);
        }
        Ok(ContextFields { info, meta: object("$meta")?, headers: codec.payload(&headers)? })
    }
}
