//! JSON text as a payload. No error quotes a value: it may be a password.

use std::{borrow::Cow, collections::BTreeMap, fmt, ops::Range};

use bytes::Bytes;
use mesh_core::{Error, Result, text::suggest};
use serde::{
    Deserialize,
    de::{self, DeserializeSeed, Error as _, IgnoredAny, MapAccess, SeqAccess, Visitor},
};

use super::NOT_FINITE;
use crate::wire::{
    Avro, Schema, Value, Writer,
    schema::{Field, Kind, Role},
    stamp::Stamping,
    value::ARMS,
};

/// How closely the JSON must fit the record.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Strictness {
    /// An unknown field is an error, as is a missing one that has no default.
    Exact,
    /// Like-named fields are taken, except the common ones; the rest are ignored or defaulted.
    Overlay,
}

pub(crate) fn read(
    schema: &'static Schema,
    text: &[u8],
    fit: Strictness,
    mut writer: Writer<'_>,
) -> Result<Bytes> {
    let text = if matches!(text.trim_ascii(), b"" | b"null") { b"{}" } else { text };
    // Room for the common fields too.
    writer.out.reserve(text.len() + 128);
    let mut state = State { writer, fit, depth: 0, path: Vec::new() };
    // Validating UTF-8 once spares the parser a check of each string.
    let parsed = match simdutf8::basic::from_utf8(text) {
        Ok(text) => state.parse(schema, serde_json::Deserializer::from_str(text)),
        Err(_) => state.parse(schema, serde_json::Deserializer::from_slice(text)),
    };
    match parsed {
        Ok(()) => Ok(state.writer.finish()),
        Err(error) => {
            state.path.push(schema.name());
            state.path.reverse();
            Err(Error::invalid(error).context(state.path.join(".")))
        }
    }
}

struct State<'w> {
    writer: Writer<'w>,
    fit: Strictness,
    /// How many records are open.
    depth: usize,
    /// The path of the field that an error occurred in, innermost first.
    path: Vec<&'static str>,
}

/// The destination of one value. Visiting it returns whether it was filled.
struct Slot<'a, 'w> {
    state: &'a mut State<'w>,
    kind: &'a Kind,
    null_last: bool,
    /// Whether a null that does not fit leaves the slot unfilled instead of failing.
    may_skip: bool,
}

#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'w> State<'w> {
    fn parse<'de>(
        &mut self,
        schema: &'static Schema,
        mut parser: serde_json::Deserializer<impl serde_json::de::Read<'de>>,
    ) -> serde_json::Result<()> {
        self.slot(&Kind::Record(schema)).deserialize(&mut parser)?;
        parser.end()
    }

    fn slot<'a>(&'a mut self, kind: &'a Kind) -> Slot<'a, 'w> {
        Slot { state: self, kind, null_last: false, may_skip: false }
    }

    /// Encodes the values in the order that they come, and then puts them in wire order.
    fn record<'de, A: MapAccess<'de>>(
        &mut self,
        schema: &Schema,
        mut map: A,
    ) -> Result<(), A::Error> {
        let mut stamping = Stamping::take(&mut self.writer);
        let (start, layout) = (self.writer.out.len(), self.writer.layout);
        let mut spans: Vec<Option<Range<usize>>> = vec![None; schema.fields.len()];
        self.depth += 1;
        while let Some(Text(name)) = map.next_key()? {
            let Some(index) = self.position(schema, &name)? else {
                map.next_value::<IgnoredAny>()?;
                continue;
            };
            let (field, from) = (&schema.fields[index], self.writer.out.len() - start);
            if spans[index].is_some() {
                return Err(A::Error::custom(format_args!("the field {name:?} is given twice")));
            }
            let may_skip = self.fit == Strictness::Overlay;
            let slot = Slot { null_last: field.null_last, may_skip, ..self.slot(&field.kind) };
            let filled = map.next_value_seed(slot).inspect_err(|_| self.path.push(field.name()))?;
            spans[index] = filled.then(|| from..self.writer.out.len() - start);
        }
        let values = self.writer.out.split_off(start);
        let fields = schema.fields.iter().zip(spans);
        for (field, span) in fields.filter(|(field, _)| field.is_in(layout)) {
            match span {
                _ if stamping.fill(field, span.is_none(), &mut self.writer) => {}
                Some(span) => self.writer.raw(&values[span]),
                None if self.may_omit(field) => field.write_default(&mut self.writer),
                None => {
                    let name = field.name();
                    return Err(A::Error::custom(format_args!("the field {name:?} is missing")));
                }
            }
        }
        self.depth -= 1;
        Ok(())
    }

    /// The field that takes the value of this name, or `None` to ignore it.
    fn position<E: de::Error>(&self, schema: &Schema, name: &str) -> Result<Option<usize>, E> {
        let exists = |field: &Field| field.is_in(self.writer.layout);
        let named = |field: &Field| field.name_bytes() == name.as_bytes() && exists(field);
        match (schema.fields.iter().position(named), self.fit) {
            (index, Strictness::Overlay) => {
                Ok(index.filter(|&at| !self.is_common(&schema.fields[at])))
            }
            (Some(index), Strictness::Exact) => Ok(Some(index)),
            (None, Strictness::Exact) => {
                let names: Vec<_> =
                    schema.fields.iter().filter(|f| exists(f)).map(Field::name).collect();
                let mut hint = suggest(&name.replace('_', ""), &names);
                if hint.is_empty() {
                    hint = format!(" (the fields are {})", names.join(", "));
                }
                Err(E::custom(format_args!("unknown field {name:?}{hint}")))
            }
        }
    }

    fn is_common(&self, field: &Field) -> bool {
        use Role::{CorrelationId, Originator, Timeout, Timestamp};
        self.depth == 1 && matches!(field.role, CorrelationId | Timestamp | Timeout | Originator)
    }

    fn may_omit(&self, field: &Field) -> bool {
        self.fit == Strictness::Overlay
            || self.is_common(field)
            || field.default.is_some()
            || matches!(field.kind, Kind::Nullable(_) | Kind::Value)
    }

    /// Sorts the entries by key, as the typed records do.
    fn map<'de, A: MapAccess<'de>>(&mut self, value: &Kind, mut map: A) -> Result<(), A::Error> {
        let (start, mut entries) = (self.writer.out.len(), BTreeMap::new());
        while let Some(Text(key)) = map.next_key()? {
            let from = self.writer.out.len() - start;
            map.next_value_seed(self.slot(value))?;
            entries.insert(key, from..self.writer.out.len() - start);
        }
        let values = self.writer.out.split_off(start);
        self.writer.block(entries.len(), |writer| {
            for (key, span) in entries {
                writer.slice(key.as_bytes());
                writer.raw(&values[span]);
            }
        });
        Ok(())
    }

    /// Reads `{"int":1}` for a time-series value, or `{"text":"…"}` for bytes.
    fn tagged<'de, A: MapAccess<'de>>(&mut self, kind: &Kind, mut map: A) -> Result<(), A::Error> {
        let tag = map.next_key::<Text<'_>>()?.map(|tag| tag.0).unwrap_or_default();
        let inner = match (kind, ARMS.iter().position(|(name, _)| *name == tag)) {
            (Kind::Bytes, _) if tag == "text" => &Kind::String,
            (Kind::Value, Some(arm)) => {
                self.writer.count(arm);
                &ARMS[arm].1
            }
            _ => return Err(mismatch(kind)),
        };
        map.next_value_seed(self.slot(inner))?;
        map.next_key::<IgnoredAny>()?.map_or(Ok(()), |_| Err(mismatch(kind)))
    }
}

impl<'a, 'w> Slot<'a, 'w> {
    /// Writes the "not null" marker if the slot is nullable, and returns the value's type.
    fn open(self) -> (&'a Kind, &'a mut State<'w>) {
        if let Kind::Nullable(_) = self.kind {
            self.state.writer.present(true, self.null_last);
        }
        (self.kind.bare(), self.state)
    }
}

impl<'de> DeserializeSeed<'de> for Slot<'_, '_> {
    type Value = bool;

    fn deserialize<D: de::Deserializer<'de>>(self, json: D) -> Result<bool, D::Error> {
        json.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Slot<'_, '_> {
    type Value = bool;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(describe(self.kind))
    }

    fn visit_unit<E: de::Error>(self) -> Result<bool, E> {
        match self.kind {
            Kind::Nullable(_) => self.state.writer.present(false, self.null_last),
            Kind::Value => Value::Null.write(&mut self.state.writer),
            _ if self.may_skip => return Ok(false),
            kind => return Err(mismatch(kind)),
        }
        Ok(true)
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<bool, E> {
        match self.open() {
            (Kind::Boolean, state) => value.write(&mut state.writer),
            (Kind::Value, state) => Value::Boolean(value).write(&mut state.writer),
            (kind, _) => return Err(mismatch(kind)),
        }
        Ok(true)
    }

    fn visit_i64<E: de::Error>(self, value: i64) -> Result<bool, E> {
        if matches!(self.kind.bare(), Kind::Float | Kind::Double) {
            return self.visit_f64(value as f64);
        }
        match self.open() {
            (Kind::Int, state) if i32::try_from(value).is_ok() => state.writer.long(value),
            (Kind::Long, state) => state.writer.long(value),
            (Kind::Value, state) => Value::Long(value).write(&mut state.writer),
            (kind, _) => return Err(mismatch(kind)),
        }
        Ok(true)
    }

    fn visit_u64<E: de::Error>(self, value: u64) -> Result<bool, E> {
        match i64::try_from(value) {
            Ok(value) => self.visit_i64(value),
            Err(_) => self.visit_f64(value as f64),
        }
    }

    fn visit_f64<E: de::Error>(self, value: f64) -> Result<bool, E> {
        let narrow = value as f32;
        match self.open() {
            (Kind::Float, state) if narrow.is_finite() == value.is_finite() => {
                narrow.write(&mut state.writer);
            }
            (Kind::Double, state) => value.write(&mut state.writer),
            (Kind::Value, state) => Value::Double(value).write(&mut state.writer),
            (kind, _) => return Err(mismatch(kind)),
        }
        Ok(true)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<bool, E> {
        if matches!(self.kind.bare(), Kind::Float | Kind::Double)
            && let Some((_, number)) = NOT_FINITE.iter().find(|(name, _)| *name == text)
        {
            return self.visit_f64(*number);
        }
        match self.open() {
            (Kind::String | Kind::Secret, state) => state.writer.slice(text.as_bytes()),
            (kind @ Kind::Bytes, state) => {
                state.writer.slice(&hex::decode(text).map_err(|_| mismatch(kind))?);
            }
            (Kind::Value, state) => Value::String(text.into()).write(&mut state.writer),
            (kind, _) => return Err(mismatch(kind)),
        }
        Ok(true)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<bool, A::Error> {
        let (kind, state) = self.open();
        let Kind::Array(item) = kind else {
            return Err(mismatch(kind));
        };
        let (start, mut count) = (state.writer.out.len(), 0);
        while items.next_element_seed(state.slot(item))?.is_some() {
            count += 1;
        }
        let items = state.writer.out.split_off(start);
        state.writer.block(count, |writer| writer.raw(&items));
        Ok(true)
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<bool, A::Error> {
        match self.open() {
            (Kind::Record(schema), state) => state.record(schema, map)?,
            (Kind::Map(value), state) => state.map(value, map)?,
            (kind, state) => state.tagged(kind, map)?,
        }
        Ok(true)
    }
}

fn mismatch<E: de::Error>(kind: &Kind) -> E {
    E::custom(format_args!("expected {}", describe(kind)))
}

fn describe(kind: &Kind) -> &'static str {
    match kind {
        Kind::Boolean => "true or false",
        Kind::Int => "a 32-bit integer",
        Kind::Long => "a 64-bit integer",
        Kind::Float => "a number that fits a 32-bit float",
        Kind::Double => "a number",
        Kind::String | Kind::Secret => "a string",
        Kind::Bytes => r#"bytes, as a hex string or {"text":"..."}"#,
        Kind::Value => r#"a time-series value, such as 1.5, {"int":1} or null"#,
        Kind::Nullable(value) => describe(value),
        Kind::Array(_) => "an array",
        Kind::Map(_) | Kind::Record(_) => "an object",
    }
}
