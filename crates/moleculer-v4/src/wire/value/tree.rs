//! Building a [`Js`] tree from a [`Reader`].

use super::{CodecResult, Reader, SAFE_INTEGER, Token, jsonext};
use crate::js::{Js, Object};

/// Reads one value. JSONExt's Maps, Sets and regular expressions become objects, arrays and text.
pub(super) fn read(reader: &mut Reader<'_>) -> CodecResult<Js> {
    let integer = |number: i128| match number.unsigned_abs() {
        size if size <= SAFE_INTEGER.unsigned_abs() || size > u64::MAX.into() => {
            Js::Number(number as f64)
        }
        _ => Js::Long(number),
    };
    Ok(match reader.token()? {
        Token::Undefined => Js::Undefined,
        Token::Null => Js::Null,
        Token::Bool(flag) => Js::Bool(flag),
        Token::Integer(number) => integer(number),
        Token::Float(number) => Js::Number(number),
        Token::String(text) => Js::String(text.into_owned()),
        Token::Buffer(bytes) => Js::Buffer(bytes.into_owned()),
        Token::Date(millis) => Js::Date(millis),
        Token::BigInt(digits) => digits.parse().map_or(Js::String(digits), Js::Long),
        Token::RegExp(text) => Js::String(jsonext::reg_exp_literal(&text)),
        Token::Map(text) | Token::Set(text) => read(&mut reader.inner(&text))?,
        Token::Array(mut elements) => reader.nested(|reader| {
            let mut items = Vec::new();
            while reader.more(&mut elements)? {
                items.push(read(reader)?);
            }
            Ok(Js::Array(items))
        })?,
        Token::Object(mut members) => reader.nested(|reader| {
            let mut object = Object::new();
            while let Some(name) = reader.key(&mut members)? {
                object.insert(name.into_owned(), read(reader)?);
            }
            Ok(Js::object(object))
        })?,
    })
}
