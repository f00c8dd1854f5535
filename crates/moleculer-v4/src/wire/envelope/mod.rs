//! A packet as a table of fields, which each family of serializers walks in its own way.

pub(super) mod avro;
pub(super) mod protobuf;
mod schema;
pub(super) mod schemaless;

use serde_json::{Map, Value};

use super::{
    Client, Payload, Text, Version,
    value::{CodecResult, Container, Members, Writer},
};

/// A struct whose fields can be reached by their index in [`fields`](Self::fields).
pub(super) trait Record {
    fn fields(&self) -> &'static [Field];
    fn get(&self, index: usize) -> Ref<'_>;
    fn slot(&mut self, index: usize) -> Slot<'_>;

    /// Returns the name of the first required field that is empty.
    fn missing(&self) -> Option<&'static str> {
        None
    }

    /// Passes each field to [`schemaless::Source::member_if_next`], and returns whether any was
    /// read. The calls are unrolled, so that the compiler turns the field table into constants.
    fn read_in_order(
        &mut self,
        _: &mut schemaless::Source<'_>,
        _: &mut Members,
    ) -> CodecResult<bool> {
        Ok(false)
    }

    /// Passes each field to [`schemaless::member`] in the same way.
    fn write(&self, _: &mut Writer, _: &mut Container, _: Version) -> CodecResult<()> {
        Ok(())
    }
}

/// How one field travels.
pub(super) struct Field {
    /// Its ProtoBuf number, which is also its position in the Avro record, or 0 if it has none.
    pub number: u32,
    pub name: &'static str,
    /// The bytes of `,"name":`, padded with zeros.
    json_key: [u8; 16],
    /// A packet in which it is missing or empty is malformed.
    pub required: bool,
    /// In Avro it is a union with null. An empty list is left out.
    pub nullable: bool,
    /// It is written as null, not left out, when it has no value.
    pub explicit_null: bool,
    /// In ProtoBuf and Avro it is bytes, and the next field says what type they hold.
    pub typed: bool,
    pub since_v5: bool,
    /// The JSON that is written in place of undefined.
    pub default: Option<&'static str>,
}

/// Declares the types that a field can have, as [`Ref`] to read one and [`Slot`] to fill one.
macro_rules! field_types {
    ($($variant:ident($ty:ty),)*) => {
        #[derive(Clone, Copy)]
        pub(super) enum Ref<'a> { $($variant(&'a $ty),)* }

        pub(super) enum Slot<'a> { $($variant(&'a mut $ty),)* }

        $(
            impl<'a> From<&'a $ty> for Ref<'a> {
                fn from(value: &'a $ty) -> Self { Self::$variant(value) }
            }

            impl<'a> From<&'a mut $ty> for Slot<'a> {
                fn from(value: &'a mut $ty) -> Self { Self::$variant(value) }
            }
        )*
    };
}

field_types! {
    Text(Text),
    MaybeText(Option<Text>),
    Bool(bool),
    MaybeBool(Option<bool>),
    Int(u32),
    MaybeInt(Option<u32>),
    Long(i64),
    Double(f64),
    List(Vec<Text>),
    Payload(Payload),
    Client(Client),
}

/// A field's value with any `Option` unwrapped, which is all that a writer needs.
pub(super) enum Item<'a> {
    Text(&'a Text),
    Bool(bool),
    Integer(i64),
    Double(f64),
    List(&'a [Text]),
    Payload(&'a Payload),
    Record(&'a dyn Record),
}

/// Declares public structs and their [`Record`] tables.
macro_rules! record {
    ($(
        $(#[$doc:meta])*
        $vis:vis struct $name:ident {$(
            $(#[$field_doc:meta])*
            $field:ident: $ty:ty = ($number:literal, $key:literal) $(.$rule:ident($($arg:expr)?))*,
        )*}
    )*) => {$(
        $(#[$doc])*
        #[derive(Clone, Debug, Default, PartialEq)]
        #[non_exhaustive]
        $vis struct $name {
            $($(#[$field_doc])* pub $field: $ty,)*
        }

        const _: () = {
            use $crate::wire::{
                Version,
                envelope::{Field, Record, Ref, Slot, schemaless},
                value::{Container, CodecResult, Members, Writer},
            };

            #[allow(non_camel_case_types)]
            enum Index { $($field,)* }
            const INDEXES: &[Index] = &[$(Index::$field,)*];
            const FIELDS: &[Field] = &[$(Field::new($number, $key)$(.$rule($($arg)?))*,)*];

            impl Record for $name {
                fn fields(&self) -> &'static [Field] {
                    FIELDS
                }

                fn get(&self, index: usize) -> Ref<'_> {
                    match INDEXES[index] { $(Index::$field => (&self.$field).into(),)* }
                }

                fn slot(&mut self, index: usize) -> Slot<'_> {
                    match INDEXES[index] { $(Index::$field => (&mut self.$field).into(),)* }
                }

                fn missing(&self) -> Option<&'static str> {
                    $(
                        let is_empty = matches!((&self.$field).into(), Ref::Text(t) if t.is_empty());
                        if FIELDS[Index::$field as usize].required && is_empty {
                            return Some($key);
                        }
                    )*
                    None
                }

                fn read_in_order(
                    &mut self,
                    source: &mut schemaless::Source<'_>,
                    members: &mut Members,
                ) -> CodecResult<bool> {
                    let mut any = false;
                    $(
                        let field = &FIELDS[Index::$field as usize];
                        any |= source.member_if_next(members, field, (&mut self.$field).into())?;
                    )*
                    Ok(any)
                }

                fn write(&self, to: &mut Writer, object: &mut Container, ver: Version) -> CodecResult<()> {
                    if to.is_json() {
                        $(
                            let field = &FIELDS[Index::$field as usize];
                            schemaless::member::<true>(to, object, ver, field, (&self.$field).into())?;
                        )*
                    } else {
                        $(
                            let field = &FIELDS[Index::$field as usize];
                            schemaless::member::<false>(to, object, ver, field, (&self.$field).into())?;
                        )*
                    }
                    Ok(())
                }
            }
        };
    )*};
}
pub(super) use record;

record! {
    /// The fields that every packet has.
    pub(super) struct CommonFields {
        ver: Text = (1, "ver").required(),
        sender: Text = (2, "sender").required(),
    }

    /// The one field that REQUEST and RESPONSE share.
    pub(super) struct IdField {
        id: Text = (3, "id").required(),
    }
}

/// The body of a packet that has only the [`CommonFields`].
pub(super) struct Empty;

impl Record for Empty {
    fn fields(&self) -> &'static [Field] {
        &[]
    }

    fn get(&self, _: usize) -> Ref<'_> {
        unreachable!("an empty record has no index")
    }

    fn slot(&mut self, _: usize) -> Slot<'_> {
        unreachable!("an empty record has no index")
    }
}

impl Field {
    pub(super) const fn new(number: u32, name: &'static str) -> Self {
        let mut json_key = [0; 16];
        let (start, rest) = json_key.split_at_mut(2);
        let (middle, end) = rest.split_at_mut(name.len());
        middle.copy_from_slice(name.as_bytes());
        (start[0], start[1], end[0], end[1]) = (b',', b'"', b'"', b':');
        Self {
            number,
            name,
            json_key,
            required: false,
            nullable: false,
            explicit_null: false,
            typed: false,
            since_v5: false,
            default: None,
        }
    }

    /// Returns what stands between the member before and this field's value, in JSON without
    /// spaces.
    #[inline(always)]
    fn json_key(&self) -> &[u8] {
        &self.json_key[..self.name.len() + 4]
    }

    pub(super) const fn required(mut self) -> Self {
        self.required = true;
        self
    }

    pub(super) const fn nullable(mut self) -> Self {
        self.nullable = true;
        self
    }

    pub(super) const fn explicit_null(mut self) -> Self {
        self.explicit_null = true;
        self.nullable()
    }

    pub(super) const fn typed(mut self) -> Self {
        self.typed = true;
        self.nullable()
    }

    pub(super) const fn since_v5(mut self) -> Self {
        self.since_v5 = true;
        self
    }

    pub(super) const fn or(mut self, json: &'static str) -> Self {
        self.default = Some(json);
        self
    }
}

/// Returns each field of `record` with its value, or `None` where it has none.
pub(super) fn items(record: &dyn Record) -> impl Iterator<Item = (&Field, Option<Item<'_>>)> {
    let fields = record.fields().iter().enumerate();
    fields.map(|(index, field)| (field, item(field, record.get(index))))
}

#[inline(always)]
fn item<'a>(field: &Field, value: Ref<'a>) -> Option<Item<'a>> {
    match value {
        Ref::Text(text) => Some(Item::Text(text)),
        Ref::MaybeText(text) => text.as_ref().map(Item::Text),
        Ref::Bool(flag) => Some(Item::Bool(*flag)),
        Ref::MaybeBool(flag) => flag.map(Item::Bool),
        Ref::Int(number) => Some(Item::Integer((*number).into())),
        Ref::MaybeInt(number) => number.map(|number| Item::Integer(number.into())),
        Ref::Long(number) => Some(Item::Integer(*number)),
        Ref::Double(number) => Some(Item::Double(*number)),
        Ref::List(list) if list.is_empty() && field.nullable => None,
        Ref::List(list) => Some(Item::List(list)),
        Ref::Payload(payload) if payload.is_undefined() => None,
        Ref::Payload(payload) => Some(Item::Payload(payload)),
        Ref::Client(client) => Some(Item::Record(client)),
    }
}

/// Returns the fields that have a value, as JSON.
pub(super) fn describe(record: &dyn Record) -> Map<String, Value> {
    let describe_item = |item| match item {
        Item::Text(text) => text.as_str().into(),
        Item::Bool(flag) => flag.into(),
        Item::Integer(number) => number.into(),
        Item::Double(number) => super::value::describe_number(number),
        Item::List(list) => list.iter().map(Text::as_str).collect(),
        Item::Payload(payload) => payload.describe(),
        Item::Record(record) => Value::Object(describe(record)),
    };
    items(record)
        .filter_map(|(field, item)| Some((field.name.into(), describe_item(item?))))
        .collect()
}

impl<'a> Item<'a> {
    fn payload(self) -> Option<&'a Payload> {
        match self {
            Self::Payload(payload) => Some(payload),
            _ => None,
        }
    }
}
