//! The part of a subject that a record's declaration gives.

use std::borrow::Cow;

use mesh_core::{Error, Result};

use super::{
    datum::Datum,
    subject::{token, tokens},
};

/// Dot-separated tokens, of which one may vary: `{fieldName}`, `{a|b}` or `*`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Template(
    &'static str,
    /// Where the token that varies begins.
    Option<usize>,
);

/// The token that varies, with the text on either side of it.
struct Placeholder {
    before: &'static str,
    filler: PlaceholderKind,
    after: &'static str,
}

#[derive(Clone, Copy)]
enum PlaceholderKind {
    Field(&'static str),
    OneOf(&'static str),
    Any,
}

impl Template {
    pub(crate) fn as_str(self) -> &'static str {
        self.0
    }

    pub(super) const fn new(text: &'static str) -> Self {
        let mut at = 0;
        while at < text.len() && !matches!(text.as_bytes()[at], b'{' | b'*') {
            at += 1;
        }
        Self(text, if at < text.len() { Some(at) } else { None })
    }

    /// Whether a subject with this path carries the record. Events may have `extra` tokens.
    pub(crate) fn matches(self, path: &str, extra: bool) -> bool {
        let ends = |rest: &str| rest.is_empty() || (extra && rest.starts_with('.'));
        let Some(placeholder) = self.placeholder() else {
            return path.strip_prefix(self.0).is_some_and(ends);
        };
        path.strip_prefix(placeholder.before).is_some_and(|rest| {
            let (varying, rest) = rest.split_at(rest.find('.').unwrap_or(rest.len()));
            placeholder.admits(varying)
                && (placeholder.spans_tokens()
                    || rest.strip_prefix(placeholder.after).is_some_and(ends))
        })
    }

    /// The path on which to send `record`.
    pub(crate) fn path(
        self,
        record: Datum<'_>,
        variant: Option<&str>,
    ) -> Result<Cow<'static, str>> {
        let Some(placeholder) = self.placeholder() else {
            return self.fixed(variant).map(Cow::Borrowed);
        };
        let filled = match (placeholder.filler, variant) {
            (PlaceholderKind::Field(name), None) => {
                placeholder.fill(record.text(name)?.unwrap_or_default())
            }
            (PlaceholderKind::Field(name), Some(_)) => {
                Err(Error::invalid(format_args!("the field {name} chooses it, not a variant")))
            }
            (_, Some(variant)) => placeholder.fill(variant),
            (_, None) => Err(Error::invalid("name one with .variant(..)")),
        };
        filled.map(Cow::Owned).map_err(|error| self.add_context(error))
    }

    /// The patterns, none overlapping another, that receive all variants or `only` one.
    pub(crate) fn patterns(self, only: Option<&str>, extra: bool) -> Result<Vec<String>> {
        let (pattern, extra) = match (self.placeholder(), only) {
            (None, _) => (self.fixed(only)?.to_owned(), extra),
            (Some(placeholder), None) if placeholder.spans_tokens() => {
                (format!("{}>", placeholder.before), false)
            }
            (Some(placeholder), None) => {
                (format!("{}*{}", placeholder.before, placeholder.after), extra)
            }
            // After the name `a`, one more token makes the other name `a.b`.
            (Some(placeholder), Some(only)) => (
                placeholder.fill(only).map_err(|e| self.add_context(e))?,
                extra && !placeholder.spans_tokens(),
            ),
        };
        let longer = extra.then(|| format!("{pattern}.>"));
        Ok([pattern].into_iter().chain(longer).collect())
    }

    /// The varying token of a path that matches.
    pub(crate) fn variant(self, path: &str) -> Option<&str> {
        let placeholder = self.placeholder()?;
        path.strip_prefix(placeholder.before)?.strip_suffix(placeholder.after)
    }

    /// The path of a record whose subject does not vary.
    pub(crate) fn fixed(self, variant: Option<&str>) -> Result<&'static str> {
        match (self.placeholder(), variant) {
            (None, None) => Ok(self.0),
            (None, Some(_)) => Err(self.add_context(Error::invalid("it has no variants"))),
            (Some(_), _) => {
                Err(self.add_context(Error::invalid("a response's subject cannot vary")))
            }
        }
    }

    fn placeholder(self) -> Option<Placeholder> {
        let (before, rest) = self.0.split_at(self.1?);
        let (varying, after) = rest.split_at(rest.find('.').unwrap_or(rest.len()));
        let filler = match varying.trim_matches(['{', '}']) {
            "*" => PlaceholderKind::Any,
            choices if choices.contains('|') => PlaceholderKind::OneOf(choices),
            name => PlaceholderKind::Field(name),
        };
        Some(Placeholder { before, filler, after })
    }

    fn add_context(self, error: Error) -> Error {
        error.context(format_args!("the subject {}", self.0))
    }
}

impl Placeholder {
    /// A final name from the record, such as a time series's, may hold dots.
    fn spans_tokens(&self) -> bool {
        matches!(self.filler, PlaceholderKind::Field(_)) && self.after.is_empty()
    }

    fn admits(&self, text: &str) -> bool {
        match self.filler {
            PlaceholderKind::OneOf(choices) => choices.split('|').any(|choice| choice == text),
            _ => !text.is_empty(),
        }
    }

    fn fill(&self, text: &str) -> Result<String> {
        let check = if self.spans_tokens() { tokens } else { token };
        if self.admits(check("a token", text)?) {
            Ok([self.before, text, self.after].concat())
        } else {
            Err(Error::invalid(format_args!("it has no variant {text:?}")))
        }
    }
}
