//! Writing values as bytes, each in the form that Erlang itself chooses.

use bytes::BufMut;

use super::{Failure, MAX_ATOM_CHARS, Term, tag};

type Result<T = ()> = std::result::Result<T, Failure>;

pub(super) struct Writer {
    pub(super) out: Vec<u8>,
}

impl Writer {
    pub(super) fn new() -> Self {
        let mut out = Vec::with_capacity(128);
        out.push(tag::MAGIC);
        Self { out }
    }

    pub(super) fn term(&mut self, term: &Term) -> Result {
        match term {
            Term::Integer(n) => self.integer(*n < 0, n.unsigned_abs()),
            Term::BigInteger { negative, digits } => self.big(*negative, digits),
            Term::Float(x) => self.float(*x),
            Term::Atom(name) => self.atom(name),
            Term::Binary(bytes) => self.binary(bytes),
            Term::Tuple(items) => {
                self.tuple(items.len())?;
                items.iter().try_for_each(|item| self.term(item))
            }
            Term::List(items) => {
                let start = self.open(tag::LIST);
                items.iter().try_for_each(|item| self.term(item))?;
                self.close_list(start, items.len())
            }
            Term::ImproperList(items, tail) => {
                let start = self.open(tag::LIST);
                (items.iter().chain([&**tail])).try_for_each(|item| self.term(item))?;
                self.close(start, items.len())
            }
            Term::Map(pairs) => {
                let start = self.open(tag::MAP);
                (pairs.iter().flat_map(|(k, v)| [k, v])).try_for_each(|item| self.term(item))?;
                self.close(start, pairs.len())
            }
        }
    }

    pub(super) fn integer(&mut self, negative: bool, magnitude: u128) -> Result {
        let signed = i64::try_from(magnitude).map(|n| if negative { -n } else { n });
        match signed.and_then(i32::try_from) {
            Ok(byte @ 0..=255) => self.out.extend([tag::BYTE, byte as u8]),
            Ok(n) => {
                self.out.push(tag::INTEGER);
                self.out.put_i32(n);
            }
            Err(_) => {
                let len = 16 - magnitude.leading_zeros() as usize / 8;
                self.big(negative, &magnitude.to_le_bytes()[..len])?;
            }
        }
        Ok(())
    }

    pub(super) fn float(&mut self, number: f64) -> Result {
        if !number.is_finite() {
            return Err(Failure::new(format!("Erlang has no float {number}")));
        }
        self.out.push(tag::FLOAT);
        self.out.put_f64(number);
        Ok(())
    }

    pub(super) fn atom(&mut self, name: &str) -> Result {
        let characters = name.chars().count();
        if characters > MAX_ATOM_CHARS {
            return Err(Failure::new(format!(
                "an atom has {characters} characters, and {MAX_ATOM_CHARS} fit"
            )));
        }
        if name.chars().all(|c| c <= '\u{ff}') {
            self.out.extend([tag::LATIN1_ATOM, 0, characters as u8]);
            self.out.extend(name.chars().map(|c| c as u8));
            return Ok(());
        }
        match (name.len() as u16).to_be_bytes() {
            [0, len] => self.out.extend([tag::SMALL_ATOM, len]),
            [high, low] => self.out.extend([tag::ATOM, high, low]),
        }
        self.out.put_slice(name.as_bytes());
        Ok(())
    }

    pub(super) fn binary(&mut self, bytes: &[u8]) -> Result {
        let start = self.open(tag::BINARY);
        self.out.put_slice(bytes);
        self.close(start, bytes.len())
    }

    /// The head of a tuple, which its items must follow.
    pub(super) fn tuple(&mut self, arity: usize) -> Result {
        self.head(tag::SMALL_TUPLE, tag::LARGE_TUPLE, arity)
    }

    /// Begins a term whose four-byte count is not known yet, and returns its position.
    pub(super) fn open(&mut self, tag: u8) -> usize {
        self.out.extend([tag, 0, 0, 0, 0]);
        self.out.len() - 5
    }

    pub(super) fn close(&mut self, start: usize, count: usize) -> Result {
        let count = u32::try_from(count).map_err(|_| Failure::new("a length is over 32 bits"))?;
        self.out[start + 1..start + 5].copy_from_slice(&count.to_be_bytes());
        Ok(())
    }

    /// Ends a proper list. The empty one, and one of bytes, have shorter forms.
    pub(super) fn close_list(&mut self, start: usize, count: usize) -> Result {
        let (items, odd) = self.out[start + 5..].as_chunks::<2>();
        let all_bytes = odd.is_empty() && items.iter().all(|[tag, _]| *tag == tag::BYTE);
        match u16::try_from(count) {
            Ok(0) => self.out.truncate(start),
            Ok(count) if all_bytes => {
                let bytes: Vec<u8> = items.iter().map(|[_, byte]| *byte).collect();
                self.out.truncate(start);
                self.out.push(tag::BYTE_LIST);
                self.out.put_u16(count);
                self.out.put_slice(&bytes);
                return Ok(());
            }
            _ => self.close(start, count)?,
        }
        self.out.push(tag::NIL);
        Ok(())
    }

    fn big(&mut self, negative: bool, digits: &[u8]) -> Result {
        self.head(tag::SMALL_BIG, tag::LARGE_BIG, digits.len())?;
        self.out.push(negative.into());
        self.out.put_slice(digits);
        Ok(())
    }

    /// Writes the tag `small` and a one-byte count, or else `large` and a four-byte count.
    fn head(&mut self, small: u8, large: u8, count: usize) -> Result {
        let Ok(byte) = u8::try_from(count) else {
            let start = self.open(large);
            return self.close(start, count);
        };
        self.out.extend([small, byte]);
        Ok(())
    }
}
