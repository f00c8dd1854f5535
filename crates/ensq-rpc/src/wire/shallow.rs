//! A bound on nesting for decoders that lack one.
//!
//! bincode counts no depth and rmp-serde none in enums, so bytes from the network could overflow
//! the stack under a recursive type. But every level reads something, and this input fails once it
//! is read from too far down the stack.

use std::io::{self, Read};

use mesh_core::{Error, Limits, Result};

/// The stack that one level of nesting may take, without optimisation.
const STACK_PER_LEVEL: usize = 8192;

pub(super) struct Shallow<'a> {
    bytes: &'a [u8],
    base: usize,
    most: usize,
}

impl<'a> Shallow<'a> {
    /// Runs `decode`, which must read all of `bytes`.
    pub(super) fn decode<T, E: std::fmt::Display>(
        bytes: &'a [u8],
        limits: &Limits,
        decode: impl FnOnce(&mut Self) -> Result<T, E>,
    ) -> Result<T> {
        let mut input = Self {
            bytes,
            base: stack_position(),
            most: limits.nesting.max(32).saturating_mul(STACK_PER_LEVEL),
        };
        let value = decode(&mut input).map_err(Error::malformed)?;
        match input.bytes.len() {
            0 => Ok(value),
            more => Err(Error::malformed(format_args!("{more} bytes follow it"))),
        }
    }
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
