//! What ProtoBuf and Avro share: varints, and values carried as JSON text or typed bytes.

use bytes::Bytes;

use super::Field;
use crate::wire::{
    Payload, Text,
    value::{CodecError, CodecResult},
};

/// The most groups or addresses in one packet. An empty string is one byte on the wire and dozens
/// in memory, so the size of the message is no bound.
const MAX_LIST_LEN: usize = 65_536;

// The values of `paramsType` and `dataType`.
const UNDEFINED: i64 = 0;
const NULL: i64 = 1;
const JSON: i64 = 2;
const BUFFER: i64 = 3;

/// The unread part of a frame.
pub(super) struct Input<'a> {
    frame: &'a Bytes,
    rest: &'a [u8],
    nesting: usize,
}

impl<'a> Input<'a> {
    pub(super) fn new(frame: &'a Bytes, nesting: usize) -> Self {
        let rest = frame;
        Self { frame, rest, nesting }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    pub(super) fn varint(&mut self) -> CodecResult<u64> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = *self.rest.split_off_first().ok_or_else(CodecError::truncated)?;
            value |= u64::from(byte & 0x7F) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(CodecError::new("a varint is longer than 10 bytes"))
    }

    pub(super) fn double(&mut self) -> CodecResult<f64> {
        let (bytes, rest) = self.rest.split_first_chunk().ok_or_else(CodecError::truncated)?;
        self.rest = rest;
        Ok(f64::from_le_bytes(*bytes))
    }

    /// Splits off the next `len` bytes.
    pub(super) fn take(&mut self, len: u64) -> CodecResult<Self> {
        let len = usize::try_from(len).map_err(|_| CodecError::truncated())?;
        let rest = self.rest.split_off(..len).ok_or_else(CodecError::truncated)?;
        Ok(Self { rest, ..*self })
    }

    pub(super) fn into_text(self) -> Text {
        Text::within(self.frame, String::from_utf8_lossy(self.rest))
    }

    /// Reads JSON text. Empty text means undefined.
    pub(super) fn into_json(self, field: &Field) -> CodecResult<Payload> {
        if self.is_empty() {
            return Ok(Payload::UNDEFINED);
        }
        let payload = Payload::checked_json(&self.frame.slice_ref(self.rest), self.nesting)?;
        // Node.js encodes `meta` a second time in each packet of a response stream but the first.
        if field.name == "meta"
            && let Some(text) = payload.to_text()
        {
            return Ok(Payload::checked_json(&text.into(), self.nesting).unwrap_or(payload));
        }
        Ok(payload)
    }

    /// Reads `params` or `data`, given its type.
    pub(super) fn into_typed(self, kind: i64) -> CodecResult<Payload> {
        let bytes = self.frame.slice_ref(self.rest);
        match kind {
            UNDEFINED => Ok(Payload::UNDEFINED),
            NULL => Ok(Payload::NULL),
            JSON => Payload::checked_json(&bytes, self.nesting),
            BUFFER => Ok(Payload::buffer(bytes)),
            _ => Err(CodecError::new(format_args!("{kind} is not a type of data"))),
        }
    }
}

pub(super) fn write_varint(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

/// Returns the bytes and the type of `params` or `data`.
pub(super) fn typed(payload: Option<&Payload>) -> CodecResult<(Option<Bytes>, i64)> {
    Ok(match payload {
        None => (None, UNDEFINED),
        Some(payload) if payload.is_null() => (None, NULL),
        Some(payload) => match payload.native_buffer() {
            Some(bytes) => (Some(bytes), BUFFER),
            None => (Some(payload.json()?), JSON),
        },
    })
}

/// Reads a field that the schemas declare as a 32-bit integer and that cannot be negative.
pub(super) fn count(number: i64) -> CodecResult<u32> {
    u32::try_from(number).map_err(|_| CodecError::new(format_args!("{number} is out of range")))
}

pub(super) fn push_bounded(list: &mut Vec<Text>, text: Text) -> CodecResult<()> {
    if list.len() == MAX_LIST_LEN {
        return Err(CodecError::new(format_args!("a list has more than {MAX_LIST_LEN} names")));
    }
    list.push(text);
    Ok(())
}
