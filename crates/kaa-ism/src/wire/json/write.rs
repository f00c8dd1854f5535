//! A payload as JSON text.

use bytes::Bytes;
use mesh_core::{Result, kit::plain_json_len};
use serde::Serialize;

use super::NOT_FINITE;
use crate::wire::{Avro, Layout, Reader, Schema, datum::Datum, schema::Kind, value::ARMS};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Secrets {
    Shown,
    Hidden,
}

pub(crate) fn write(datum: Datum<'_>, secrets: Secrets) -> Result<Bytes> {
    let mut json = Json { out: Vec::with_capacity(datum.payload.len() + 192), secrets };
    json.record(datum.schema, &mut Reader::new(datum.payload, datum.layout))?;
    Ok(json.out.into())
}

struct Json {
    out: Vec<u8>,
    secrets: Secrets,
}

impl Json {
    fn record(&mut self, schema: &Schema, reader: &mut Reader<'_>) -> Result<()> {
        let layout = reader.layout;
        self.out.push(b'{');
        for field in schema.fields.iter().filter(|field| field.is_in(layout)) {
            self.comma();
            self.quoted(field.name_bytes());
            self.out.push(b':');
            let written = if reader.has(field) {
                self.value(&field.kind, field.null_last, reader)
            } else {
                let default = field.default_bytes();
                self.value(
                    &field.kind,
                    field.null_last,
                    &mut Reader::new(&default, Layout::CURRENT),
                )
            };
            written.map_err(|error| field.add_context(schema, error))?;
        }
        self.out.push(b'}');
        Ok(())
    }

    fn value(&mut self, kind: &Kind, null_last: bool, reader: &mut Reader<'_>) -> Result<()> {
        match kind {
            Kind::Boolean => self.scalar(&reader.boolean()?),
            Kind::Int => self.scalar(&reader.int()?),
            Kind::Long => self.scalar(&reader.long()?),
            Kind::Float => self.number(f32::read(reader)?.into()),
            Kind::Double => self.number(f64::read(reader)?),
            Kind::Secret if self.secrets == Secrets::Hidden => {
                reader.str()?;
                self.scalar("<hidden>");
            }
            Kind::String | Kind::Secret => self.string(reader.str()?),
            Kind::Bytes => self.quoted(hex::encode(reader.slice()?).as_bytes()),
            Kind::Nullable(value) => {
                if reader.present(null_last)? {
                    self.value(value, false, reader)?
                } else {
                    self.scalar(&())
                }
            }
            Kind::Value => match ARMS.get(reader.arm(ARMS.len() + 1)?) {
                Some((name, kind)) => {
                    self.out.push(b'{');
                    self.key(name);
                    self.value(kind, false, reader)?;
                    self.out.push(b'}');
                }
                None => self.scalar(&()),
            },
            Kind::Array(item) => {
                self.out.push(b'[');
                reader.items(&mut |reader| {
                    self.comma();
                    self.value(item, false, reader)
                })?;
                self.out.push(b']');
            }
            Kind::Map(value) => {
                self.out.push(b'{');
                reader.items(&mut |reader| {
                    self.key(reader.str()?);
                    self.value(value, false, reader)
                })?;
                self.out.push(b'}');
            }
            Kind::Record(schema) => self.record(schema, reader)?,
        }
        Ok(())
    }

    fn number(&mut self, number: f64) {
        let same = |other: f64| other == number || (other.is_nan() && number.is_nan());
        match NOT_FINITE.iter().find(|(_, other)| same(*other)) {
            Some((name, _)) => self.scalar(name),
            None => self.scalar(&number),
        }
    }

    fn key(&mut self, name: &str) {
        self.comma();
        self.string(name);
        self.out.push(b':');
    }

    fn string(&mut self, text: &str) {
        if plain_json_len(text.as_bytes()) == text.len() {
            self.quoted(text.as_bytes())
        } else {
            self.scalar(text)
        }
    }

    /// Writes text that needs no escaping.
    fn quoted(&mut self, plain: &[u8]) {
        self.out.push(b'"');
        self.out.extend_from_slice(plain);
        self.out.push(b'"');
    }

    fn comma(&mut self) {
        if !matches!(self.out.last(), Some(b'{' | b'[')) {
            self.out.push(b',');
        }
    }

    fn scalar(&mut self, value: &(impl Serialize + ?Sized)) {
        serde_json::to_writer(&mut self.out, value).expect("a scalar is written to memory");
    }
}
