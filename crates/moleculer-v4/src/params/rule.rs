//! The rules of a compiled schema.

use std::collections::HashMap;

use super::{pattern::Pattern, string::StringRule};
use crate::js::Js;

/// What one value must be.
pub(super) struct Rule {
    pub(super) kind: Kind,
    pub(super) allows_undefined: bool,
    pub(super) allows_null: bool,
    /// The value that replaces a missing one. It is not checked itself.
    pub(super) default: Option<Js>,
    /// The name that messages use for the field.
    pub(super) label: Option<String>,
    /// The messages that replace the usual ones, by the type of the failure.
    pub(super) messages: HashMap<String, String>,
    /// Whether it checks a record's keys, whose messages say "key" for "field".
    pub(super) is_for_keys: bool,
}

pub(super) enum Kind {
    Any,
    Array(Box<ArrayRule>),
    Boolean { convert: bool },
    Currency(Pattern),
    Date { convert: bool },
    Email { allows_empty: bool, normalize: bool, precise: bool, length: Bounds },
    Enum(Vec<Js>),
    EqualField { field: String, strict: bool },
    EqualValue { value: Js, strict: bool },
    Forbidden { remove: bool },
    Luhn,
    Mac,
    Multi(Vec<Rule>),
    Number(NumberRule),
    Object(ObjectRule),
    Record { key: Box<Rule>, value: Box<Rule> },
    String(Box<StringRule>),
    Tuple { refuses_empty: bool, items: Option<Vec<Rule>> },
    Url { allows_empty: bool },
    Uuid { version: Option<f64> },
}

/// Limits on a number, a length or a count.
#[derive(Clone, Copy, Default)]
pub(super) struct Bounds {
    pub(super) min: Option<f64>,
    pub(super) max: Option<f64>,
    pub(super) exact: Option<f64>,
}

pub(super) struct ArrayRule {
    pub(super) convert: bool,
    pub(super) refuses_empty: bool,
    pub(super) length: Bounds,
    pub(super) contains: Option<Js>,
    pub(super) unique: bool,
    pub(super) allowed: Option<Vec<Js>>,
    pub(super) items: Option<Rule>,
}

pub(super) struct NumberRule {
    pub(super) convert: bool,
    pub(super) bounds: Bounds,
    pub(super) not_equal: Option<f64>,
    pub(super) integer: bool,
    pub(super) positive: bool,
    pub(super) negative: bool,
}

pub(super) struct ObjectRule {
    pub(super) properties: Vec<(String, Rule)>,
    pub(super) unknown: Unknown,
    /// The names of the members that the rule lists.
    pub(super) known: Vec<String>,
    pub(super) count: Bounds,
}

/// What becomes of a member that an object's rule does not name.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Unknown {
    Keep,
    Refuse,
    Remove,
}
