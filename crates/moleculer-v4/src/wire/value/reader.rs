//! Reading tokens from any of the four formats.

use std::borrow::Cow;

use bytes::Bytes;
use mesh_core::kit::json_len;

use super::{CodecError, CodecResult, Format, MAX_NESTING, Payload, cbor, json, jsonext, msgpack};

/// A scalar, or the start of a container.
#[derive(Debug)]
pub(in crate::wire) enum Token<'a> {
    Undefined,
    Null,
    Bool(bool),
    Integer(i128),
    Float(f64),
    String(Cow<'a, str>),
    Buffer(Cow<'a, [u8]>),
    /// The time in Unix milliseconds.
    Date(i64),
    Array(Members),
    Object(Members),
    /// JSONExt's own: a BigInt's decimal digits.
    BigInt(String),
    /// JSONExt's own: `flags|pattern`.
    RegExp(String),
    /// JSONExt's own: the JSONExt text of an object.
    Map(String),
    /// JSONExt's own: the JSONExt text of an array.
    Set(String),
}

/// How much of a container is still to be read.
#[derive(Clone, Copy, Debug)]
pub(in crate::wire) enum Members {
    Counted(u64),
    /// It runs up to the byte `end`.
    Delimited {
        end: u8,
        started: bool,
    },
}

/// A cursor over one encoded value. It never allocates for a length that it has only been told.
#[derive(Clone)]
pub(in crate::wire) struct Reader<'a> {
    pub(super) format: Format,
    pub(super) bytes: &'a [u8],
    /// The same bytes as a string, if the format is text.
    pub(super) text: &'a str,
    pub(super) at: usize,
    /// Whether a type that wants a number, a boolean or a list gets one from a URL's strings.
    pub(super) lenient: bool,
    depth: usize,
    nesting: usize,
}

impl Token<'_> {
    pub(in crate::wire) fn is_nullish(&self) -> bool {
        matches!(self, Self::Undefined | Self::Null)
    }

    pub(in crate::wire) fn is_truthy(&self) -> bool {
        match self {
            Self::Undefined | Self::Null | Self::Bool(false) | Self::Integer(0) => false,
            Self::Float(number) => *number != 0.0 && !number.is_nan(),
            Self::String(text) => !text.is_empty(),
            Self::BigInt(digits) => digits != "0",
            _ => true,
        }
    }

    pub(in crate::wire) fn unexpected(&self, wanted: &str) -> CodecError {
        let found = match self {
            Self::Undefined => "undefined",
            Self::Null => "null",
            Self::Bool(_) => "a boolean",
            Self::Integer(_) | Self::Float(_) => "a number",
            Self::BigInt(_) => "a BigInt",
            Self::String(_) | Self::RegExp(_) => "a string",
            Self::Buffer(_) => "a Buffer",
            Self::Date(_) => "a Date",
            Self::Array(_) | Self::Set(_) => "an array",
            Self::Object(_) | Self::Map(_) => "an object",
        };
        CodecError::new(format_args!("expected {wanted}, found {found}"))
    }
}

impl<'a> Reader<'a> {
    #[inline]
    pub(in crate::wire) fn new(
        format: Format,
        bytes: &'a [u8],
        nesting: usize,
    ) -> CodecResult<Self> {
        let text = if format.is_text() { json::utf8(bytes)? } else { "" };
        let reader = Self::of_text(format, text, nesting);
        Ok(Self { bytes, ..reader })
    }

    /// Creates a reader of a text format, for bytes that are known to be UTF-8.
    #[inline]
    fn of_text(format: Format, text: &'a str, nesting: usize) -> Self {
        Self {
            format,
            bytes: text.as_bytes(),
            text,
            at: 0,
            lenient: false,
            depth: 0,
            nesting: nesting.min(MAX_NESTING),
        }
    }

    /// Creates a reader of the text in a [`Token::Map`] or [`Token::Set`], at this reader's depth.
    pub(super) fn inner<'b>(&self, text: &'b str) -> Reader<'b> {
        Reader { depth: self.depth, ..Reader::of_text(self.format, text, self.nesting) }
    }

    #[inline]
    pub(in crate::wire) fn token(&mut self) -> CodecResult<Token<'a>> {
        match self.format {
            Format::Json => json::token(self),
            Format::JsonExt => json::token(self).and_then(jsonext::revive),
            Format::MsgPack => msgpack::token(self),
            Format::Cbor => cbor::token(self),
        }
    }

    /// Returns whether another element follows. After the last one it keeps returning false.
    #[inline]
    pub(in crate::wire) fn more(&mut self, members: &mut Members) -> CodecResult<bool> {
        let more = match members {
            Members::Counted(0) => false,
            Members::Counted(left) => {
                *left -= 1;
                true
            }
            Members::Delimited { end, started } if self.format.is_text() => {
                json::more(self, *end, std::mem::replace(started, true))?
            }
            Members::Delimited { end, .. } => !self.eat(*end),
        };
        if !more {
            *members = Members::Counted(0);
        }
        Ok(more)
    }

    /// Reads the name of an object's next member, whose value must be read next.
    #[inline(always)]
    pub(in crate::wire) fn key(
        &mut self,
        members: &mut Members,
    ) -> CodecResult<Option<Cow<'a, str>>> {
        if !self.more(members)? {
            return Ok(None);
        }
        if self.format.is_text() {
            return json::key(self).map(Some);
        }
        match self.token()? {
            Token::String(name) => Ok(Some(name)),
            Token::Integer(number) => Ok(Some(number.to_string().into())),
            Token::Float(number) => Ok(Some(number.to_string().into())),
            Token::Bool(flag) => Ok(Some(flag.to_string().into())),
            other => Err(other.unexpected("a member's name")),
        }
    }

    /// Returns whether [`eat_key`](Self::eat_key) could match at the cursor.
    #[inline(always)]
    pub(in crate::wire) fn is_before_json_key(&self) -> bool {
        self.format.is_text() && matches!(self.peek(), Some(b',' | b'"'))
    }

    /// Skips `key`, which is `,"name":`, if it is next. The first member has no comma. This is a
    /// fast path of [`key`](Self::key) for JSON without spaces.
    #[inline(always)]
    pub(in crate::wire) fn eat_key(&mut self, members: &mut Members, key: &[u8]) -> bool {
        match members {
            Members::Delimited { started: true, .. } => self.eat_all(key),
            Members::Delimited { started, .. } => {
                *started = self.eat_all(&key[1..]);
                *started
            }
            Members::Counted(_) => false,
        }
    }

    /// Reads the start of a JSON object. This is a fast path of [`token`](Self::token).
    #[inline(always)]
    pub(super) fn plain_object(&mut self) -> Option<Members> {
        let members = Members::Delimited { end: b'}', started: false };
        (self.format == Format::Json && self.eat(b'{')).then_some(members)
    }

    /// Reads a JSON string without escapes. This is a fast path of [`token`](Self::token).
    #[inline(always)]
    pub(in crate::wire) fn plain_string(&mut self) -> Option<&'a str> {
        (self.format == Format::Json).then(|| json::plain_string(self))?
    }

    /// Reads a small integer before a comma. This is a fast path of [`token`](Self::token).
    #[inline]
    pub(in crate::wire) fn small_integer(&mut self) -> Option<u32> {
        let rest = self.text.as_bytes().get(self.at..)?;
        let mut number = 0;
        for (length, byte) in rest.iter().take(9).enumerate() {
            match byte {
                b'0'..=b'9' if length == 0 || number > 0 => {
                    number = number * 10 + u32::from(byte - b'0');
                }
                b',' if length > 0 => {
                    self.at += length;
                    return Some(number);
                }
                _ => break,
            }
        }
        None
    }

    /// Skips a JSON word such as `null`. This is a fast path of [`token`](Self::token).
    #[inline(always)]
    pub(in crate::wire) fn eat_word(&mut self, word: &str) -> bool {
        self.format.is_text() && self.eat_all(word.as_bytes())
    }

    /// Runs `read` one level further down.
    #[inline]
    pub(super) fn nested<T>(
        &mut self,
        read: impl FnOnce(&mut Self) -> CodecResult<T>,
    ) -> CodecResult<T> {
        if self.depth == self.nesting {
            return Err(self.too_deep());
        }
        self.depth += 1;
        let outcome = read(self);
        self.depth -= 1;
        outcome
    }

    /// Checks the next value and skips it.
    pub(in crate::wire) fn skip(&mut self) -> CodecResult<()> {
        if self.format == Format::Json && json::skip_scalar(self)? {
            return Ok(());
        }
        let token = self.token()?;
        self.skip_rest(token)
    }

    /// Checks and skips the rest of the value that `token` began.
    pub(in crate::wire) fn skip_rest(&mut self, token: Token<'_>) -> CodecResult<()> {
        match token {
            Token::Array(mut elements) => self.nested(|reader| {
                while reader.more(&mut elements)? {
                    reader.skip()?;
                }
                Ok(())
            }),
            Token::Object(mut members) => self.nested(|reader| {
                while reader.key(&mut members)?.is_some() {
                    reader.skip()?;
                }
                Ok(())
            }),
            Token::Map(text) | Token::Set(text) => {
                let mut inner = self.inner(&text);
                inner.skip()?;
                inner.end()
            }
            _ => Ok(()),
        }
    }

    /// Skips a value of any depth without checking it. It counts levels instead of recursing.
    pub(in crate::wire) fn skip_unchecked(&mut self) -> CodecResult<()> {
        if self.format.is_text() {
            return json::skip_unchecked(self);
        }
        let mut left: u64 = 1;
        while left > 0 {
            let inside = match self.token()? {
                Token::Array(Members::Counted(count)) => count,
                Token::Object(Members::Counted(count)) => count.saturating_mul(2),
                Token::Array(_) | Token::Object(_) => return Err(self.too_deep()),
                _ => 0,
            };
            left = (left - 1).saturating_add(inside);
        }
        Ok(())
    }

    /// Checks the next value and returns its bytes.
    pub(super) fn raw(&mut self) -> CodecResult<&'a [u8]> {
        if self.format.is_text() {
            json::skip_space(self);
        }
        let (start, levels) = (self.at, self.nesting - self.depth);
        // The quick check gives no reason for a refusal, and leaves very deep values to `skip`.
        match (self.format == Format::Json).then(|| json_len(&self.bytes[start..], levels)) {
            Some(Some(length)) => self.at += length,
            _ => self.skip()?,
        }
        Ok(&self.bytes[start..self.at])
    }

    /// Checks the next value and returns it as a slice of `frame`, which is being read.
    #[inline(always)]
    pub(in crate::wire) fn payload(&mut self, frame: &Bytes) -> CodecResult<Payload> {
        if self.format == Format::Json && self.depth < self.nesting && self.eat_word("{}") {
            return Ok(Payload::EMPTY_OBJECT);
        }
        self.any_payload(frame)
    }

    fn any_payload(&mut self, frame: &Bytes) -> CodecResult<Payload> {
        let raw = self.raw()?;
        Ok(Payload::encoded(self.format, raw, || frame.slice_ref(raw)))
    }

    pub(super) fn is_at_top(&self) -> bool {
        self.depth == 0
    }

    /// Skips undefined if it is next.
    #[inline]
    pub(super) fn eat_undefined(&mut self) -> bool {
        match self.format {
            Format::Json | Format::JsonExt => false,
            Format::MsgPack => self.eat_all(msgpack::OLD_UNDEFINED),
            Format::Cbor => self.eat(cbor::UNDEFINED),
        }
    }

    /// Skips null or undefined if one is next.
    #[inline]
    pub(super) fn eat_nullish(&mut self) -> bool {
        if self.format == Format::Json {
            json::skip_space(self);
            return self.eat_all(b"null");
        }
        // An invalid Date reads as null too, so the first byte does not tell.
        let start = self.at;
        let nullish = self.token().is_ok_and(|token| token.is_nullish());
        if !nullish {
            self.at = start;
        }
        nullish
    }

    /// Refuses anything after the value.
    pub(in crate::wire) fn end(&mut self) -> CodecResult<()> {
        if self.format.is_text() {
            json::skip_space(self);
        }
        if self.at == self.bytes.len() {
            Ok(())
        } else {
            Err(self.error("more data follows the value"))
        }
    }

    #[inline]
    pub(super) fn peek(&self) -> Option<u8> {
        self.bytes.get(self.at).copied()
    }

    /// Skips `byte` if it is next.
    #[inline]
    pub(super) fn eat(&mut self, byte: u8) -> bool {
        let found = self.peek() == Some(byte);
        self.at += usize::from(found);
        found
    }

    #[inline(always)]
    pub(super) fn eat_all(&mut self, bytes: &[u8]) -> bool {
        let found = self.bytes[self.at..].starts_with(bytes);
        self.at += if found { bytes.len() } else { 0 };
        found
    }

    #[inline]
    pub(super) fn take(&mut self, len: u64) -> CodecResult<&'a [u8]> {
        let rest = &self.bytes[self.at..];
        let taken = usize::try_from(len).ok().and_then(|len| rest.get(..len));
        let taken = taken.ok_or_else(CodecError::truncated)?;
        self.at += taken.len();
        Ok(taken)
    }

    /// Reads a big-endian number of up to eight bytes.
    #[inline]
    pub(super) fn unsigned(&mut self, width: u8) -> CodecResult<u64> {
        let bytes = self.take(width.into())?.iter();
        Ok(bytes.fold(0, |number, byte| number << 8 | u64::from(*byte)))
    }

    /// Reads `len` bytes as text. Like Node.js, it replaces what is not UTF-8.
    #[inline]
    pub(super) fn string(&mut self, len: u64) -> CodecResult<Cow<'a, str>> {
        let bytes = self.take(len)?;
        Ok(str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::Borrowed))
    }

    /// Creates an error that names the cursor's position.
    #[cold]
    pub(super) fn error(&self, why: impl std::fmt::Display) -> CodecError {
        if self.format.is_text() {
            json::error_at(self.text, self.at, why)
        } else {
            CodecError::new(format_args!("byte {}: {why}", self.at))
        }
    }

    #[cold]
    fn too_deep(&self) -> CodecError {
        let limit = self.nesting;
        self.error(format_args!("values nest deeper than the limit of {limit} (nesting)"))
    }
}
