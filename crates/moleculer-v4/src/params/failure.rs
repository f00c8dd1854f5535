//! A validation failure: where it occurred, and its entry in a `ValidationError`.

use std::borrow::Cow;

use serde_json::{Value, json};

use super::rule::Rule;
use crate::js::Js;

/// The most of a record's key that a field's name repeats, since every failure below it does so.
const MAX_KEY_BYTES: usize = 1024;

/// The path from the params to one value. It becomes text only when a rule fails.
#[derive(Clone, Copy)]
pub(super) enum Path<'a> {
    Root,
    Property(&'a Path<'a>, &'a str),
    Element(&'a Path<'a>, usize),
    Key(&'a Path<'a>, &'a str),
}

/// The value that is being checked, and by which rule.
#[derive(Clone, Copy)]
pub(super) struct At<'a> {
    pub(super) rule: &'a Rule,
    pub(super) path: &'a Path<'a>,
    pub(super) label: Option<&'a str>,
    /// The nearest object around the value, in which `equal` looks for its other field.
    pub(super) parent: &'a Js,
}

pub(super) struct Failure {
    pub(super) kind: &'static str,
    template: Cow<'static, str>,
    pub(super) field: Option<String>,
    label: Option<String>,
    expected: Js,
    pub(super) actual: Js,
}

impl Path<'_> {
    /// The field's name, or `None` for the params as a whole.
    pub(super) fn field(&self) -> Option<String> {
        let before = |parent: &Path<'_>| parent.field().filter(|field| !field.is_empty());
        Some(match *self {
            Path::Root => return None,
            Path::Element(parent, index) => {
                format!("{}[{index}]", before(parent).unwrap_or_default())
            }
            Path::Property(parent, name) => match before(parent) {
                None => name.into(),
                Some(before) if is_identifier(name) => format!("{before}.{name}"),
                Some(before) => format!("{before}['{name}']"),
            },
            Path::Key(parent, key) => {
                let key = &key[..key.floor_char_boundary(MAX_KEY_BYTES)];
                before(parent).map_or_else(|| key.into(), |before| format!("{before}.{key}"))
            }
        })
    }
}

fn is_identifier(name: &str) -> bool {
    name.starts_with(|c: char| !c.is_ascii_digit())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '_' | '$'))
}

impl Failure {
    pub(super) fn new(at: At<'_>, kind: &'static str, expected: Js, actual: Js) -> Self {
        let own = at.rule.messages.get(kind).cloned();
        let mut template = own.map_or(message(kind).into(), Cow::Owned);
        if at.rule.is_for_keys && kind.starts_with("string") {
            template = template.replacen(" field ", " key ", 1).into();
        }
        Self {
            kind,
            template,
            field: at.path.field(),
            label: at.label.map(Into::into),
            expected,
            actual,
        }
    }

    /// Updates the failure's copy of an object or array. In JavaScript the failure refers to the
    /// value, and so shows later changes.
    pub(super) fn refresh(&mut self, value: &Js) {
        if matches!(
            (&self.actual, value),
            (Js::Object(_), Js::Object(_)) | (Js::Array(_), Js::Array(_))
        ) {
            self.actual = value.clone();
        }
    }

    pub(super) fn describe(&self) -> Value {
        let mut entry = json!({"type": self.kind, "message": self.message()});
        for (name, text) in [("field", &self.field), ("label", &self.label)] {
            if let Some(text) = text {
                entry[name] = text.as_str().into();
            }
        }
        for (name, value) in [("expected", &self.expected), ("actual", &self.actual)] {
            if *value != Js::Undefined {
                entry[name] = serde_json::to_value(value).unwrap_or_default();
            }
        }
        entry
    }

    /// Fills in the template in one pass, so that no value is read as a template itself.
    fn message(&self) -> String {
        let field = self.label.as_deref().or(self.field.as_deref()).unwrap_or_default().into();
        let slots = [("field}", &field), ("expected}", &self.expected), ("actual}", &self.actual)];
        let mut pieces = self.template.split('{');
        let mut message = pieces.next().unwrap_or_default().to_owned();
        for piece in pieces {
            match slots.iter().find_map(|(name, value)| Some((*value, piece.strip_prefix(name)?))) {
                Some((Js::Undefined | Js::Null, rest)) => message.push_str(rest),
                Some((value, rest)) => message.extend([&value.to_text(), rest]),
                None => message.extend(["{", piece]),
            }
        }
        message
    }
}

/// The message for each type of failure. Clients show these to people and match on them, so they
/// are word for word what a Node.js service answers.
fn message(kind: &str) -> &'static str {
    macro_rules! field {
        ($rest:literal) => {
            concat!("The '{field}' field ", $rest, ".")
        };
    }
    match kind {
        "required" => field!("is required"),
        "forbidden" => field!("is forbidden"),
        "string" => field!("must be a string"),
        "stringEmpty" | "emailEmpty" | "urlEmpty" => field!("must not be empty"),
        "stringMin" | "emailMin" => {
            field!("length must be greater than or equal to {expected} characters long")
        }
        "stringMax" | "emailMax" => {
            field!("length must be less than or equal to {expected} characters long")
        }
        "stringLength" => field!("length must be {expected} characters long"),
        "stringPattern" => field!("fails to match the required pattern"),
        "stringContains" => field!("must contain the '{expected}' text"),
        "stringEnum" => field!("does not match any of the allowed values"),
        "stringNumeric" => field!("must be a numeric string"),
        "stringAlpha" => field!("must be an alphabetic string"),
        "stringAlphanum" => field!("must be an alphanumeric string"),
        "stringAlphadash" => field!("must be an alphadash string"),
        "stringHex" => field!("must be a hex string"),
        "stringSingleLine" => field!("must be a single line string"),
        "stringBase64" => field!("must be a base64 string"),
        "number" => field!("must be a number"),
        "numberMin" => field!("must be greater than or equal to {expected}"),
        "numberMax" => field!("must be less than or equal to {expected}"),
        "numberEqual" => field!("must be equal to {expected}"),
        "numberNotEqual" => field!("can't be equal to {expected}"),
        "numberInteger" => field!("must be an integer"),
        "numberPositive" => field!("must be a positive number"),
        "numberNegative" => field!("must be a negative number"),
        "array" | "tuple" => field!("must be an array"),
        "arrayEmpty" | "tupleEmpty" => field!("must not be an empty array"),
        "arrayMin" => field!("must contain at least {expected} items"),
        "arrayMax" => field!("must contain less than or equal to {expected} items"),
        "arrayLength" | "tupleLength" => field!("must contain {expected} items"),
        "arrayContains" => field!("must contain the '{expected}' item"),
        "arrayUnique" => {
            "The '{actual}' value in '{field}' field does not unique the '{expected}' values."
        }
        "arrayEnum" => {
            "The '{actual}' value in '{field}' field does not match any of the '{expected}' values."
        }
        "boolean" => field!("must be a boolean"),
        "currency" => "The '{field}' must be a valid currency format",
        "date" => field!("must be a Date"),
        "enumValue" => field!("value '{expected}' does not match any of the allowed values"),
        "equalValue" => field!("value must be equal to '{expected}'"),
        "equalField" => field!("value must be equal to '{expected}' field value"),
        "email" => field!("must be a valid e-mail"),
        "luhn" => field!("must be a valid checksum luhn"),
        "mac" => field!("must be a valid MAC address"),
        "object" | "record" => "The '{field}' must be an Object.",
        "objectStrict" => "The object '{field}' contains forbidden keys: '{actual}'.",
        "objectMinProps" => "The object '{field}' must contain at least {expected} properties.",
        "objectMaxProps" => "The object '{field}' must contain {expected} properties at most.",
        "url" => field!("must be a valid URL"),
        "uuid" => field!("must be a valid UUID"),
        "uuidVersion" => field!("must be a valid UUID version provided"),
        _ => field!("is invalid"),
    }
}
