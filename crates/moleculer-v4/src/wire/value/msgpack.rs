//! MessagePack, with the extensions of `msgpack5` and `notepack.io`.

use super::{CodecError, CodecResult, Members, Reader, Token, date};

pub(super) const NULL: u8 = 0xC0;
pub(super) const FALSE: u8 = 0xC2;
/// How `notepack.io` 2 writes undefined. `msgpack5` refuses it, so it is only ever read.
pub(super) const OLD_UNDEFINED: &[u8] = &[0xD4, 0, 0];

const TIMESTAMP: u8 = 0xFF;
const OLD_NOTEPACK: u8 = 0;
const NANOS_PER_MILLI: u64 = 1_000_000;

pub(super) fn token<'a>(reader: &mut Reader<'a>) -> CodecResult<Token<'a>> {
    let head = reader.unsigned(1)? as u8;
    // Consecutive markers take a number of 1, 2, 4 or 8 bytes. `from` is the marker for 1 byte.
    let mut sized = |from: u8| reader.unsigned(1 << (head - from));
    Ok(match head {
        0x00..=0x7F | 0xE0..=0xFF => Token::Integer(head.cast_signed().into()),
        0x80..=0x8F => Token::Object(Members::Counted((head & 0x0F).into())),
        0x90..=0x9F => Token::Array(Members::Counted((head & 0x0F).into())),
        0xA0..=0xBF => Token::String(reader.string((head & 0x1F).into())?),
        NULL => Token::Null,
        0xC1 => return Err(reader.error("0xC1 is not MessagePack")),
        FALSE | 0xC3 => Token::Bool(head != FALSE),
        0xC4..=0xC6 => {
            let len = sized(0xC4)?;
            Token::Buffer(reader.take(len)?.into())
        }
        0xC7..=0xC9 => {
            let len = sized(0xC7)?;
            extension(reader, len)?
        }
        0xCA => Token::Float(f32::from_bits(sized(0xC8)? as u32).into()),
        0xCB => Token::Float(f64::from_bits(sized(0xC8)?)),
        0xCC..=0xCF => Token::Integer(sized(0xCC)?.into()),
        0xD0..=0xD3 => {
            let unused_bits = 64 - (8 << (head - 0xD0));
            let signed = (sized(0xD0)? << unused_bits).cast_signed() >> unused_bits;
            Token::Integer(signed.into())
        }
        0xD4..=0xD8 => extension(reader, 1 << (head - 0xD4))?,
        0xD9..=0xDB => {
            let len = sized(0xD9)?;
            Token::String(reader.string(len)?)
        }
        0xDC | 0xDD => Token::Array(Members::Counted(sized(0xDB)?)),
        0xDE | 0xDF => Token::Object(Members::Counted(sized(0xDD)?)),
    })
}

fn extension<'a>(reader: &mut Reader<'a>, len: u64) -> CodecResult<Token<'a>> {
    let (seconds, nanos) = match (reader.unsigned(1)? as u8, len) {
        (TIMESTAMP, 4) => (reader.unsigned(4)?, 0),
        (TIMESTAMP, 8) => {
            let packed = reader.unsigned(8)?;
            (packed & ((1 << 34) - 1), packed >> 34)
        }
        (TIMESTAMP, 12) => {
            let nanos = reader.unsigned(4)?;
            (reader.unsigned(8)?, nanos)
        }
        (OLD_NOTEPACK, 1) => return reader.take(1).map(|_| Token::Undefined),
        (OLD_NOTEPACK, 8) => return Ok(date::token(reader.unsigned(8)?.cast_signed() as f64)),
        // An application's own extension: its bytes are all that can be offered.
        _ => return Ok(Token::Buffer(reader.take(len)?.into())),
    };
    let millis = seconds.cast_signed() as f64 * 1000.0 + (nanos / NANOS_PER_MILLI) as f64;
    Ok(date::token(millis))
}

pub(super) fn write_integer(out: &mut Vec<u8>, number: i128) -> CodecResult<()> {
    let _infallible = match (u64::try_from(number), i64::try_from(number)) {
        (Ok(unsigned), _) => rmp::encode::write_uint(out, unsigned),
        (_, Ok(signed)) => rmp::encode::write_sint(out, signed),
        _ => return Err(CodecError::new(format_args!("{number} takes over 64 bits"))),
    };
    Ok(())
}

pub(super) fn write_float(out: &mut Vec<u8>, number: f64) {
    let _infallible = rmp::encode::write_f64(out, number);
}

// A length over 32 bits wraps here, and the packet is then refused for its size.
pub(super) fn write_string(out: &mut Vec<u8>, text: &[u8]) {
    let _infallible = rmp::encode::write_str_len(out, text.len() as u32);
    out.extend_from_slice(text);
}

pub(super) fn write_buffer(out: &mut Vec<u8>, bytes: &[u8]) {
    let _infallible = rmp::encode::write_bin(out, bytes);
}

pub(super) fn write_container(out: &mut Vec<u8>, object: bool, count: usize) {
    let _infallible = if object {
        rmp::encode::write_map_len(out, count as u32)
    } else {
        rmp::encode::write_array_len(out, count as u32)
    };
}

pub(super) fn write_date(out: &mut Vec<u8>, millis: i64) {
    let seconds = millis.div_euclid(1000);
    let nanos = millis.rem_euclid(1000).cast_unsigned() * NANOS_PER_MILLI;
    if (0..1 << 34).contains(&seconds) {
        out.extend([0xD7, TIMESTAMP]);
        out.extend((nanos << 34 | seconds.cast_unsigned()).to_be_bytes());
    } else {
        out.extend([0xC7, 12, TIMESTAMP]);
        out.extend((nanos as u32).to_be_bytes());
        out.extend(seconds.to_be_bytes());
    }
}
