//! Reading the options of one rule, such as `min` or `convert`.

use mesh_core::{Error, Result};

use super::rule::Bounds;
use crate::js::{Js, Object, parse_number};

/// A rule in its long form. Options that no rule knows, such as `description`, are ignored.
pub(super) struct Options(pub(super) Object);

impl Options {
    pub(super) fn get(&self, name: &str) -> &Js {
        self.0.get(name).unwrap_or(&Js::Undefined)
    }

    /// The option, unless it is missing or null.
    pub(super) fn given(&self, name: &str) -> Option<&Js> {
        Some(self.get(name)).filter(|value| !value.is_nullish())
    }

    /// The option, if JavaScript takes it for true.
    pub(super) fn truthy(&self, name: &str) -> Option<&Js> {
        Some(self.get(name)).filter(|value| value.is_truthy())
    }

    pub(super) fn is_true(&self, name: &str) -> bool {
        *self.get(name) == Js::Bool(true)
    }

    pub(super) fn is_false(&self, name: &str) -> bool {
        *self.get(name) == Js::Bool(false)
    }

    /// A number, which may be written in quotes.
    pub(super) fn number(&self, name: &str) -> Result<Option<f64>> {
        let read = |value: &Js| {
            let quoted = value.as_str().filter(|text| !text.is_empty()).map(parse_number);
            let number = value.as_number().or(quoted).filter(|number| !number.is_nan());
            number.ok_or_else(|| wrong(name, "a number"))
        };
        self.given(name).map(read).transpose()
    }

    pub(super) fn list(&self, name: &str) -> Result<Option<Vec<Js>>> {
        match self.given(name) {
            None => Ok(None),
            Some(Js::Array(items)) => Ok(Some(items.clone())),
            Some(_) => Err(wrong(name, "an array")),
        }
    }

    pub(super) fn bounds(&self, min: &str, max: &str, exact: Option<&str>) -> Result<Bounds> {
        let exact = exact.map(|name| self.number(name)).transpose()?.flatten();
        Ok(Bounds { min: self.number(min)?, max: self.number(max)?, exact })
    }
}

/// The error for an option of the wrong type.
pub(super) fn wrong(option: &str, wanted: &str) -> Error {
    Error::invalid(format_args!("the option {option:?} must be {wanted}"))
}
