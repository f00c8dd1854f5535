//! Payloads, which are JSON text.

use bytes::Bytes;
use mesh_core::{kit::is_json, text};
use serde::{Deserialize, Serialize, de::IgnoredAny};
use serde_json::value::RawValue;

use crate::{Error, Result};

pub(crate) const NULL: Bytes = Bytes::from_static(b"null");

/// Replaces an empty body, which dripline-cpp answers with an error, by `null`.
pub(crate) fn or_null(payload: Bytes) -> Bytes {
    if payload.is_empty() { NULL } else { payload }
}

pub(crate) fn encode(value: &(impl Serialize + ?Sized)) -> Result<Bytes> {
    let encoded = serde_json::to_vec(value).map(Bytes::from);
    encoded.map_err(|error| Error::invalid(format_args!("cannot write the payload: {error}")))
}

/// Refuses what is not JSON, or nests deeper than `nesting`, without building a tree.
pub(crate) fn check(payload: &[u8], nesting: usize) -> Result<()> {
    if is_json(payload, nesting) {
        return Ok(());
    }
    let invalid = |why: &dyn std::fmt::Display| {
        Error::invalid(format_args!("the payload is not valid JSON: {why}"))
    };
    let json = str::from_utf8(payload).map_err(|error| {
        let good = String::from_utf8_lossy(&payload[..error.valid_up_to()]);
        let (line, column) = text::position(&good, good.len());
        invalid(&format_args!("not UTF-8 at line {line} column {column}"))
    })?;
    serde_json::from_str::<IgnoredAny>(json).map_err(|error| invalid(&error))?;
    if text::json_nests_deeper(payload, nesting) {
        let message = format_args!("the payload nests deeper than {nesting} levels (nesting)");
        return Err(Error::invalid(message));
    }
    Ok(())
}

/// The positional arguments of a payload; `None` unless it is an object with a `values` array.
pub(crate) fn values(payload: &[u8]) -> Option<Vec<&RawValue>> {
    #[derive(Deserialize)]
    struct Positional<'a> {
        #[serde(borrow)]
        values: Vec<&'a RawValue>,
    }

    let object = payload.trim_ascii_start().starts_with(b"{");
    let parsed = object.then(|| serde_json::from_slice::<Positional>(payload).ok())?;
    parsed.map(|positional| positional.values)
}

/// Makes the payload of a set or cmd an object: anything else stops a Python service for good.
/// An array becomes the positional arguments, and any other value the only one.
pub(crate) fn arguments(payload: Bytes) -> Bytes {
    match payload.trim_ascii() {
        [b'{', ..] => payload,
        b"" | b"null" => Bytes::from_static(b"{}"),
        array @ [b'[', ..] => [b"{\"values\":", array, b"}"].concat().into(),
        value => [b"{\"values\":[", value, b"]}"].concat().into(),
    }
}

/// A payload for bytes that may come from another protocol: JSON as it is, other text as a string.
pub(crate) fn from_foreign(payload: Bytes, nesting: usize) -> Result<Bytes> {
    if payload.is_empty() || check(&payload, nesting).is_ok() {
        return Ok(or_null(payload));
    }
    let text = str::from_utf8(&payload);
    encode(text.map_err(|_| Error::failed("dripline cannot carry a binary payload"))?)
}
