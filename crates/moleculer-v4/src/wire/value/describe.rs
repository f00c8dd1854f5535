//! Values as JSON in which nothing is lost, for people and for comparisons.

use serde_json::{Map, Value, json};

use super::{CodecResult, Reader, Token, whole};

pub(super) fn value(reader: &mut Reader<'_>) -> CodecResult<Value> {
    Ok(match reader.token()? {
        Token::Undefined => json!({ "$undefined": true }),
        Token::Null => Value::Null,
        Token::Bool(flag) => flag.into(),
        Token::Integer(integer) => {
            let exact = serde_json::Number::from_i128(integer);
            exact.map_or_else(|| number(integer as f64), Value::Number)
        }
        Token::Float(float) => number(float),
        Token::String(text) => text.into(),
        Token::Buffer(bytes) => buffer(&bytes),
        Token::Date(millis) => json!({ "$date": millis }),
        Token::BigInt(digits) => json!({ "$bigint": digits }),
        Token::RegExp(text) => {
            let (flags, pattern) = text.split_once('|').unwrap_or_default();
            json!({ "$regexp": pattern, "flags": flags })
        }
        Token::Set(text) => json!({ "$set": value(&mut reader.inner(&text))? }),
        Token::Map(text) => {
            let mut object = value(&mut reader.inner(&text))?;
            let members = object.as_object_mut().map(std::mem::take);
            let members = members.into_iter().flatten();
            let pairs = members.map(|(key, value)| Value::Array(vec![key.into(), value]));
            Map::from_iter([("$map".into(), pairs.collect())]).into()
        }
        Token::Array(mut elements) => reader.nested(|reader| {
            let mut array = Vec::new();
            while reader.more(&mut elements)? {
                array.push(value(reader)?);
            }
            Ok(array.into())
        })?,
        Token::Object(mut members) => reader.nested(|reader| {
            let mut object = Map::new();
            while let Some(name) = reader.key(&mut members)? {
                object.insert(name.into_owned(), value(reader)?);
            }
            Ok(object.into())
        })?,
    })
}

pub(in crate::wire) fn number(number: f64) -> Value {
    whole(number).map_or_else(|| number.into(), Value::from)
}

pub(super) fn buffer(bytes: &[u8]) -> Value {
    json!({ "$bytes": hex::encode(bytes) })
}
