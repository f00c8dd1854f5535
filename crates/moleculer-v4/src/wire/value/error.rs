//! Why a value could not be read or written, and where.

use std::fmt::{self, Write};

use mesh_core::{Error, text};
use serde::{de, ser};

use super::Payload;

/// The longest piece of a value from the network that an error message quotes.
const EXCERPT_BYTES: usize = 200;

pub(in crate::wire) type CodecResult<T> = Result<T, CodecError>;

/// A value does not fit the type that it was parsed into.
///
/// The fields are those of an entry in a `ValidationError`'s data.
///
/// ```
/// #[derive(Debug, serde::Deserialize)]
/// struct Order {
///     quantity: u32,
/// }
///
/// let params = moleculer_v4::Payload::from_json(r#"{"quantity":"many"}"#, &Default::default())?;
/// let mismatch = params.parse::<Order>().unwrap_err();
/// assert_eq!((mismatch.field.as_str(), mismatch.rule), ("quantity", "number"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Mismatch {
    /// The path to the value, such as `items[2].price`. It is empty for the whole payload.
    pub field: String,
    /// The name that Node.js's validator gives the broken rule: `required`, `number`,
    /// `numberInteger`, `string`, `boolean`, `array`, `object`, `enumValue` or `forbidden`;
    /// `invalid` for any other.
    pub rule: &'static str,
    /// A sentence that names the field.
    pub message: String,
    /// The value, unless it is missing or takes more than a kilobyte.
    pub actual: Payload,
}

/// The error of the reader and the writer. Its path is gathered as it travels up, which costs
/// nothing while all goes well.
#[derive(Debug)]
pub(in crate::wire) struct CodecError(Box<Inner>);

#[derive(Debug)]
struct Inner {
    message: String,
    /// The path to the value, innermost step first.
    path: Vec<Step>,
    rule: Option<&'static str>,
    wrong_type: bool,
    actual: Option<Payload>,
}

#[derive(Debug)]
enum Step {
    Member(String),
    Element(usize),
}

/// Returns the start of a string from the network, short enough for a message.
pub(in crate::wire) fn excerpt(text: &str) -> &str {
    &text[..text.floor_char_boundary(EXCERPT_BYTES)]
}

impl CodecError {
    #[cold]
    pub(in crate::wire) fn new(message: impl fmt::Display) -> Self {
        Self(Box::new(Inner {
            message: text::printable(excerpt(&message.to_string())).into_owned(),
            path: Vec::new(),
            rule: None,
            wrong_type: false,
            actual: None,
        }))
    }

    pub(in crate::wire) fn truncated() -> Self {
        Self::new("the data ends too early")
    }

    #[cold]
    pub(in crate::wire) fn in_member(mut self, name: &str) -> Self {
        let name = text::printable(excerpt(name)).into_owned();
        self.0.path.push(Step::Member(name));
        self
    }

    #[cold]
    pub(super) fn in_element(mut self, index: usize) -> Self {
        self.0.path.push(Step::Element(index));
        self
    }

    /// Records what was wanted and what was there, if the error is this value's own.
    #[cold]
    pub(super) fn at_value(
        mut self,
        rule: &'static str,
        actual: impl FnOnce() -> Option<Payload>,
    ) -> Self {
        if self.0.path.is_empty() && self.0.actual.is_none() {
            let actual = actual();
            if self.0.wrong_type {
                let nothing = actual.as_ref().is_some_and(Payload::is_nullish);
                self.0.rule = Some(if nothing { "required" } else { rule });
            }
            self.0.actual = Some(actual.unwrap_or_default());
        }
        self
    }

    fn breaking(mut self, rule: &'static str) -> Self {
        self.0.rule = Some(rule);
        self
    }

    fn path(&self) -> String {
        let mut path = String::new();
        for step in self.0.path.iter().rev() {
            let _infallible = match step {
                Step::Member(name) if path.is_empty() => write!(path, "{name}"),
                Step::Member(name) => write!(path, ".{name}"),
                Step::Element(index) => write!(path, "[{index}]"),
            };
        }
        path
    }
}

impl fmt::Display for CodecError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.0.path.is_empty() {
            write!(f, "{}: ", self.path())?;
        }
        f.write_str(&self.0.message)
    }
}

impl std::error::Error for CodecError {}

impl ser::Error for CodecError {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self::new(message)
    }
}

impl de::Error for CodecError {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self::new(message)
    }

    fn invalid_type(found: de::Unexpected<'_>, expected: &dyn de::Expected) -> Self {
        let mut error = Self::new(format_args!("expected {expected}, found {found}"));
        error.0.wrong_type = true;
        error
    }

    fn missing_field(name: &'static str) -> Self {
        Self::new("missing").breaking("required").in_member(name)
    }

    fn unknown_field(name: &str, _: &'static [&'static str]) -> Self {
        Self::new("unknown").breaking("forbidden").in_member(name)
    }

    fn unknown_variant(_: &str, variants: &'static [&'static str]) -> Self {
        Self::new(format_args!("expected one of {}", variants.join(", "))).breaking("enumValue")
    }
}

impl From<CodecError> for Mismatch {
    fn from(error: CodecError) -> Self {
        let field = error.path();
        let rule = error.0.rule.unwrap_or("invalid");
        let actual = error.0.actual.unwrap_or_default();
        let subject = match field.as_str() {
            "" => "The value".to_owned(),
            field => format!("The '{field}' field"),
        };
        let (rule, message) = match rule {
            "number" if actual.is_number() => {
                ("numberInteger", format!("{subject} must be an integer."))
            }
            "required" | "forbidden" => (rule, format!("{subject} is {rule}.")),
            "number" | "string" | "boolean" => (rule, format!("{subject} must be a {rule}.")),
            "array" | "object" => (rule, format!("{subject} must be an {rule}.")),
            _ => (rule, format!("{subject} is invalid: {}.", error.0.message)),
        };
        Self { field, rule, message, actual }
    }
}

impl fmt::Display for Mismatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Mismatch {}

impl From<Mismatch> for Error {
    fn from(mismatch: Mismatch) -> Self {
        Self::invalid(&mismatch).with_detail(mismatch)
    }
}
