//! CBOR, with the conventions of `cbor-x`.

use std::borrow::Cow;

use super::{CodecError, CodecResult, Members, Reader, SAFE_INTEGER, Token, date};

pub(super) const FALSE: u8 = 0xF4;
pub(super) const NULL: u8 = 0xF6;
pub(super) const UNDEFINED: u8 = 0xF7;
const FLOAT_64: u8 = 0xFB;
const BREAK: u8 = 0xFF;

// Major types.
const UNSIGNED: u8 = 0;
const NEGATIVE: u8 = 1;
pub(super) const BYTES: u8 = 2;
pub(super) const TEXT: u8 = 3;
pub(super) const ARRAY: u8 = 4;
pub(super) const MAP: u8 = 5;
const TAG: u8 = 6;

// Tags. Any other, such as those of a Set or a Uint8Array, is read as the value that it marks.
const EPOCH_SECONDS: u64 = 1;
const BIG_UNSIGNED: u64 = 2;
const BIG_NEGATIVE: u64 = 3;

pub(super) fn token<'a>(reader: &mut Reader<'a>) -> CodecResult<Token<'a>> {
    let mut tag = None;
    let token = loop {
        let (head, argument) = head(reader)?;
        match (head >> 5, argument) {
            (TAG, Some(_)) => tag = argument,
            _ => break untagged(reader, head, argument)?,
        }
    };
    Ok(match (tag, token) {
        (Some(EPOCH_SECONDS), Token::Integer(seconds)) => date::token(seconds as f64 * 1000.0),
        (Some(EPOCH_SECONDS), Token::Float(seconds)) => date::token(seconds * 1000.0),
        (Some(BIG_UNSIGNED), Token::Buffer(bytes)) => big_integer(&bytes, false),
        (Some(BIG_NEGATIVE), Token::Buffer(bytes)) => big_integer(&bytes, true),
        (_, token) => token,
    })
}

/// Returns an item's first byte and its argument, which is `None` for an indefinite length.
fn head(reader: &mut Reader<'_>) -> CodecResult<(u8, Option<u64>)> {
    let head = reader.unsigned(1)? as u8;
    let argument = match head & 0x1F {
        small @ 0..24 => Some(small.into()),
        sized @ 24..28 => Some(reader.unsigned(1 << (sized - 24))?),
        31 => None,
        _ => return Err(not_cbor(reader, head)),
    };
    Ok((head, argument))
}

fn untagged<'a>(
    reader: &mut Reader<'a>,
    head: u8,
    argument: Option<u64>,
) -> CodecResult<Token<'a>> {
    let until_break = Members::Delimited { end: BREAK, started: false };
    Ok(match (head >> 5, argument) {
        (UNSIGNED, Some(number)) => Token::Integer(number.into()),
        (NEGATIVE, Some(number)) => Token::Integer(!i128::from(number)),
        (BYTES, Some(len)) => Token::Buffer(reader.take(len)?.into()),
        (BYTES, None) => Token::Buffer(chunks(reader, BYTES)?.into()),
        (TEXT, Some(len)) => Token::String(reader.string(len)?),
        (TEXT, None) => {
            let text = String::from_utf8_lossy(&chunks(reader, TEXT)?).into_owned();
            Token::String(Cow::Owned(text))
        }
        (ARRAY, count) => Token::Array(count.map_or(until_break, Members::Counted)),
        (MAP, count) => Token::Object(count.map_or(until_break, Members::Counted)),
        (_, bits) => match (head, bits) {
            (FALSE | 0xF5, _) => Token::Bool(head != FALSE),
            (NULL, _) => Token::Null,
            (UNDEFINED, _) => Token::Undefined,
            (0xF9, Some(bits)) => Token::Float(half_float(bits)),
            (0xFA, Some(bits)) => Token::Float(f32::from_bits(bits as u32).into()),
            (FLOAT_64, Some(bits)) => Token::Float(f64::from_bits(bits)),
            _ => return Err(not_cbor(reader, head)),
        },
    })
}

/// Joins the pieces of a string of indefinite length.
fn chunks(reader: &mut Reader<'_>, major: u8) -> CodecResult<Vec<u8>> {
    let mut joined = Vec::new();
    while !reader.eat(BREAK) {
        match head(reader)? {
            (head, Some(len)) if head >> 5 == major => joined.extend(reader.take(len)?),
            (head, _) => return Err(not_cbor(reader, head)),
        }
    }
    Ok(joined)
}

fn half_float(bits: u64) -> f64 {
    let fraction = (bits & 0x3FF) as f64;
    let magnitude = match bits >> 10 & 0x1F {
        0 => fraction * 2_f64.powi(-24),
        31 if fraction == 0.0 => f64::INFINITY,
        31 => f64::NAN,
        exponent => (fraction + 1024.0) * 2_f64.powi(exponent as i32 - 25),
    };
    if bits >> 15 == 0 { magnitude } else { -magnitude }
}

/// Reads a BigInt, which is exact up to 128 bits.
fn big_integer(bytes: &[u8], negative: bool) -> Token<'static> {
    let exact = bytes
        .iter()
        .try_fold(0_i128, |number, byte| number.checked_mul(256)?.checked_add((*byte).into()));
    let nearest = || {
        let digits = bytes.iter().copied().map(f64::from);
        digits.fold(0.0, |number, digit| number * 256.0 + digit)
    };
    match (exact, negative) {
        (Some(number), false) => Token::Integer(number),
        (Some(number), true) => Token::Integer(!number),
        (None, false) => Token::Float(nearest()),
        (None, true) => Token::Float(-nearest()),
    }
}

fn not_cbor(reader: &Reader<'_>, head: u8) -> CodecError {
    reader.error(format_args!("{head:#04X} does not start a CBOR value here"))
}

pub(super) fn write_head(out: &mut Vec<u8>, major: u8, argument: u64) {
    let (size_code, width) = match argument {
        0..24 => (argument as u8, 0),
        24..0x100 => (24, 1),
        0x100..0x1_0000 => (25, 2),
        0x1_0000..0x1_0000_0000 => (26, 4),
        _ => (27, 8),
    };
    out.push(major << 5 | size_code);
    out.extend_from_slice(&argument.to_be_bytes()[8 - width..]);
}

pub(super) fn write_sized(out: &mut Vec<u8>, major: u8, bytes: &[u8]) {
    write_head(out, major, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

/// Writes an integer, in eight bytes only if a float would not be exact. Node.js reads such an
/// integer as a BigInt, on which ordinary arithmetic throws.
pub(super) fn write_integer(out: &mut Vec<u8>, number: i128) {
    let (major, big_tag, magnitude) = match number {
        0.. => (UNSIGNED, BIG_UNSIGNED, number),
        _ => (NEGATIVE, BIG_NEGATIVE, !number),
    };
    if magnitude > u32::MAX.into() && (-SAFE_INTEGER..=SAFE_INTEGER).contains(&number) {
        write_float(out, number as f64);
    } else if let Ok(magnitude) = u64::try_from(magnitude) {
        write_head(out, major, magnitude);
    } else {
        write_head(out, TAG, big_tag);
        write_sized(out, BYTES, &magnitude.to_be_bytes());
    }
}

pub(super) fn write_float(out: &mut Vec<u8>, number: f64) {
    out.push(FLOAT_64);
    out.extend(number.to_be_bytes());
}

pub(super) fn write_date(out: &mut Vec<u8>, millis: i64) {
    write_head(out, TAG, EPOCH_SECONDS);
    write_float(out, millis as f64 / 1000.0);
}
