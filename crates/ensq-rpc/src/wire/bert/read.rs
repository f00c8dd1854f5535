//! Reading a term from bytes, within limits on depth, count and unpacked size.
//!
//! The codec is written here because the `eetf` crate allocates whatever length the input claims,
//! so a few bytes from the network can abort the process.

use bytes::Bytes;
use mesh_core::{Error, Limits, Result};

use super::{MAX_ATOM_CHARS, Term, tag, too_deep};
use crate::wire::bounded::nesting;

/// About what a term takes in memory, although it may take only one byte of input.
const BYTES_PER_TERM: usize = 32;
/// No more than this is set aside for items that have yet to be read.
const PREALLOCATED: usize = 256;

pub(super) fn term(bytes: &Bytes, limits: &Limits) -> Result<Term> {
    let unpacked;
    let (whole, rest) = match &bytes[..] {
        [tag::MAGIC, tag::COMPRESSED, packed @ ..] => {
            unpacked = unpack(packed, limits)?;
            (&unpacked, &unpacked[..])
        }
        [tag::MAGIC, rest @ ..] => (bytes, rest),
        _ => return Err(Error::malformed("a term must begin with the byte 131")),
    };
    let mut reader = Reader { whole, rest, limits, terms: 0 };
    reader.term(0)
}

fn unpack(packed: &[u8], limits: &Limits) -> Result<Bytes> {
    let (size, packed) = packed.split_first_chunk().ok_or_else(truncated)?;
    let size = u32::from_be_bytes(*size) as usize;
    limits.check_message(size).map_err(Error::malformed)?;
    miniz_oxide::inflate::decompress_to_vec_zlib_with_limit(packed, size)
        .ok()
        .filter(|unpacked| unpacked.len() == size)
        .map(Bytes::from)
        .ok_or_else(|| Error::malformed(format_args!("it does not unpack to its {size} bytes")))
}

struct Reader<'a> {
    whole: &'a Bytes,
    rest: &'a [u8],
    limits: &'a Limits,
    terms: usize,
}

impl<'a> Reader<'a> {
    fn term(&mut self, depth: usize) -> Result<Term> {
        match self.array::<1>()?[0] {
            tag::SMALL_TUPLE => self.tuple::<1>(depth),
            tag::LARGE_TUPLE => self.tuple::<4>(depth),
            tag::LIST => self.list(depth),
            tag::MAP => self.map(depth),
            tag => self.leaf(tag),
        }
    }

    fn leaf(&mut self, tag: u8) -> Result<Term> {
        match tag {
            tag::BYTE => Ok(Term::Integer(self.array::<1>()?[0].into())),
            tag::INTEGER => Ok(Term::Integer(i32::from_be_bytes(self.array()?).into())),
            tag::SMALL_BIG => self.big::<1>(),
            tag::LARGE_BIG => self.big::<4>(),
            tag::FLOAT => float(Some(f64::from_be_bytes(self.array()?))),
            tag::TEXT_FLOAT => {
                let text = str::from_utf8(self.take(31)?).unwrap_or_default();
                float(text.split('\0').next().and_then(|text| text.parse().ok()))
            }
            tag::SMALL_LATIN1_ATOM => atom(Some(latin1(self.sized::<1>()?))),
            tag::LATIN1_ATOM => atom(Some(latin1(self.sized::<2>()?))),
            tag::SMALL_ATOM => atom(String::from_utf8(self.sized::<1>()?.into()).ok()),
            tag::ATOM => atom(String::from_utf8(self.sized::<2>()?.into()).ok()),
            tag::BINARY => Ok(Term::Binary(self.whole.slice_ref(self.sized::<4>()?))),
            tag::NIL => Ok(Term::List(Vec::new())),
            tag::BYTE_LIST => {
                let bytes = self.sized::<2>()?;
                self.count(bytes.len())?;
                let items = bytes.iter().map(|&byte| Term::Integer(byte.into()));
                Ok(Term::List(items.collect()))
            }
            tag => Err(Error::malformed(format_args!(
                "tag {tag} is not one of a number, atom, binary, tuple, list or map"
            ))),
        }
    }

    fn tuple<const N: usize>(&mut self, depth: usize) -> Result<Term> {
        let (count, mut items) = (self.length::<N>()?, Vec::new());
        self.items(&mut items, count, depth)?;
        Ok(Term::Tuple(items))
    }

    /// Reads a list. A tail that is itself a list continues this one, any number of times.
    fn list(&mut self, depth: usize) -> Result<Term> {
        let mut items = Vec::new();
        loop {
            let count = self.length::<4>()?;
            self.items(&mut items, count, depth)?;
            match self.rest {
                [tag::LIST, rest @ ..] => self.rest = rest,
                _ => break,
            }
        }
        Ok(match self.term(depth + 1)? {
            Term::List(more) => {
                items.extend(more);
                Term::List(items)
            }
            tail if items.is_empty() => tail,
            tail => Term::ImproperList(items, tail.into()),
        })
    }

    fn map(&mut self, depth: usize) -> Result<Term> {
        let (count, mut items) = (self.length::<4>()?, Vec::new());
        self.items(&mut items, count.saturating_mul(2), depth)?;
        let mut items = items.into_iter();
        let pairs = std::iter::from_fn(|| items.next().zip(items.next()));
        Ok(Term::Map(pairs.collect()))
    }

    fn items(&mut self, items: &mut Vec<Term>, count: usize, depth: usize) -> Result<()> {
        if depth >= nesting(self.limits) {
            return Err(too_deep(nesting(self.limits)));
        }
        if count > self.rest.len() {
            return Err(truncated());
        }
        self.count(count)?;
        items.reserve(count.min(PREALLOCATED));
        for _ in 0..count {
            items.push(self.term(depth + 1)?);
        }
        Ok(())
    }

    fn count(&mut self, more: usize) -> Result<()> {
        let max = self.limits.message_bytes / BYTES_PER_TERM;
        self.terms += more;
        if self.terms > max {
            let why = format_args!("it holds over {max} terms (message_bytes / {BYTES_PER_TERM})");
            return Err(Error::malformed(why));
        }
        Ok(())
    }

    fn big<const N: usize>(&mut self) -> Result<Term> {
        let (len, negative) = (self.length::<N>()?, self.array::<1>()? != [0]);
        let digits = self.take(len)?;
        let digits = &digits[..digits.iter().rposition(|&d| d != 0).map_or(0, |at| at + 1)];
        let magnitude = (digits.len() <= 16)
            .then(|| (digits.iter().rev()).fold(0u128, |n, &digit| n << 8 | u128::from(digit)));
        let small = magnitude.and_then(|magnitude| {
            if negative { 0i128.checked_sub_unsigned(magnitude) } else { magnitude.try_into().ok() }
        });
        Ok(small.map(Term::Integer).unwrap_or_else(|| {
            let digits = digits.to_vec();
            Term::BigInteger { negative, digits }
        }))
    }

    /// Reads a length of `N` bytes, and then that many bytes.
    fn sized<const N: usize>(&mut self) -> Result<&'a [u8]> {
        let len = self.length::<N>()?;
        self.take(len)
    }

    fn length<const N: usize>(&mut self) -> Result<usize> {
        let bytes = self.array::<N>()?;
        Ok(bytes.iter().fold(0, |n, &byte| n << 8 | usize::from(byte)))
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let array;
        (array, self.rest) = self.rest.split_first_chunk().ok_or_else(truncated)?;
        Ok(*array)
    }

    fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..len).ok_or_else(truncated)
    }
}

fn latin1(bytes: &[u8]) -> String {
    bytes.iter().copied().map(char::from).collect()
}

fn atom(name: Option<String>) -> Result<Term> {
    name.filter(|name| name.chars().count() <= MAX_ATOM_CHARS)
        .map(Term::Atom)
        .ok_or_else(|| Error::malformed("an atom is not up to 255 characters of text"))
}

fn float(number: Option<f64>) -> Result<Term> {
    (number.filter(|number| number.is_finite()).map(Term::Float))
        .ok_or_else(|| Error::malformed("a float is not a finite number"))
}

fn truncated() -> Error {
    Error::malformed("the term is cut short")
}
