//! Any type under the binary encoding, between two Rust peers.

use std::io::{self, Read};

use bincode::Options;
use bytes::Bytes;
use mesh_core::{Error, Limits, Result};
use serde::{Serialize, de::DeserializeOwned};

/// The stack that one level of nesting may take.
const STACK_PER_LEVEL: usize = 4096;

pub(super) fn encode<T: Serialize + ?Sized>(value: &T) -> Result<Bytes> {
    (bincode::serialize(value).map(Bytes::from)).map_err(Error::invalid)
}

pub(super) fn decode<T: DeserializeOwned>(bytes: &[u8], limits: &Limits) -> Result<T> {
    let mut input = Shallow {
        bytes,
        base: stack_position(),
        most: limits.nesting.max(32).saturating_mul(STACK_PER_LEVEL),
    };
    let options = bincode::options().with_fixint_encoding();
    let value = (options.with_limit(bytes.len() as u64))
        .deserialize_from(&mut input)
        .map_err(Error::malformed)?;
    match input.bytes.len() {
        0 => Ok(value),
        more => Err(Error::malformed(format_args!("{more} bytes follow it"))),
    }
}

/// bincode has no limit on depth, so bytes could overflow the stack of a recursive type. Every
/// level reads something, and this input fails once it is read from too far down the stack.
struct Shallow<'a> {
    bytes: &'a [u8],
    base: usize,
    most: usize,
}

impl Read for Shallow<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if stack_position().abs_diff(self.base) > self.most {
            return Err(io::Error::other("values nest too deeply (nesting)"));
        }
        self.bytes.read(buffer)
    }
}

fn stack_position() -> usize {
    let local = 0u8;
    std::ptr::from_ref(&local).addr()
}
