//! JSONExt: JSON in which a string that starts with a marker stands for another type.

use std::borrow::Cow;

use base64::{Engine, engine::general_purpose::STANDARD};

use super::{CodecError, CodecResult, Token, date, json};

pub(super) const BIG_INT: &str = "[[BI]]";
pub(super) const BUFFER: &str = "[[BF]]";
pub(super) const DATE: &str = "[[DT]]";
pub(super) const MAP: &str = "[[MP]]";
pub(super) const REG_EXP: &str = "[[RE]]";
pub(super) const SET: &str = "[[ST]]";
/// The prefix of an ordinary string that starts like a marker.
pub(super) const ESCAPE: &str = "[[ES]]";

/// Turns a marked string into the token of the type that it stands for.
pub(super) fn revive(token: Token<'_>) -> CodecResult<Token<'_>> {
    let Token::String(text) = token else {
        return Ok(token);
    };
    let Some((marker, rest)) = text.split_at_checked(ESCAPE.len()) else {
        return Ok(Token::String(text));
    };
    let revived = match marker {
        BIG_INT => is_integer(rest).then(|| Token::BigInt(rest.into())),
        BUFFER => STANDARD.decode(rest).ok().map(|b| Token::Buffer(b.into())),
        DATE => rest.parse().ok().map(date::token),
        MAP => rest.starts_with('{').then(|| Token::Map(rest.into())),
        SET => rest.starts_with('[').then(|| Token::Set(rest.into())),
        REG_EXP => rest.contains('|').then(|| Token::RegExp(rest.into())),
        ESCAPE => Some(Token::String(match &text {
            Cow::Borrowed(text) => text[ESCAPE.len()..].into(),
            Cow::Owned(_) => rest.to_owned().into(),
        })),
        _ => return Ok(Token::String(text)),
    };
    revived.ok_or_else(|| CodecError::new(format_args!("a {marker} string is malformed")))
}

pub(super) fn write_marked(out: &mut Vec<u8>, marker: &str, text: &[u8]) {
    out.push(b'"');
    out.extend_from_slice(marker.as_bytes());
    json::write_escaped(out, text);
    out.push(b'"');
}

pub(super) fn write_buffer(out: &mut Vec<u8>, bytes: &[u8]) {
    write_marked(out, BUFFER, STANDARD.encode(bytes).as_bytes());
}

/// Returns a regular expression as JavaScript prints it, for the formats that have no such type.
pub(super) fn reg_exp_literal(text: &str) -> String {
    let (flags, pattern) = text.split_once('|').unwrap_or_default();
    format!("/{pattern}/{flags}")
}

fn is_integer(text: &str) -> bool {
    let digits = text.strip_prefix('-').unwrap_or(text);
    !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit())
}
