//! The part of a subject that a record's declaration gives.

use std::borrow::Cow;

use mesh_core::{Error, Result};

use super::{
    datum::Datum,
    subject::{token, tokens},
};

/// Dot-separated tokens, of which one may vary: `{fieldName}`, `{a|b}` or `*`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Template(pub(crate) &'static str);

/// The token that varies, with the text on either side of it.
struct Gap {
    before: &'static str,
    filler: Filler,
    after: &'static str,
}

#[derive(Clone, Copy)]
enum Filler {
    Field(&'static str),
    OneOf(&'static str),
    Any,
}

impl Template {
    /// Whether a subject with this path carries the record. Events may have `extra` tokens.
    pub(crate) fn matches(self, path: &str, extra: bool) -> bool {
        let ends = |rest: &str| rest.is_empty() || (extra && rest.starts_with('.'));
        let Some(gap) = self.gap() else {
            return path.strip_prefix(self.0).is_some_and(ends);
        };
        path.strip_prefix(gap.before).is_some_and(|rest| {
            let (varying, rest) = rest.split_at(rest.find('.').unwrap_or(rest.len()));
            gap.admits(varying)
                && (gap.spans_tokens() || rest.strip_prefix(gap.after).is_some_and(ends))
        })
    }

    /// The path on which to send `record`.
    pub(crate) fn path(
        self,
        record: Datum<'_>,
        variant: Option<&str>,
    ) -> Result<Cow<'static, str>> {
        let Some(gap) = self.gap() else {
            return self.fixed(variant).map(Cow::Borrowed);
        };
        let filled = match (gap.filler, variant) {
            (Filler::Field(name), None) => gap.fill(record.text(name)?.unwrap_or_default()),
            (Filler::Field(name), Some(_)) => {
                Err(Error::invalid(format_args!("the field {name} chooses it, not a variant")))
            }
            (_, Some(variant)) => gap.fill(variant),
            (_, None) => Err(Error::invalid("name one with .variant(..)")),
        };
        filled.map(Cow::Owned).map_err(|error| self.blame(error))
    }

    /// The patterns, none overlapping another, that receive all variants or `only` one.
    pub(crate) fn patterns(self, only: Option<&str>, extra: bool) -> Result<Vec<String>> {
        let (pattern, extra) = match (self.gap(), only) {
            (None, _) => (self.fixed(only)?.to_owned(), extra),
            (Some(gap), None) if gap.spans_tokens() => (format!("{}>", gap.before), false),
            (Some(gap), None) => (format!("{}*{}", gap.before, gap.after), extra),
            // After the name `a`, one more token makes the other name `a.b`.
            (Some(gap), Some(only)) => {
                (gap.fill(only).map_err(|e| self.blame(e))?, extra && !gap.spans_tokens())
            }
        };
        let longer = extra.then(|| format!("{pattern}.>"));
        Ok([pattern].into_iter().chain(longer).collect())
    }

    /// The varying token of a path that matches.
    pub(crate) fn variant(self, path: &str) -> Option<&str> {
        let gap = self.gap()?;
        path.strip_prefix(gap.before)?.strip_suffix(gap.after)
    }

    /// The path of a record whose subject does not vary.
    pub(crate) fn fixed(self, variant: Option<&str>) -> Result<&'static str> {
        match (self.gap(), variant) {
            (None, None) => Ok(self.0),
            (None, Some(_)) => Err(self.blame(Error::invalid("it has no variants"))),
            (Some(_), _) => Err(self.blame(Error::invalid("a response's subject cannot vary"))),
        }
    }

    fn gap(self) -> Option<Gap> {
        let start = self.0.bytes().position(|byte| matches!(byte, b'{' | b'*'))?;
        let (before, rest) = self.0.split_at(start);
        let (varying, after) = rest.split_at(rest.find('.').unwrap_or(rest.len()));
        let filler = match varying.trim_matches(['{', '}']) {
            "*" => Filler::Any,
            choices if choices.contains('|') => Filler::OneOf(choices),
            name => Filler::Field(name),
        };
        Some(Gap { before, filler, after })
    }

    fn blame(self, error: Error) -> Error {
        error.context(format_args!("the subject {}", self.0))
    }
}

impl Gap {
    /// A final name from the record, such as a time series's, may hold dots.
    fn spans_tokens(&self) -> bool {
        matches!(self.filler, Filler::Field(_)) && self.after.is_empty()
    }

    fn admits(&self, text: &str) -> bool {
        match self.filler {
            Filler::OneOf(choices) => choices.split('|').any(|choice| choice == text),
            _ => !text.is_empty(),
        }
    }

    fn fill(&self, text: &str) -> Result<String> {
        let check = if self.spans_tokens() { tokens } else { token };
        match self.admits(check("a token", text)?) {
            true => Ok([self.before, text, self.after].concat()),
            false => Err(Error::invalid(format_args!("it has no variant {text:?}"))),
        }
    }
}
