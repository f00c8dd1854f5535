//! Python's format strings, for one value.

use serde_json::Value;

use super::{MAX_SOURCE, format_spec::FormatSpec, object::Object};
use crate::{Error, Result};

/// A Python format string that takes one value, such as the instrument command `VOLT {:.3f}`.
///
/// It may hold `{}` once or `{0}` any number of times. Values are spelt as Python spells them:
/// `5.0`, `1e-05`, `True`.
///
/// ```
/// let command = dripline::Template::new("VOLT {:.3f};VOLT?")?;
/// assert_eq!(command.format(&2.5.into())?, "VOLT 2.500;VOLT?");
/// # Ok::<(), dripline::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Template {
    /// The text before the first placeholder.
    pub(super) head: String,
    /// Each placeholder, with the text that follows it.
    pub(super) rest: Vec<(Placeholder, String)>,
}

#[derive(Clone, Debug)]
pub(super) struct Placeholder {
    /// Whether it has `!r`, which puts text in quotes.
    repr: bool,
    spec: FormatSpec,
}

impl Template {
    /// Reads a format string.
    ///
    /// # Errors
    ///
    /// Fails if Python would refuse it for a single value, or if it is over 4,096 bytes long.
    pub fn new(source: &str) -> Result<Self> {
        if source.len() > MAX_SOURCE {
            return Err(Error::invalid(format_args!("it is over {MAX_SOURCE} bytes long")));
        }
        let mut template = Self { head: String::new(), rest: Vec::new() };
        let (mut rest, mut unnumbered) = (source, false);
        while let Some(at) = rest.find(['{', '}']) {
            let (brace, after) = (&rest[at..=at], &rest[at + 1..]);
            template.push(&rest[..at]);
            if let Some(after) = after.strip_prefix(brace) {
                template.push(brace);
                rest = after;
                continue;
            }
            let Some((field, after)) = after.split_once('}').filter(|_| brace == "{") else {
                let message = format_args!("a {brace} has no partner; write it twice for a brace");
                return Err(Error::invalid(message));
            };
            unnumbered |= !field.starts_with('0');
            template.rest.push((Placeholder::new(field)?, String::new()));
            rest = after;
        }
        template.push(rest);
        if unnumbered && template.rest.len() > 1 {
            return Err(Error::invalid("{} may stand only once; write {0} to repeat the value"));
        }
        Ok(template)
    }

    /// Fills in `value`. Text that reads as a number fits a numeric format such as `{:.1f}`.
    ///
    /// # Errors
    ///
    /// Fails if the value is a map, or does not fit a placeholder's format.
    pub fn format(&self, value: &Value) -> Result<String> {
        let (value, mut text) = (Object::from_json(value)?, self.head.clone());
        for (placeholder, after) in &self.rest {
            text = text + &placeholder.format(&value)? + after;
            super::check_size(text.len())?;
        }
        Ok(text)
    }

    pub(super) fn has_placeholder_before(&self, text: &str) -> bool {
        self.rest.iter().any(|(_, after)| after.trim_start().starts_with(text))
    }

    fn push(&mut self, text: &str) {
        self.rest.last_mut().map_or(&mut self.head, |(_, after)| after).push_str(text);
    }
}

impl Placeholder {
    fn new(field: &str) -> Result<Self> {
        let (name, spec) = field.split_once(':').unwrap_or((field, ""));
        let conversion = name.strip_prefix('0').unwrap_or(name);
        if !["", "!s", "!r"].contains(&conversion) {
            let message = format_args!("{{{field}}} is not {{}}, {{0}} or a form like {{:.1f}}");
            return Err(Error::invalid(message));
        }
        Ok(Self { repr: conversion == "!r", spec: FormatSpec::new(spec)? })
    }

    pub(super) fn format(&self, value: &Object) -> Result<String> {
        if self.repr {
            return self.spec.format(&Object::Text(value.repr()));
        }
        self.spec.format(value)
    }
}
