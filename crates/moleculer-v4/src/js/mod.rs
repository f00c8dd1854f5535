//! JavaScript's values as a tree, and the conversions that the language makes between them.
//!
//! Validation, cache keys and span tags must come out as they do in Node.js. That depends on the
//! order of members and on the difference between undefined and null, which `serde_json::Value`
//! does not keep.

mod date;
mod number;

use std::borrow::Cow;

use indexmap::IndexMap;
pub(crate) use number::{parse_number, print_number};
use serde::{Serialize, Serializer};

use crate::{Date, Payload};

/// An object's members, in the order in which JavaScript lists them.
pub(crate) type Object = IndexMap<String, Js>;

/// One JavaScript value.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) enum Js {
    #[default]
    Undefined,
    Null,
    Bool(bool),
    Number(f64),
    /// An integer too large for a double, which keeps its digits on the way to a Rust handler.
    Long(i128),
    String(String),
    Buffer(Vec<u8>),
    /// A Date, in Unix milliseconds.
    Date(i64),
    /// The result of converting a value that is not a date to a Date.
    InvalidDate,
    Array(Vec<Js>),
    Object(Box<Object>),
}

impl Js {
    /// An object with these members. Names that are array indexes come first, as in JavaScript.
    pub(crate) fn object(mut members: Object) -> Self {
        if members.keys().any(|name| array_index(name).is_some()) {
            members.sort_by_cached_key(|name, _| array_index(name).unwrap_or(u32::MAX));
        }
        Self::Object(Box::new(members))
    }

    /// The member or element called `name`, or undefined.
    pub(crate) fn member(&self, name: &str) -> &Self {
        let found = match self {
            Self::Object(members) => members.get(name),
            Self::Array(items) => array_index(name).and_then(|index| items.get(index as usize)),
            _ => None,
        };
        found.unwrap_or(&Self::Undefined)
    }

    /// What a path such as `user.roles[0]` leads to, as lodash's `get` finds it.
    pub(crate) fn at_path(&self, path: &str) -> Cow<'_, Self> {
        match self.property(path) {
            found if *found == Self::Undefined && path.contains(['.', '[']) => path_steps(path)
                .fold(Cow::Borrowed(self), |value, name| match value {
                    Cow::Borrowed(value) => value.property(name),
                    Cow::Owned(value) => Cow::Owned(value.property(name).into_owned()),
                }),
            found => found,
        }
    }

    /// Like [`member`](Self::member), with a string's characters and the `length`.
    fn property(&self, name: &str) -> Cow<'_, Self> {
        Cow::Owned(match (self, array_index(name)) {
            (Self::Array(items), _) if name == "length" => items.len().into(),
            (Self::String(text), _) if name == "length" => length(text).into(),
            (Self::String(text), Some(index)) => {
                let unit = text.encode_utf16().nth(index as usize);
                unit.map_or(Self::Undefined, |unit| Self::String(String::from_utf16_lossy(&[unit])))
            }
            _ => return Cow::Borrowed(self.member(name)),
        })
    }

    pub(crate) fn as_str(&self) -> Option<&str> {
        match self {
            Self::String(text) => Some(text),
            _ => None,
        }
    }

    pub(crate) fn as_number(&self) -> Option<f64> {
        match *self {
            Self::Number(number) => Some(number),
            Self::Long(number) => Some(number as f64),
            _ => None,
        }
    }

    pub(crate) fn is_nullish(&self) -> bool {
        matches!(self, Self::Undefined | Self::Null)
    }

    /// Whether it is compared by identity: an object, an array, a Buffer or a Date.
    pub(crate) fn is_reference(&self) -> bool {
        matches!(
            self,
            Self::Buffer(_) | Self::Date(_) | Self::InvalidDate | Self::Array(_) | Self::Object(_)
        )
    }

    pub(crate) fn is_truthy(&self) -> bool {
        match self {
            Self::Undefined | Self::Null | Self::Bool(false) => false,
            Self::Number(number) => *number != 0.0 && !number.is_nan(),
            Self::String(text) => !text.is_empty(),
            _ => true,
        }
    }

    /// Converts as `String(value)` does in a process whose time zone is UTC.
    pub(crate) fn to_text(&self) -> Cow<'_, str> {
        match self {
            Self::Undefined => "undefined".into(),
            Self::Null => "null".into(),
            Self::Bool(flag) => flag.to_string().into(),
            Self::Number(number) => print_number(*number).into(),
            Self::Long(number) => number.to_string().into(),
            Self::String(text) => text.into(),
            Self::Buffer(bytes) => String::from_utf8_lossy(bytes),
            Self::Date(millis) => date::print(*millis).into(),
            Self::InvalidDate => "Invalid Date".into(),
            Self::Array(items) => join(items, ",").into(),
            Self::Object(_) => "[object Object]".into(),
        }
    }

    /// Converts as `Number(value)` does.
    pub(crate) fn to_number(&self) -> f64 {
        match self {
            Self::Null => 0.0,
            Self::Bool(flag) => f64::from(*flag),
            Self::Date(millis) => *millis as f64,
            other => other.as_number().unwrap_or_else(|| parse_number(&other.to_text())),
        }
    }

    /// The Unix milliseconds of `new Date(value)` in a process whose time zone is UTC.
    pub(crate) fn to_date(&self) -> Option<i64> {
        let millis = match self {
            Self::String(_) | Self::Buffer(_) | Self::Array(_) => date::parse(&self.to_text())?,
            other => other.to_number(),
        };
        (millis.abs() <= 8.64e15).then_some(millis as i64)
    }

    /// Compares as `===` does, for values that are never the same object.
    pub(crate) fn strictly_equals(&self, other: &Self) -> bool {
        !self.is_reference() && self == other
    }

    /// Compares as `==` does, for values that are never the same object.
    pub(crate) fn loosely_equals(&self, other: &Self) -> bool {
        match (self, other) {
            (a, b) if a.is_nullish() || b.is_nullish() => a.is_nullish() && b.is_nullish(),
            (a, b) if a.is_reference() && b.is_reference() => false,
            (Self::Bool(_) | Self::Number(_) | Self::Long(_), _)
            | (_, Self::Bool(_) | Self::Number(_) | Self::Long(_)) => {
                self.to_number() == other.to_number()
            }
            _ => self.to_text() == other.to_text(),
        }
    }
}

/// Joins as `items.join(separator)` does.
pub(crate) fn join(items: &[Js], separator: &str) -> String {
    let texts = items.iter().map(|item| if item.is_nullish() { "".into() } else { item.to_text() });
    texts.collect::<Vec<_>>().join(separator)
}

/// The names along a path such as `user.roles[0]`.
pub(crate) fn path_steps(path: &str) -> impl Iterator<Item = &str> {
    path.split(['.', '[', ']']).filter(|name| !name.is_empty())
}

/// The boolean that a form or a URL means by `text`, in the spellings that `convert` accepts.
pub(crate) fn parse_flag(text: &str) -> Option<bool> {
    match text {
        "true" | "1" | "on" => Some(true),
        "false" | "0" | "off" => Some(false),
        _ => None,
    }
}

/// A string's `length`, which counts UTF-16 code units.
pub(crate) fn length(text: &str) -> usize {
    if text.is_ascii() { text.len() } else { text.encode_utf16().count() }
}

/// Whether `trim` removes the character and `\s` matches it.
pub(crate) fn is_space(c: char) -> bool {
    c == '\u{feff}' || (c.is_whitespace() && c != '\u{85}')
}

fn array_index(name: &str) -> Option<u32> {
    let plain = name == "0" || name.starts_with(|c| matches!(c, '1'..='9'));
    plain.then(|| name.parse().ok())?.filter(|index| *index < u32::MAX)
}

impl From<&str> for Js {
    fn from(text: &str) -> Self {
        Self::String(text.to_owned())
    }
}

impl From<usize> for Js {
    fn from(count: usize) -> Self {
        Self::Number(count as f64)
    }
}

impl Serialize for Js {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Undefined => Payload::UNDEFINED.serialize(serializer),
            Self::Null | Self::InvalidDate => serializer.serialize_unit(),
            Self::Bool(flag) => serializer.serialize_bool(*flag),
            Self::Number(number) if number.fract() == 0.0 && number.abs() < 2f64.powi(53) => {
                serializer.serialize_i64(*number as i64)
            }
            Self::Number(number) => serializer.serialize_f64(*number),
            Self::Long(number) if (i64::MIN.into()..=u64::MAX.into()).contains(number) => {
                serializer.serialize_i128(*number)
            }
            Self::Long(number) => serializer.serialize_f64(*number as f64),
            Self::String(text) => serializer.serialize_str(text),
            Self::Buffer(bytes) => Payload::buffer(bytes.clone()).serialize(serializer),
            Self::Date(millis) => Date::from_millis(*millis).serialize(serializer),
            Self::Array(items) => serializer.collect_seq(items),
            Self::Object(members) => serializer
                .collect_map(members.iter().filter(|(_, value)| **value != Self::Undefined)),
        }
    }
}
