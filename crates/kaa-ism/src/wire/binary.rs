//! Avro's binary encoding. Every length and count is checked against the input before use.
//!
//! It is written here because `apache-avro` bounds its allocations only by one limit for the whole
//! process.

use bytes::Bytes;
use mesh_core::{Error, Result};

use super::{Layout, stamp::Stamp};

/// A position in an Avro datum. Internal: for the code that [`records!`](crate::records) generates.
pub struct Reader<'a> {
    pub(super) rest: &'a [u8],
    pub(super) layout: Layout,
    /// The buffer that `rest` lies in, if `bytes` fields can share it.
    owner: Option<&'a Bytes>,
    /// How many more items all arrays and maps together may claim. An item of a byte or more
    /// cannot exhaust it, and an item of no bytes cannot be repeated without bound.
    items_left: usize,
}

/// An Avro datum being written. Internal, like [`Reader`].
pub struct Writer<'a> {
    pub(super) out: Vec<u8>,
    pub(super) layout: Layout,
    /// The values for the common fields. The outermost record takes them.
    pub(super) stamp: Option<&'a Stamp<'a>>,
}

impl<'a> Reader<'a> {
    #[inline]
    pub(super) fn new(bytes: &'a [u8], layout: Layout) -> Self {
        Self { rest: bytes, layout, owner: None, items_left: bytes.len() }
    }

    pub(super) fn sharing(bytes: &'a Bytes, layout: Layout) -> Self {
        Self { owner: Some(bytes), ..Self::new(bytes, layout) }
    }

    #[inline(always)]
    pub(super) fn long(&mut self) -> Result<i64> {
        let [byte @ ..0x80, rest @ ..] = self.rest else {
            return self.wide_long();
        };
        self.rest = rest;
        Ok(i64::from(byte >> 1) ^ -i64::from(byte & 1))
    }

    fn wide_long(&mut self) -> Result<i64> {
        let mut zigzag = 0u64;
        for (place, &byte) in self.rest.iter().enumerate() {
            if place == 9 && byte > 1 {
                return Err(Error::malformed("a number is wider than 64 bits"));
            }
            zigzag |= u64::from(byte & 0x7F) << (7 * place);
            if byte < 0x80 {
                self.rest = &self.rest[place + 1..];
                return Ok((zigzag >> 1).cast_signed() ^ -(zigzag & 1).cast_signed());
            }
        }
        Err(truncated())
    }

    pub(super) fn int(&mut self) -> Result<i32> {
        i32::try_from(self.long()?).map_err(|_| Error::malformed("an int is wider than 32 bits"))
    }

    pub(super) fn boolean(&mut self) -> Result<bool> {
        match self.fixed()? {
            [byte @ (0 | 1)] => Ok(byte == 1),
            _ => Err(Error::malformed("a boolean is neither 0 nor 1")),
        }
    }

    pub(super) fn fixed<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (first, rest) = self.rest.split_first_chunk().ok_or_else(truncated)?;
        self.rest = rest;
        Ok(*first)
    }

    #[inline]
    pub(super) fn slice(&mut self) -> Result<&'a [u8]> {
        let length = self.length()?;
        let (slice, rest) = self.rest.split_at(length);
        self.rest = rest;
        Ok(slice)
    }

    pub(super) fn bytes(&mut self) -> Result<Bytes> {
        let slice = self.slice()?;
        Ok(match self.owner {
            Some(owner) => owner.slice_ref(slice),
            None => Bytes::copy_from_slice(slice),
        })
    }

    pub(super) fn str(&mut self) -> Result<&'a str> {
        simdutf8::basic::from_utf8(self.slice()?)
            .map_err(|_| Error::malformed("a string is not UTF-8"))
    }

    /// The index of a union that has `arms` arms.
    #[inline]
    pub(super) fn arm(&mut self, arms: usize) -> Result<usize> {
        let index = self.long()?;
        let known = usize::try_from(index).ok().filter(|index| *index < arms);
        known.ok_or_else(|| Error::malformed(format_args!("a union of {arms} has no arm {index}")))
    }

    /// Whether a nullable value follows.
    pub(super) fn present(&mut self, null_last: bool) -> Result<bool> {
        Ok((self.arm(2)? == 0) == null_last)
    }

    /// Calls `item` for each item of an array or map.
    pub(super) fn items(&mut self, item: &mut dyn FnMut(&mut Self) -> Result<()>) -> Result<()> {
        loop {
            let count = match self.long()? {
                0 => return Ok(()),
                count @ 1.. => count.unsigned_abs(),
                // A negative count is followed by the block's size in bytes.
                count => self.length().map(|_| count.unsigned_abs())?,
            };
            let left = usize::try_from(count).ok().and_then(|n| self.items_left.checked_sub(n));
            self.items_left = left.ok_or_else(|| {
                Error::malformed(format_args!("a count of {count} is more than the payload holds"))
            })?;
            (0..count).try_for_each(|_| item(self))?;
        }
    }

    #[inline]
    fn length(&mut self) -> Result<usize> {
        let (length, left) = (self.long()?, self.rest.len());
        let fitting = usize::try_from(length).ok().filter(|length| *length <= left);
        fitting.ok_or_else(|| {
            Error::malformed(format_args!("a length of {length} with {left} bytes left"))
        })
    }
}

impl<'a> Writer<'a> {
    pub(crate) fn new(layout: Layout, stamp: Option<&'a Stamp<'a>>) -> Self {
        Self { out: Vec::with_capacity(256), layout, stamp }
    }

    pub(crate) fn finish(self) -> Bytes {
        self.out.into()
    }

    pub(super) fn long(&mut self, value: i64) {
        let mut zigzag = ((value << 1) ^ (value >> 63)).cast_unsigned();
        while zigzag >= 0x80 {
            self.out.push(zigzag as u8 | 0x80);
            zigzag >>= 7;
        }
        self.out.push(zigzag as u8);
    }

    pub(super) fn count(&mut self, count: usize) {
        self.long(count as i64);
    }

    pub(super) fn raw(&mut self, bytes: &[u8]) {
        // Reserve room for the small fields that follow, so that they do not cause a large one to
        // be copied.
        if self.out.capacity() - self.out.len() < bytes.len() {
            self.out.reserve(bytes.len() + 128);
        }
        self.out.extend_from_slice(bytes);
    }

    pub(super) fn slice(&mut self, bytes: &[u8]) {
        self.count(bytes.len());
        self.raw(bytes);
    }

    /// Says whether a nullable value follows.
    pub(super) fn present(&mut self, present: bool, null_last: bool) {
        self.long((present != null_last).into());
    }

    /// Writes an array or map as one block of `count` items.
    pub(super) fn block(&mut self, count: usize, items: impl FnOnce(&mut Self)) {
        if count > 0 {
            self.count(count);
            items(self);
        }
        self.count(0);
    }
}

// Leaves out the bytes, which may hold a password.
impl std::fmt::Debug for Reader<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Reader({} bytes left)", self.rest.len())
    }
}

impl std::fmt::Debug for Writer<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Writer({} bytes)", self.out.len())
    }
}

fn truncated() -> Error {
    Error::malformed("the payload ends early")
}
