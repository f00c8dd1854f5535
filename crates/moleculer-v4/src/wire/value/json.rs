//! JSON, read as `JSON.parse` does and written as `JSON.stringify` does.

use std::{borrow::Cow, fmt};

use mesh_core::kit::plain_json_len;

use super::{CodecError, CodecResult, Members, Reader, Token};

pub(super) fn utf8(bytes: &[u8]) -> CodecResult<&str> {
    simdutf8::compat::from_utf8(bytes).map_err(|error| {
        let good = String::from_utf8_lossy(&bytes[..error.valid_up_to()]);
        error_at(&good, good.len(), "the text is not UTF-8")
    })
}

pub(super) fn error_at(text: &str, offset: usize, why: impl fmt::Display) -> CodecError {
    let (line, column) = mesh_core::text::position(text, offset);
    CodecError::new(format_args!("line {line}, column {column}: {why}"))
}

#[inline]
pub(super) fn token<'a>(reader: &mut Reader<'a>) -> CodecResult<Token<'a>> {
    skip_space(reader);
    match reader.peek() {
        Some(b'"') => string(reader).map(Token::String),
        Some(b'-' | b'0'..=b'9') => number(reader),
        Some(b'{') => Ok(Token::Object(open(reader, b'}'))),
        Some(b'[') => Ok(Token::Array(open(reader, b']'))),
        Some(b'n') => word(reader, "null", Token::Null),
        Some(b't') => word(reader, "true", Token::Bool(true)),
        Some(b'f') => word(reader, "false", Token::Bool(false)),
        _ => Err(expected(reader, "a JSON value")),
    }
}

#[inline(always)]
pub(super) fn more(reader: &mut Reader<'_>, end: u8, started: bool) -> CodecResult<bool> {
    skip_space(reader);
    if reader.eat(end) {
        return Ok(false);
    }
    if started && !reader.eat(b',') {
        return Err(expected(reader, format_args!("',' or '{}'", end as char)));
    }
    Ok(true)
}

#[inline(always)]
pub(super) fn key<'a>(reader: &mut Reader<'a>) -> CodecResult<Cow<'a, str>> {
    let start = reader.at;
    if let Some(name) = plain_string(reader)
        && reader.eat(b':')
    {
        return Ok(name.into());
    }
    reader.at = start;
    any_key(reader)
}

fn any_key<'a>(reader: &mut Reader<'a>) -> CodecResult<Cow<'a, str>> {
    skip_space(reader);
    if reader.peek() != Some(b'"') {
        return Err(expected(reader, "a name in double quotes"));
    }
    let name = string(reader)?;
    skip_space(reader);
    if reader.eat(b':') { Ok(name) } else { Err(expected(reader, "':'")) }
}

/// Reads a string if it starts at the cursor and has no escape.
pub(super) fn plain_string<'a>(reader: &mut Reader<'a>) -> Option<&'a str> {
    let rest = reader.bytes[reader.at..].strip_prefix(b"\"")?;
    let (start, length) = (reader.at + 1, plain_json_len(rest));
    (rest.get(length) == Some(&b'"')).then(|| {
        reader.at = start + length + 1;
        &reader.text[start..start + length]
    })
}

/// Checks and skips a string or a number without building it. Returns false if neither is next.
#[inline]
pub(super) fn skip_scalar(reader: &mut Reader<'_>) -> CodecResult<bool> {
    skip_space(reader);
    match reader.peek() {
        Some(b'"') => {
            reader.at += 1;
            while !plain_run(reader)?.1 {
                escape(reader)?;
            }
        }
        Some(b'-' | b'0'..=b'9') => _ = scan_number(reader)?,
        _ => return Ok(false),
    }
    Ok(true)
}

pub(super) fn skip_unchecked(reader: &mut Reader<'_>) -> CodecResult<()> {
    let mut depth = 0_usize;
    loop {
        if skip_scalar(reader)? {
            continue;
        }
        match reader.peek().ok_or_else(CodecError::truncated)? {
            b',' | b'}' | b']' if depth == 0 => return Ok(()),
            b'{' | b'[' => depth += 1,
            b'}' | b']' => depth -= 1,
            _ => {}
        }
        reader.at += 1;
    }
}

#[inline]
pub(super) fn skip_space(reader: &mut Reader<'_>) {
    while let Some(b' ' | b'\n' | b'\r' | b'\t') = reader.peek() {
        reader.at += 1;
    }
}

pub(super) fn write_string(out: &mut Vec<u8>, text: &[u8]) {
    // The extra byte is for the colon or the bracket that follows.
    out.reserve(text.len() + 3);
    out.push(b'"');
    if plain_json_len(text) == text.len() {
        out.extend_from_slice(text);
    } else {
        write_escaped(out, text);
    }
    out.push(b'"');
}

/// Writes the characters of a string, without its quotes.
#[inline(never)]
pub(super) fn write_escaped(out: &mut Vec<u8>, mut text: &[u8]) {
    loop {
        let (plain, rest) = text.split_at(plain_json_len(text));
        out.extend_from_slice(plain);
        let Some((&byte, rest)) = rest.split_first() else {
            return;
        };
        match ESCAPES.iter().find(|(_, meaning)| *meaning == byte) {
            Some(&(letter, _)) => out.extend([b'\\', letter]),
            None => out.extend(format!("\\u{byte:04x}").bytes()),
        }
        text = rest;
    }
}

#[inline]
pub(super) fn write_integer(out: &mut Vec<u8>, number: i128) {
    let mut digits = itoa::Buffer::new();
    let digits = match i64::try_from(number) {
        Ok(small) => digits.format(small),
        Err(_) => digits.format(number),
    };
    out.extend_from_slice(digits.as_bytes());
}

pub(super) fn write_float(out: &mut Vec<u8>, number: f64) {
    if number == 0.0 {
        out.push(b'0');
    } else {
        // Writes null for NaN and the infinities. A vector takes any write.
        let _infallible = serde_json::to_writer(out, &number);
    }
}

/// The letter after a backslash, and the byte that it stands for.
const ESCAPES: [(u8, u8); 8] = [
    (b'"', b'"'),
    (b'\\', b'\\'),
    (b'n', b'\n'),
    (b'r', b'\r'),
    (b't', b'\t'),
    (b'/', b'/'),
    (b'b', 0x08),
    (b'f', 0x0C),
];

/// Reads a string's characters up to and including a quote or a backslash. The flag is true for a
/// quote.
#[inline]
fn plain_run<'a>(reader: &mut Reader<'a>) -> CodecResult<(&'a str, bool)> {
    let start = reader.at;
    reader.at += plain_json_len(&reader.bytes[start..]);
    // The run lies between ASCII bytes, which are character boundaries.
    let run = &reader.text[start..reader.at];
    match reader.peek() {
        Some(byte @ (b'"' | b'\\')) => {
            reader.at += 1;
            Ok((run, byte == b'"'))
        }
        Some(_) => Err(reader.error("a string holds a raw control character")),
        None => Err(expected(reader, "'\"'")),
    }
}

#[inline]
fn string<'a>(reader: &mut Reader<'a>) -> CodecResult<Cow<'a, str>> {
    reader.at += 1;
    match plain_run(reader)? {
        (whole, true) => Ok(whole.into()),
        (start, false) => escaped_string(reader, start.to_owned()).map(Cow::Owned),
    }
}

fn escaped_string(reader: &mut Reader<'_>, mut text: String) -> CodecResult<String> {
    loop {
        text.push(escape(reader)?);
        let (run, ended) = plain_run(reader)?;
        text.push_str(run);
        if ended {
            return Ok(text);
        }
    }
}

/// Reads what follows a backslash. Half a surrogate pair, which JavaScript allows, is U+FFFD.
fn escape(reader: &mut Reader<'_>) -> CodecResult<char> {
    if !reader.eat(b'u') {
        let known = ESCAPES.iter().find(|(letter, _)| reader.eat(*letter));
        let (_, byte) = known.ok_or_else(|| expected(reader, "an escape"))?;
        return Ok(char::from(*byte));
    }
    let rest = &reader.bytes[reader.at..];
    let first = code_unit(rest).ok_or_else(|| expected(reader, "four hexadecimal digits"))?;
    let second = rest[4..].strip_prefix(b"\\u").and_then(code_unit);
    let decoded = char::decode_utf16([first].into_iter().chain(second)).next();
    let character = decoded.and_then(Result::ok);
    let character = character.unwrap_or(char::REPLACEMENT_CHARACTER);
    reader.at += if character.len_utf16() == 2 { 10 } else { 4 };
    Ok(character)
}

fn code_unit(bytes: &[u8]) -> Option<u16> {
    bytes
        .get(..4)?
        .iter()
        .try_fold(0, |unit, byte| Some(unit << 4 | char::from(*byte).to_digit(16)? as u16))
}

#[inline]
fn number<'a>(reader: &mut Reader<'a>) -> CodecResult<Token<'a>> {
    let (text, integral) = scan_number(reader)?;
    if integral {
        let integer = text.parse::<i64>().map(i128::from);
        if let Ok(integer) = integer.or_else(|_| text.parse()) {
            return Ok(Token::Integer(integer));
        }
    }
    let float = text.parse().map(Token::Float);
    float.map_err(|error| reader.error(error))
}

/// Returns a number's text, and whether it has neither fraction nor exponent.
#[inline]
fn scan_number<'a>(reader: &mut Reader<'a>) -> CodecResult<(&'a str, bool)> {
    let start = reader.at;
    reader.eat(b'-');
    if !reader.eat(b'0') {
        digits(reader)?;
    }
    let integer_end = reader.at;
    if reader.eat(b'.') {
        digits(reader)?;
    }
    if reader.eat(b'e') || reader.eat(b'E') {
        let _signed = reader.eat(b'+') || reader.eat(b'-');
        digits(reader)?;
    }
    Ok((&reader.text[start..reader.at], reader.at == integer_end))
}

#[inline]
fn digits(reader: &mut Reader<'_>) -> CodecResult<()> {
    let start = reader.at;
    while let Some(b'0'..=b'9') = reader.peek() {
        reader.at += 1;
    }
    if reader.at > start { Ok(()) } else { Err(expected(reader, "a digit")) }
}

fn open(reader: &mut Reader<'_>, end: u8) -> Members {
    reader.at += 1;
    let started = false;
    Members::Delimited { end, started }
}

#[inline]
fn word<'a>(reader: &mut Reader<'_>, word: &str, token: Token<'a>) -> CodecResult<Token<'a>> {
    if reader.eat_all(word.as_bytes()) { Ok(token) } else { Err(expected(reader, "a JSON value")) }
}

#[cold]
fn expected(reader: &Reader<'_>, wanted: impl fmt::Display) -> CodecError {
    match reader.peek() {
        Some(_) => reader.error(format_args!("expected {wanted}")),
        None => reader.error(format_args!("expected {wanted}, but the text ends")),
    }
}
