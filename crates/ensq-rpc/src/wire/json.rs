//! JSON within the limits, and its translation into terms.

use std::collections::BTreeMap;

use mesh_core::{Error, Limits, Result, text};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::{
    bert::Term,
    bounded::{self, MAX_NESTING},
};

pub(super) fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8], limits: &Limits) -> Result<T> {
    check_nesting(bytes, bounded::nesting(limits))?;
    // A type can recurse without reading, so it is bounded too.
    let value = bounded::with_stack(MAX_NESTING, |nesting| {
        let mut parser = serde_json::Deserializer::from_slice(bytes);
        let value = bounded::deserialize(&mut parser, nesting)?;
        parser.end().map(|()| value)
    });
    value.map_err(Error::malformed)
}

/// Checks the syntax and builds nothing.
pub(super) fn raw<'a>(bytes: &'a [u8], limits: &Limits) -> Result<&'a RawValue> {
    decode(bytes, limits)
}

/// Works on the text, because `serde_json::Value` would round a long integer to a float.
pub(super) fn to_term(value: &RawValue) -> Result<Term> {
    fn parse<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T> {
        serde_json::from_str(text).map_err(Error::malformed)
    }
    let text = value.get();
    Ok(match text.as_bytes().first() {
        Some(b'{') => {
            let pairs = parse::<BTreeMap<String, &RawValue>>(text)?.into_iter();
            let pair = |(key, value): (String, _)| Ok((Term::Binary(key.into()), to_term(value)?));
            Term::Map(pairs.map(pair).collect::<Result<_>>()?)
        }
        Some(b'[') => {
            let items = parse::<Vec<&RawValue>>(text)?.into_iter();
            Term::List(items.map(to_term).collect::<Result<_>>()?)
        }
        Some(b'"') => Term::Binary(parse::<String>(text)?.into()),
        Some(b'a'..=b'z') => Term::atom(text),
        _ if text.contains(['.', 'e', 'E']) => Term::Float(parse(text)?),
        _ => Term::Integer(
            (text.parse()).map_err(|_| Error::malformed("an integer has over 128 bits"))?,
        ),
    })
}

fn check_nesting(bytes: &[u8], limit: usize) -> Result<()> {
    if text::json_nests_deeper(bytes, limit) {
        return Err(super::bert::too_deep(limit));
    }
    Ok(())
}
