//! Writing values in any of the four formats.

use super::{
    CodecError, CodecResult, Date, Format, MAX_NESTING, Reader, SAFE_INTEGER, Token, buffer, cbor,
    json, jsonext, msgpack, ser::Special, whole,
};

/// Appends values to a buffer.
pub(in crate::wire) struct Writer {
    pub(super) format: Format,
    pub(super) out: Vec<u8>,
    /// What the next scalar from serde really is.
    pub(super) special: Option<Special>,
    /// The extent in `out` of the latest undefined, so that a member that is one can be dropped.
    undefined: Option<(usize, usize)>,
    /// A Buffer that is the whole value, which is kept as it is because ProtoBuf and Avro carry
    /// it so.
    pub(super) sole_buffer: Option<Vec<u8>>,
}

/// An array or object that is being written.
pub(in crate::wire) struct Container {
    object: bool,
    count: usize,
    /// In a binary format, the count that its head states and where that head lies.
    stated: usize,
    head: std::ops::Range<usize>,
}

impl Writer {
    #[inline]
    pub(in crate::wire) fn new(format: Format, out: Vec<u8>) -> Self {
        Self { format, out, special: None, undefined: None, sole_buffer: None }
    }

    #[inline]
    pub(in crate::wire) fn into_bytes(self) -> Vec<u8> {
        self.out
    }

    /// Writes undefined, which only CBOR has. Elsewhere a member is left out and an element is
    /// null.
    pub(super) fn undefined(&mut self) {
        let start = self.out.len();
        match self.format {
            Format::Cbor => self.out.push(cbor::UNDEFINED),
            _ => self.null(),
        }
        self.undefined = Some((start, self.out.len()));
    }

    /// Returns whether the value that was written from `start` on is undefined.
    #[inline]
    pub(super) fn wrote_undefined(&self, start: usize) -> bool {
        self.undefined == Some((start, self.out.len()))
    }

    pub(in crate::wire) fn null(&mut self) {
        match self.format {
            Format::Json | Format::JsonExt => self.out.extend_from_slice(b"null"),
            Format::MsgPack => self.out.push(msgpack::NULL),
            Format::Cbor => self.out.push(cbor::NULL),
        }
    }

    #[inline]
    pub(in crate::wire) fn boolean(&mut self, flag: bool) {
        match self.format {
            Format::Json | Format::JsonExt if flag => self.out.extend_from_slice(b"true"),
            Format::Json | Format::JsonExt => self.out.extend_from_slice(b"false"),
            Format::MsgPack => self.out.push(msgpack::FALSE + u8::from(flag)),
            Format::Cbor => self.out.push(cbor::FALSE + u8::from(flag)),
        }
    }

    pub(in crate::wire) fn integer(&mut self, number: i128) -> CodecResult<()> {
        match self.format {
            Format::JsonExt if !(-SAFE_INTEGER..=SAFE_INTEGER).contains(&number) => {
                self.marked(jsonext::BIG_INT, &number.to_string());
            }
            Format::Json | Format::JsonExt => json::write_integer(&mut self.out, number),
            Format::MsgPack => msgpack::write_integer(&mut self.out, number)?,
            Format::Cbor => cbor::write_integer(&mut self.out, number),
        }
        Ok(())
    }

    /// Writes an integer of the envelope. Node.js does arithmetic on it, so it is never a BigInt.
    pub(in crate::wire) fn plain_integer(&mut self, number: i64) -> CodecResult<()> {
        if !self.format.is_text() {
            return self.integer(number.into());
        }
        json::write_integer(&mut self.out, number.into());
        Ok(())
    }

    pub(in crate::wire) fn float(&mut self, number: f64) -> CodecResult<()> {
        if let Some(integer) = whole(number) {
            return self.integer(integer.into());
        }
        match self.format {
            Format::Json | Format::JsonExt => json::write_float(&mut self.out, number),
            Format::MsgPack => msgpack::write_float(&mut self.out, number),
            Format::Cbor => cbor::write_float(&mut self.out, number),
        }
        Ok(())
    }

    /// Writes a string, given its UTF-8.
    #[inline]
    pub(in crate::wire) fn string(&mut self, text: &[u8]) {
        if self.format == Format::JsonExt && text.starts_with(b"[[") {
            jsonext::write_marked(&mut self.out, jsonext::ESCAPE, text);
        } else {
            self.unmarked(text);
        }
    }

    pub(super) fn buffer(&mut self, bytes: &[u8]) {
        match self.format {
            Format::Json => buffer::write_json(&mut self.out, bytes),
            Format::JsonExt => jsonext::write_buffer(&mut self.out, bytes),
            Format::MsgPack => msgpack::write_buffer(&mut self.out, bytes),
            Format::Cbor => cbor::write_sized(&mut self.out, cbor::BYTES, bytes),
        }
    }

    pub(super) fn date(&mut self, millis: i64) {
        match self.format {
            Format::Json => self.string(Date::from_millis(millis).to_string().as_bytes()),
            Format::JsonExt => self.marked(jsonext::DATE, &millis.to_string()),
            Format::MsgPack => msgpack::write_date(&mut self.out, millis),
            Format::Cbor => cbor::write_date(&mut self.out, millis),
        }
    }

    /// Opens an array of about `count` elements. If the count is wrong, the header is rewritten.
    #[inline]
    pub(in crate::wire) fn begin_array(&mut self, count: usize) -> Container {
        self.begin(false, count)
    }

    #[inline]
    pub(in crate::wire) fn begin_object(&mut self, count: usize) -> Container {
        self.begin(true, count)
    }

    /// Begins an element of an array.
    #[inline]
    pub(in crate::wire) fn element(&mut self, container: &mut Container) {
        if container.count > 0 && self.format.is_text() {
            self.out.push(b',');
        }
        container.count += 1;
    }

    #[inline]
    pub(in crate::wire) fn is_json(&self) -> bool {
        self.format == Format::Json
    }

    /// Writes a member's key in JSON. `key` is `,"name":`, and the first member has no comma.
    #[inline(always)]
    pub(in crate::wire) fn json_key(&mut self, object: &mut Container, key: &[u8]) {
        if object.count == 0 {
            self.verbatim(&key[1..]);
        } else {
            self.verbatim(key);
        }
        object.count += 1;
    }

    #[inline(always)]
    pub(in crate::wire) fn json_string(&mut self, text: &[u8]) {
        json::write_string(&mut self.out, text);
    }

    /// Appends bytes that are already in this writer's format.
    #[inline(always)]
    pub(in crate::wire) fn verbatim(&mut self, bytes: &[u8]) {
        self.out.extend_from_slice(bytes);
    }

    /// Writes a member, unless `value` writes undefined.
    #[inline]
    pub(super) fn member(
        &mut self,
        object: &mut Container,
        name: &str,
        value: impl FnOnce(&mut Self) -> CodecResult<()>,
    ) -> CodecResult<()> {
        let before = self.out.len();
        self.key(object, name);
        let start = self.out.len();
        value(self).map_err(|error| error.in_member(name))?;
        if self.wrote_undefined(start) {
            self.out.truncate(before);
            object.count -= 1;
        }
        self.undefined = None;
        Ok(())
    }

    /// Writes a member's key.
    #[inline]
    pub(in crate::wire) fn key(&mut self, object: &mut Container, name: &str) {
        self.element(object);
        self.unmarked(name.as_bytes());
        if self.format.is_text() {
            self.out.push(b':');
        }
    }

    #[inline]
    pub(in crate::wire) fn end(&mut self, container: Container) {
        self.undefined = None;
        if self.format.is_text() {
            self.out.push(if container.object { b'}' } else { b']' });
        } else if container.count != container.stated {
            self.correct_head(container);
        }
    }

    fn correct_head(&mut self, container: Container) {
        // The true head is written at the end, then moved over the wrong one.
        let end = self.out.len();
        self.head(container.object, container.count);
        if self.out.len() - end == container.head.len() {
            self.out.copy_within(end.., container.head.start);
            self.out.truncate(end);
        } else {
            let head = self.out.split_off(end);
            self.out.splice(container.head, head);
        }
    }

    /// Writes a value that is already encoded, converting it if its format is another.
    #[inline]
    pub(in crate::wire) fn encoded(&mut self, format: Format, bytes: &[u8]) -> CodecResult<()> {
        if format == self.format {
            self.verbatim(bytes);
            return Ok(());
        }
        self.transcode(format, bytes)
    }

    fn transcode(&mut self, format: Format, bytes: &[u8]) -> CodecResult<()> {
        self.convert(&mut Reader::new(format, bytes, MAX_NESTING)?)
    }

    fn convert(&mut self, reader: &mut Reader<'_>) -> CodecResult<()> {
        match reader.token()? {
            Token::Undefined => self.undefined(),
            Token::Null => self.null(),
            Token::Bool(flag) => self.boolean(flag),
            // Beyond 64 bits a number came from a float, which JavaScript prints in full.
            Token::Integer(number) if number.unsigned_abs() > u64::MAX.into() => {
                self.float(number as f64)?;
            }
            Token::Integer(number) => self.integer(number)?,
            Token::Float(number) => self.float(number)?,
            Token::String(text) => self.string(text.as_bytes()),
            Token::Buffer(bytes) => self.buffer(&bytes),
            Token::Date(millis) => self.date(millis),
            Token::BigInt(digits) => match digits.parse() {
                Ok(number) => self.integer(number)?,
                Err(_) => return Err(CodecError::new("a BigInt takes over 128 bits")),
            },
            Token::RegExp(text) => self.string(jsonext::reg_exp_literal(&text).as_bytes()),
            Token::Map(text) | Token::Set(text) => self.convert(&mut reader.inner(&text))?,
            Token::Array(mut elements) => reader.nested(|reader| {
                let mut array = self.begin_array(0);
                while reader.more(&mut elements)? {
                    self.element(&mut array);
                    self.convert(reader)?;
                }
                self.end(array);
                Ok(())
            })?,
            Token::Object(mut members) => reader.nested(|reader| {
                let mut object = self.begin_object(0);
                while let Some(name) = reader.key(&mut members)? {
                    self.member(&mut object, &name, |writer| writer.convert(reader))?;
                }
                self.end(object);
                Ok(())
            })?,
        }
        Ok(())
    }

    #[inline]
    fn begin(&mut self, object: bool, stated: usize) -> Container {
        let start = self.out.len();
        self.head(object, stated);
        Container { object, count: 0, stated, head: start..self.out.len() }
    }

    #[inline]
    fn head(&mut self, object: bool, count: usize) {
        match self.format {
            Format::Json | Format::JsonExt => self.out.push(if object { b'{' } else { b'[' }),
            Format::MsgPack => msgpack::write_container(&mut self.out, object, count),
            Format::Cbor => {
                let major = if object { cbor::MAP } else { cbor::ARRAY };
                cbor::write_head(&mut self.out, major, count as u64);
            }
        }
    }

    #[inline]
    fn unmarked(&mut self, text: &[u8]) {
        match self.format {
            Format::Json | Format::JsonExt => self.json_string(text),
            Format::MsgPack => msgpack::write_string(&mut self.out, text),
            Format::Cbor => cbor::write_sized(&mut self.out, cbor::TEXT, text),
        }
    }

    fn marked(&mut self, marker: &str, text: &str) {
        jsonext::write_marked(&mut self.out, marker, text.as_bytes());
    }
}
