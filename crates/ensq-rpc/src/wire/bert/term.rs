//! An Erlang value.

use std::fmt::{self, Write};

use bytes::Bytes;
use mesh_core::{Error, Limits, Result};

use super::{read, write::Writer};

/// An Erlang value. Processes, ports, references and functions are not data, and do not decode.
///
/// It passes through the BERT encoding exactly. In JSON and MessagePack, atoms other than `true`,
/// `false`, `null`, `nil` and `undefined` become strings, tuples become arrays, and a list of
/// `{Key, Value}` with text for keys becomes an object, as Erlang's JSON libraries have it.
///
/// `Display` writes Erlang's notation.
///
/// ```
/// use ensq_rpc::{Limits, Term};
///
/// let term = Term::Tuple(vec![Term::atom("ok"), Term::Integer(8)]);
/// assert_eq!(Term::decode(&term.encode()?, &Limits::default())?, term);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Term {
    /// An integer that fits 128 bits.
    Integer(i128),
    /// An integer that does not fit 128 bits.
    BigInteger {
        /// Its sign.
        negative: bool,
        /// Its magnitude in base 256, least significant digit first.
        digits: Vec<u8>,
    },
    /// A finite number.
    Float(f64),
    /// A constant of up to 255 characters, such as `ok` or `true`.
    Atom(String),
    /// Bytes, which is also how Erlang programs keep UTF-8 text.
    Binary(Bytes),
    /// A tuple, `{a, b}`.
    Tuple(Vec<Term>),
    /// A list, `[a, b]`. Erlang's `"abc"` is the list `[97, 98, 99]`.
    List(Vec<Term>),
    /// An improper list, `[a, b | c]`: at least one item, and a tail that is not a list.
    ImproperList(Vec<Term>, Box<Term>),
    /// A map, `#{a => b}`, with its pairs in wire order. Erlang refuses one with a key twice.
    Map(Vec<(Term, Term)>),
}

impl Term {
    /// The atom of this name.
    pub fn atom(name: impl Into<String>) -> Self {
        Self::Atom(name.into())
    }

    /// Reads what `term_to_binary` writes, compressed or not. Like `binary_to_term`, it ignores
    /// bytes after the term. Binaries are slices of `bytes`.
    ///
    /// [`nesting`](Limits::nesting) bounds the depth, up to 256. [`message_bytes`](Limits::message_bytes)
    /// bounds the unpacked size, and the count of terms at one for every 32 bytes.
    pub fn decode(bytes: &Bytes, limits: &Limits) -> Result<Self> {
        read::term(bytes, limits)
    }

    /// Writes what `term_to_binary` of OTP 25 writes, which later releases read too. A float that
    /// is not finite and an atom of over 255 characters are `Invalid`.
    pub fn encode(&self) -> Result<Bytes> {
        let mut writer = Writer::new();
        writer.term(self).map_err(Error::invalid)?;
        Ok(writer.out.into())
    }

    /// The text of an atom or of a binary that is UTF-8.
    pub fn as_str(&self) -> Option<&str> {
        match self {
            Self::Atom(name) => Some(name),
            Self::Binary(bytes) => str::from_utf8(bytes).ok(),
            _ => None,
        }
    }

    /// Whether this is one of the atoms for "nothing".
    pub(super) fn is_nothing(&self) -> bool {
        matches!(self, Self::Atom(name) if matches!(name.as_str(), "undefined" | "null" | "nil"))
    }

    /// Whether this stands for an object: `[{Key, Value}, ...]`, or `[{}]` for an empty one.
    pub(super) fn is_property_list(&self) -> bool {
        let is_pair =
            |item: &Self| matches!(item, Self::Tuple(t) if t.len() == 2 && t[0].as_str().is_some());
        match self {
            Self::List(items) => match &items[..] {
                [] => false,
                [Self::Tuple(only)] if only.is_empty() => true,
                items => items.iter().all(is_pair),
            },
            _ => false,
        }
    }

    pub(in crate::wire) fn has_wide_integer(&self) -> bool {
        match self {
            Self::Integer(n) => i64::try_from(*n).is_err() && u64::try_from(*n).is_err(),
            Self::Tuple(items) | Self::List(items) => items.iter().any(Self::has_wide_integer),
            Self::Map(pairs) => {
                (pairs.iter()).any(|(k, v)| k.has_wide_integer() || v.has_wide_integer())
            }
            _ => false,
        }
    }
}

impl fmt::Display for Term {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Integer(n) => write!(f, "{n}"),
            Self::BigInteger { negative, digits } => {
                f.write_str(if *negative { "-16#0" } else { "16#0" })?;
                digits.iter().rev().try_for_each(|d| write!(f, "{d:02X}"))
            }
            // Erlang needs a fraction even before an exponent.
            Self::Float(x) => match format!("{x:?}") {
                text if text.contains('.') => f.write_str(&text),
                text => f.write_str(&text.replace('e', ".0e")),
            },
            Self::Atom(name) => atom(f, name),
            Self::Binary(bytes) if is_printable(bytes) => {
                write!(f, "<<\"{}\">>", String::from_utf8_lossy(bytes))
            }
            Self::Binary(bytes) => enclose(f, "<<", bytes.iter(), ">>"),
            Self::Tuple(items) => enclose(f, "{", items, "}"),
            Self::List(items) => match super::byte_list(items).filter(|b| is_printable(b)) {
                Some(text) => write!(f, "\"{}\"", String::from_utf8_lossy(&text)),
                None => enclose(f, "[", items, "]"),
            },
            Self::ImproperList(items, tail) => {
                enclose(f, "[", items, "|")?;
                write!(f, "{tail}]")
            }
            Self::Map(pairs) => {
                let pairs =
                    (pairs.iter()).map(|(k, v)| fmt::from_fn(move |f| write!(f, "{k} => {v}")));
                enclose(f, "#{", pairs, "}")
            }
        }
    }
}

fn is_printable(bytes: &[u8]) -> bool {
    let plain = |byte: &u8| matches!(byte, b' '..=b'~') && !b"\"\\".contains(byte);
    !bytes.is_empty() && bytes.iter().all(plain)
}

fn atom(f: &mut fmt::Formatter<'_>, name: &str) -> fmt::Result {
    const RESERVED: &str = "after and andalso band begin bnot bor bsl bsr bxor case catch cond div \
                            else end fun if let maybe not of or orelse receive rem try when xor";
    if name.starts_with(|c: char| c.is_ascii_lowercase())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
        && !RESERVED.split(' ').any(|word| word == name)
    {
        return f.write_str(name);
    }
    f.write_char('\'')?;
    name.chars().try_for_each(|c| match c {
        '\'' | '\\' => write!(f, "\\{c}"),
        ' '..='~' => f.write_char(c),
        _ => write!(f, "\\x{{{:X}}}", u32::from(c)),
    })?;
    f.write_char('\'')
}

fn enclose(
    f: &mut fmt::Formatter<'_>,
    open: &str,
    items: impl IntoIterator<Item: fmt::Display>,
    close: &str,
) -> fmt::Result {
    f.write_str(open)?;
    for (at, item) in items.into_iter().enumerate() {
        write!(f, "{}{item}", if at == 0 { "" } else { "," })?;
    }
    f.write_str(close)
}
