//! Packets as objects with named members: JSON, JSONExt, MessagePack and CBOR.

use std::borrow::Cow;

use bytes::Bytes;

use super::{Field, Item, Record, Ref, Slot, item};
use crate::wire::{
    Text, Version,
    value::{CodecError, CodecResult, Container, Format, Members, Reader, Token, Writer},
};

/// Fills `records` from the one object in `frame`. A member may nest `nesting` levels.
pub(in crate::wire) fn read(
    frame: &Bytes,
    format: Format,
    nesting: usize,
    records: &mut [&mut dyn Record],
) -> CodecResult<()> {
    let mut source = Source::new(frame, format, nesting)?;
    source.object(records)?;
    source.reader.end()
}

/// Like [`read`], but skips the members that `records` lack without checking them.
pub(in crate::wire) fn skim(
    frame: &Bytes,
    format: Format,
    records: &mut [&mut dyn Record],
) -> CodecResult<()> {
    let mut source = Source::new(frame, format, 0)?;
    source.checked = false;
    source.object(records)
}

/// Writes `records` as one object.
pub(in crate::wire) fn write(
    writer: &mut Writer,
    version: Version,
    records: &[&dyn Record],
) -> CodecResult<()> {
    let mut object = writer.begin_object(0);
    for record in records {
        record.write(writer, &mut object, version)?;
    }
    writer.end(object);
    Ok(())
}

/// Writes one field, unless it is left out. `JSON` is true if the format is JSON, which lets the
/// compiler reduce the key and the defaults to constant bytes.
#[inline(always)]
pub(in crate::wire) fn member<const JSON: bool>(
    writer: &mut Writer,
    object: &mut Container,
    version: Version,
    field: &Field,
    value: Ref<'_>,
) -> CodecResult<()> {
    let item = item(field, value);
    let absent = item.is_none() && field.default.is_none() && !field.explicit_null;
    if absent || (field.since_v5 && version < Version::V5) {
        return Ok(());
    }
    if JSON {
        writer.json_key(object, field.json_key());
    } else {
        writer.key(object, field.name);
    }
    match (item, field.default) {
        (Some(Item::Text(text)), _) if JSON => writer.json_string(text.as_bytes()),
        (None, default) if JSON => writer.verbatim(default.unwrap_or("null").as_bytes()),
        (Some(item), _) => write_item(writer, version, item)?,
        (None, Some(json)) => writer.encoded(Format::Json, json.as_bytes())?,
        (None, None) => writer.null(),
    }
    Ok(())
}

#[inline(always)]
fn write_item(writer: &mut Writer, version: Version, item: Item<'_>) -> CodecResult<()> {
    match item {
        Item::Text(text) => writer.string(text.as_bytes()),
        Item::Bool(flag) => writer.boolean(flag),
        Item::Integer(number) => writer.plain_integer(number)?,
        Item::Double(number) => writer.float(number)?,
        Item::Payload(payload) => payload.write(writer)?,
        Item::Record(record) => write(writer, version, &[record])?,
        Item::List(list) => {
            let mut array = writer.begin_array(list.len());
            for text in list {
                writer.element(&mut array);
                writer.string(text.as_bytes());
            }
            writer.end(array);
        }
    }
    Ok(())
}

pub(in crate::wire) struct Source<'a> {
    frame: &'a Bytes,
    reader: Reader<'a>,
    checked: bool,
}

impl<'a> Source<'a> {
    #[inline]
    fn new(frame: &'a Bytes, format: Format, nesting: usize) -> CodecResult<Self> {
        Ok(Self { frame, reader: Reader::new(format, frame, nesting)?, checked: true })
    }

    /// Fills `slot` if its field comes next, in JSON without spaces. Returns whether it did.
    #[inline(always)]
    pub(in crate::wire) fn member_if_next(
        &mut self,
        members: &mut Members,
        field: &Field,
        slot: Slot<'_>,
    ) -> CodecResult<bool> {
        let is_next = self.reader.eat_key(members, field.json_key());
        if is_next {
            self.fill(slot).map_err(|error| error.in_member(field.name))?;
        }
        Ok(is_next)
    }

    fn object(&mut self, records: &mut [&mut dyn Record]) -> CodecResult<()> {
        match self.reader.token()? {
            Token::Object(members) => self.members(members, records),
            other => Err(other.unexpected("an object")),
        }
    }

    fn members(
        &mut self,
        mut members: Members,
        records: &mut [&mut dyn Record],
    ) -> CodecResult<()> {
        loop {
            // Senders use nearly the same field order as we do, so one or two passes read them all.
            let mut any = false;
            for record in records.iter_mut() {
                any |=
                    self.reader.is_before_json_key() && record.read_in_order(self, &mut members)?;
            }
            if any {
                continue;
            }
            let Some(key) = self.reader.key(&mut members)? else {
                return Ok(());
            };
            let slot = records.iter_mut().find_map(|record| {
                let index = record.fields().iter().position(|field| field.name == key)?;
                Some(record.slot(index))
            });
            match slot {
                Some(slot) => self.fill(slot),
                None if self.checked => self.reader.skip(),
                None => self.reader.skip_unchecked(),
            }
            .map_err(|error| error.in_member(&key))?;
        }
    }

    #[inline(always)]
    fn fill(&mut self, slot: Slot<'_>) -> CodecResult<()> {
        match slot {
            Slot::Text(text) => match self.plain_text() {
                Some(plain) => *text = plain,
                None => *text = self.text()?.unwrap_or_default(),
            },
            Slot::MaybeText(text) if self.reader.eat_word("null") => *text = None,
            Slot::MaybeText(text) => match self.plain_text() {
                Some(plain) => *text = Some(plain),
                None => *text = self.string_or_integer()?,
            },
            Slot::Bool(flag) => *flag = self.flag()?.unwrap_or_default(),
            Slot::MaybeBool(flag) => *flag = self.flag()?,
            Slot::Int(number) => *number = self.integer()?.unwrap_or_default(),
            Slot::MaybeInt(number) => *number = self.integer()?,
            Slot::Long(number) => *number = self.integer()?.unwrap_or_default(),
            Slot::Double(number) => *number = self.double()?,
            Slot::List(list) => *list = self.list()?,
            Slot::Payload(payload) => *payload = self.reader.payload(self.frame)?,
            Slot::Client(client) => match self.reader.token()? {
                Token::Object(members) => self.members(members, &mut [client])?,
                Token::Null | Token::Undefined => {}
                other => return Err(other.unexpected("an object")),
            },
        }
        Ok(())
    }

    #[inline(always)]
    fn plain_text(&mut self) -> Option<Text> {
        Some(Text::within(self.frame, self.reader.plain_string()?.into()))
    }

    fn text(&mut self) -> CodecResult<Option<Text>> {
        match self.reader.token()? {
            Token::String(text) => Ok(Some(Text::within(self.frame, text))),
            Token::Null | Token::Undefined => Ok(None),
            other => Err(other.unexpected("a string")),
        }
    }

    /// Reads a string or a number as text, since a Node.js caller may use a number as `requestID`.
    fn string_or_integer(&mut self) -> CodecResult<Option<Text>> {
        let before = self.reader.clone();
        self.text().or_else(|error| {
            self.reader = before;
            let number = self.integer::<i128>().map_err(|_| error)?;
            Ok(number.map(|number| number.to_string().into()))
        })
    }

    /// Reads a flag by JavaScript's truthiness, since Node.js puts any falsy `params` in `stream`.
    #[inline(always)]
    fn flag(&mut self) -> CodecResult<Option<bool>> {
        for (word, flag) in [("null", None), ("false", Some(false)), ("true", Some(true))] {
            if self.reader.eat_word(word) {
                return Ok(flag);
            }
        }
        self.truthiness()
    }

    fn truthiness(&mut self) -> CodecResult<Option<bool>> {
        let token = self.reader.token()?;
        let flag = (!token.is_nullish()).then(|| token.is_truthy());
        self.reader.skip_rest(token)?;
        Ok(flag)
    }

    fn integer<T: TryFrom<i128>>(&mut self) -> CodecResult<Option<T>> {
        let number = match self.number()? {
            Token::Integer(number) => number,
            Token::Float(number) => number as i128,
            Token::Null | Token::Undefined => return Ok(None),
            other => return Err(other.unexpected("a number")),
        };
        let fitted = T::try_from(number).map(Some);
        fitted.map_err(|_| CodecError::new(format_args!("{number} is out of range")))
    }

    #[inline(always)]
    fn number(&mut self) -> CodecResult<Token<'a>> {
        match self.reader.small_integer() {
            Some(number) => Ok(Token::Integer(number.into())),
            None => self.reader.token(),
        }
    }

    fn double(&mut self) -> CodecResult<f64> {
        match self.number()? {
            Token::Integer(number) => Ok(number as f64),
            Token::Float(number) => Ok(number),
            Token::Null | Token::Undefined => Ok(0.0),
            // Node.js sends a timeout that came from an environment variable as a string.
            Token::String(text) => parse_double(text),
            other => Err(other.unexpected("a number")),
        }
    }

    fn list(&mut self) -> CodecResult<Vec<Text>> {
        let mut list = Vec::new();
        match self.reader.token()? {
            Token::Array(mut elements) => {
                // An event mostly names one group, and very many events may wait in memory.
                list.reserve_exact(1);
                while self.reader.more(&mut elements)? {
                    if let Some(text) = self.text()? {
                        super::schema::push_bounded(&mut list, text)?;
                    }
                }
            }
            Token::Null | Token::Undefined => {}
            other => return Err(other.unexpected("an array")),
        }
        Ok(list)
    }
}

fn parse_double(text: Cow<'_, str>) -> CodecResult<f64> {
    let number = text.parse();
    number.map_err(|_| Token::String(text).unexpected("a number"))
}
