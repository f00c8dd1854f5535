//! Conversions between the protocol-neutral messages and Moleculer's values.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures_util::TryStreamExt;
use mesh_core::{
    Deadline, Result,
    mesh::{Event, Headers},
};
use serde_json::Value;

use crate::{ByteStream, Content, Context, IntoContent, Payload, node::Core, stream::RawStream};

/// Members whose names contain one of these are hidden from a watch.
const SECRETS: [&str; 7] =
    ["password", "passwd", "secret", "token", "authorization", "cookie", "apikey"];

/// Reads params or an event's data, which must be JSON.
pub(super) fn content(json: Bytes, core: &Core) -> Result<Content> {
    if json.is_empty() {
        Ok(Content::default())
    } else {
        Payload::from_json(json, &core.config.limits).map(Content::from)
    }
}

/// Wraps raw bytes in a stream, the only form that reaches Node.js as bytes with every serializer.
pub(super) fn byte_stream(bytes: Bytes, core: &Core) -> Result<Content> {
    let chunk = (!bytes.is_empty()).then_some(Result::<_>::Ok(bytes));
    ByteStream::new(futures_util::stream::iter(chunk)).into_content(core.codec())
}

pub(super) fn is_byte_stream(content: &Content) -> bool {
    content.stream.as_ref().is_some_and(|stream| !stream.objects)
}

/// Reads a handler's result. What is not JSON becomes a string, or else a Buffer.
pub(super) fn result(bytes: Bytes, core: &Core) -> Content {
    content(bytes.clone(), core).unwrap_or_else(|_| {
        let text = str::from_utf8(&bytes).ok();
        let text = text.and_then(|text| core.codec().payload(text).ok());
        text.unwrap_or_else(|| Payload::buffer(bytes)).into()
    })
}

/// A value as JSON, a stream of bytes as those bytes, and a stream of objects as a JSON array.
pub(super) async fn payload(
    content: Content,
    target: &str,
    deadline: Option<Deadline>,
    core: &Core,
) -> Result<Bytes> {
    let Some(stream) = content.stream else {
        return json(&content.value);
    };
    let deadline = deadline.unwrap_or_else(|| Deadline::after(core.config.timeout));
    let collected = Box::pin(deadline.run(target, collect(stream, core))).await;
    collected.map_err(|error| error.with_may_have_run(true))
}

pub(super) fn event(ctx: &Context, data: &Payload) -> Result<Event> {
    // Node.js sends null for an event without data.
    let payload = if data.is_null() { Bytes::new() } else { json(data)? };
    let mut event = Event::new(ctx.name(), payload);
    event.headers = headers(&ctx.meta());
    event.correlation_id = Some(ctx.request_id().to_owned());
    event.broadcast = ctx.is_broadcast();
    Ok(event)
}

/// Turns `meta` into headers: a string as it is, and any other member as JSON.
pub(super) fn headers(meta: &Payload) -> Headers {
    if meta.is_nullish_or_empty() {
        return Headers::new();
    }
    let header = |(name, value): (crate::wire::Text, Payload)| {
        let text = value.to_text().map(Bytes::from).or(value.to_json().ok())?;
        Some((name.to_string(), String::from_utf8_lossy(&text).into_owned()))
    };
    meta.entries().into_iter().filter_map(header).collect()
}

/// Turns headers into `meta`: each as a string, and one that repeats as an array of strings.
pub(super) fn meta(headers: &Headers) -> BTreeMap<&str, Value> {
    let mut meta = BTreeMap::new();
    for (name, value) in headers {
        let value = Value::from(value.as_str());
        match meta.entry(name.as_str()).or_insert(Value::Null) {
            first @ Value::Null => *first = value,
            Value::Array(all) => all.push(value),
            second => *second = vec![second.take(), value].into(),
        }
    }
    meta
}

/// Merges a response's headers into `meta`. A member that came back unchanged keeps its type.
pub(super) fn update_meta(ctx: &Context, returned: &Headers) -> Result<()> {
    if returned.is_empty() {
        return Ok(());
    }
    let sent = BTreeMap::from_iter(headers(&ctx.meta()));
    let mut changed = meta(returned);
    changed.retain(|name, value| sent.get(*name).is_none_or(|sent| value != sent));
    ctx.merge_meta(ctx.core().codec().payload(&changed)?)
}

/// Hides what looks like a credential, by its member's name or as the login of a URL.
pub(super) fn redact(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(redact),
        Value::Object(members) => {
            for (name, member) in members {
                let name = name.to_lowercase().replace(['_', '-'], "");
                let secret = name == "pass" || SECRETS.iter().any(|word| name.contains(word));
                // The definition of an action or event whose name mentions tokens is not a secret.
                if secret && member.get("name").is_none() {
                    *member = "<hidden>".into()
                } else {
                    redact(member)
                }
            }
        }
        Value::String(text) => {
            if let Some((scheme, rest)) = text.split_once("://")
                && let Some((_, host)) = rest.rsplit_once('@')
            {
                *text = format!("{scheme}://<hidden>@{host}");
            }
        }
        _ => {}
    }
}

fn json(value: &Payload) -> Result<Bytes> {
    if value.is_undefined() { Ok(Bytes::new()) } else { value.to_json() }
}

async fn collect(mut stream: RawStream, core: &Core) -> Result<Bytes> {
    let mut all = Vec::from(if stream.objects { "[" } else { "" });
    while let Some(chunk) = stream.chunks.try_next().await? {
        if stream.objects && all.len() > 1 {
            all.push(b',');
        }
        let bytes = (!stream.objects).then(|| chunk.to_buffer()).flatten();
        all.extend_from_slice(&bytes.map_or_else(|| chunk.to_json(), Ok)?);
        core.config.limits.check_message(all.len())?;
    }
    all.extend(stream.objects.then_some(b']'));
    Ok(all.into())
}
