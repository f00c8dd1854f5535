//! A record's declaration as data. The JSON form and the common fields are written once, over this.

use std::fmt;

use bytes::Bytes;
use mesh_core::Result;

use super::{Avro, Layout, Writer, datum::Datum, json, template::Template};

/// What is known about a record without its Rust type. Get one from
/// [`Record::SCHEMA`](super::Record::SCHEMA), or look it up in the [`catalogue`](crate::catalogue).
///
/// In JSON, fields have their Avro names, `bytes` are hex strings, a nullable value is `null` or
/// bare, and a time-series [`Value`](super::Value) is `null` or tagged, as in `{"int":1}`.
///
/// ```
/// use kaa_ism::{catalogue::cdtp::ConfigRequest, wire::Record};
///
/// assert_eq!(ConfigRequest::SCHEMA.response().unwrap().name(), "ConfigResponse");
/// ```
pub struct Schema {
    /// The Rust type's path.
    id: &'static str,
    name: &'static str,
    pub(crate) route: Route,
    template: Template,
    pub(crate) fields: &'static [Field],
    response: Option<fn() -> &'static Schema>,
    convert: Convert,
}

type Convert = fn(&Bytes, Layout, Layout) -> Result<Bytes>;

impl Schema {
    #[doc(hidden)]
    pub const fn new(
        id: &'static str,
        name: &'static str,
        route: Route,
        fields: &'static [Field],
        response: Option<fn() -> &'static Schema>,
        convert: Convert,
    ) -> Self {
        let template = Template::new(match route {
            Route::Message(text) | Route::Event(text) => text,
            Route::Part => "",
        });
        Self { id, name, route, template, fields, response, convert }
    }

    /// The record's name, without a namespace.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// The record that answers or acknowledges this one.
    pub fn response(&self) -> Option<&'static Schema> {
        self.response.map(|response| response())
    }

    /// A payload as JSON text, passwords and tokens included.
    pub fn to_json(&'static self, payload: &[u8], layout: Layout) -> Result<Bytes> {
        json::write(Datum::new(self, payload, layout), json::Secrets::Shown)
    }

    /// JSON text as a payload. Common, nullable and defaulted fields may be left out. `bytes` may
    /// also be written `{"text":"…"}`, and a time-series value may be bare.
    pub fn from_json(&'static self, text: &[u8], layout: Layout) -> Result<Bytes> {
        json::read(self, text, json::Strictness::Exact, Writer::new(layout, None))
    }

    /// Decodes a payload into the record's Rust type and encodes it again, in another layout or
    /// the same.
    pub fn convert(&self, payload: &Bytes, from: Layout, to: Layout) -> Result<Bytes> {
        (self.convert)(payload, from, to)
    }

    pub(crate) fn template(&self) -> Template {
        self.template
    }

    pub(crate) fn is_event(&self) -> bool {
        matches!(self.route, Route::Event(_))
    }

    pub(crate) fn has(&self, role: Role) -> bool {
        self.fields.iter().any(|field| field.role == role)
    }
}

impl PartialEq for Schema {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other) || (self.id, self.route) == (other.id, other.route)
    }
}

impl Eq for Schema {}

impl fmt::Debug for Schema {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Schema({})", self.id)
    }
}

/// How a record travels, with the part of its subject that follows the instance or replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// It is sent to an instance or a replica.
    Message(&'static str),
    /// It is broadcast to whoever listens.
    Event(&'static str),
    /// It is only nested in other records.
    Part,
}

/// An Avro type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "Avro's own names")]
pub enum Kind {
    Boolean,
    Int,
    Long,
    Float,
    Double,
    String,
    /// A string that must not be shown.
    Secret,
    Bytes,
    /// The time-series union.
    Value,
    Nullable(&'static Kind),
    Array(&'static Kind),
    Map(&'static Kind),
    Record(&'static Schema),
}

impl Kind {
    pub(super) const fn nullable(value: &'static Kind) -> Self {
        assert!(!matches!(value, Self::Nullable(_) | Self::Value), "Avro unions cannot nest");
        Self::Nullable(value)
    }

    /// The type without its nullable wrapper.
    pub(super) const fn bare(&self) -> &Self {
        match self {
            Self::Nullable(value) => value,
            _ => self,
        }
    }
}

/// What a replica does with a field of the outermost record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Plain,
    CorrelationId,
    Timestamp,
    Timeout,
    Originator,
    Status,
    Reason,
    SenderInstance,
    /// Left empty in a response, it gets the value of the request's field with the same name.
    CopiedFromRequest,
    /// It is copied in the same way, and matches a response to its request in place of the id.
    CorrelationKey,
}

/// One field of a record. The setters are the options of [`records!`](crate::records).
#[derive(Debug)]
pub struct Field {
    name: Name,
    pub(super) kind: Kind,
    pub(super) role: Role,
    pub(super) null_last: bool,
    pub(super) appended: bool,
    /// The newest layout that lacks the field.
    added_after: Option<Layout>,
    pub(super) default: Option<fn(&mut Writer<'_>)>,
}

#[allow(missing_docs, reason = "documented with the macro")]
impl Field {
    pub const fn new<T: Avro>(rust_name: &str) -> Self {
        let role = match (rust_name.as_bytes(), T::KIND, T::KIND.bare()) {
            (b"correlation_id", Kind::String, _) => Role::CorrelationId,
            (b"timestamp", Kind::Long, _) => Role::Timestamp,
            (b"timeout", Kind::Long, _) => Role::Timeout,
            (b"originator_replica_id", _, Kind::String) => Role::Originator,
            (b"status_code", Kind::Int, _) => Role::Status,
            (b"reason_phrase", _, Kind::String) => Role::Reason,
            _ => Role::Plain,
        };
        Self {
            name: Name::new(rust_name, true),
            kind: T::KIND,
            role,
            null_last: false,
            appended: false,
            added_after: None,
            default: None,
        }
    }

    pub const fn named(self, name: &str) -> Self {
        Self { name: Name::new(name, false), ..self }
    }

    /// Whether every layout has the field.
    pub(super) fn is_always_present(&self) -> bool {
        self.added_after.is_none()
    }

    pub const fn null_last(self) -> Self {
        assert!(matches!(self.kind, Kind::Nullable(_)), "null_last needs an Option");
        Self { null_last: true, ..self }
    }

    pub const fn since(self, year: u16, month: u8) -> Self {
        Self { added_after: Some(Layout::before(year, month)), ..self }
    }

    pub const fn appended(self, year: u16, month: u8) -> Self {
        Self { appended: true, ..self.since(year, month) }
    }

    pub const fn echo(self) -> Self {
        Self { role: Role::CopiedFromRequest, ..self }
    }

    pub const fn key(self) -> Self {
        Self { role: Role::CorrelationKey, ..self }
    }

    pub const fn own_instance(self) -> Self {
        assert!(matches!(self.kind.bare(), Kind::String), "own_instance needs a String");
        Self { role: Role::SenderInstance, ..self }
    }

    pub const fn with_default(self, write: fn(&mut Writer<'_>)) -> Self {
        assert!(!self.null_last, "a null_last field cannot have a default");
        Self { default: Some(write), ..self }
    }

    pub(super) fn name(&self) -> &str {
        str::from_utf8(self.name_bytes()).expect("only ASCII letters were changed")
    }

    pub(super) fn name_bytes(&self) -> &[u8] {
        &self.name.bytes[..self.name.length]
    }

    pub(super) fn is_in(&self, layout: Layout) -> bool {
        self.added_after.is_none_or(|older| layout > older)
    }

    /// Writes the declared default, or else what the Rust type's `Default` would.
    pub(super) fn write_default(&self, writer: &mut Writer<'_>) {
        match (self.default, self.kind) {
            (Some(write), _) => write(writer),
            (_, Kind::Nullable(_)) => writer.present(false, self.null_last),
            (_, Kind::Value) => super::Value::Null.write(writer),
            (_, Kind::Float) => 0f32.write(writer),
            (_, Kind::Double) => 0f64.write(writer),
            (_, Kind::Record(schema)) => {
                let layout = writer.layout;
                let fields = schema.fields.iter().filter(|field| field.is_in(layout));
                fields.for_each(|field| field.write_default(writer));
            }
            _ => writer.long(0),
        }
    }
}

/// An Avro field name, worked out while compiling.
#[derive(Debug)]
struct Name {
    bytes: [u8; 64],
    length: usize,
}

impl Name {
    const fn new(text: &str, camel_case: bool) -> Self {
        let (mut bytes, mut length, mut capital) = ([0; 64], 0, false);
        let ([b'r', b'#', text @ ..] | text) = text.as_bytes();
        let mut text = text;
        assert!(text.len() <= bytes.len(), "a field name is over 64 bytes");
        while let [byte, rest @ ..] = text {
            if camel_case && *byte == b'_' {
                capital = true;
            } else {
                bytes[length] = if capital { byte.to_ascii_uppercase() } else { *byte };
                (length, capital) = (length + 1, false);
            }
            text = rest;
        }
        Self { bytes, length }
    }
}
