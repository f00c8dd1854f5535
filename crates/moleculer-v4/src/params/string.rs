//! The rule for strings: its sanitizers, and then its checks.

use mesh_core::Result;

use super::{
    check::Checker,
    failure::At,
    formats::{self, consists_of},
    options::{Options, wrong},
    pattern::Pattern,
    rule::Bounds,
};
use crate::js::{self, Js, is_space};

type Sanitizer = Box<dyn Fn(&str) -> String + Send + Sync>;

/// An option, the type of its failure, and its test.
type Format = (&'static str, &'static str, fn(&str) -> bool);

const FORMATS: [Format; 7] = [
    ("numeric", "stringNumeric", formats::is_numeric),
    ("alpha", "stringAlpha", |text| consists_of(text, |c| c.is_ascii_alphabetic())),
    ("alphanum", "stringAlphanum", |text| consists_of(text, |c| c.is_ascii_alphanumeric())),
    ("alphadash", "stringAlphadash", |text| {
        consists_of(text, |c| c.is_ascii_alphanumeric() || matches!(c, '_' | '-'))
    }),
    ("hex", "stringHex", |text| text.len().is_multiple_of(2) && formats::is_hex(text)),
    ("singleLine", "stringSingleLine", |text| !text.contains('\n')),
    ("base64", "stringBase64", formats::is_base64),
];

/// The longest that a schema may pad a string to.
const MAX_PADDING: f64 = 65_536.0;

pub(super) struct StringRule {
    convert: bool,
    sanitizers: Vec<Sanitizer>,
    /// True lets an empty string pass every check, and false refuses it.
    empty: Option<bool>,
    length: Bounds,
    pattern: Option<Pattern>,
    contains: Option<String>,
    allowed: Option<Vec<Js>>,
    formats: Vec<Format>,
}

impl StringRule {
    pub(super) fn compile(options: &Options) -> Result<Self> {
        let pattern = options.given("pattern").map(|pattern| {
            let source = pattern.as_str().ok_or_else(|| wrong("pattern", "a string"))?;
            Pattern::new(source, options.get("patternFlags").as_str().unwrap_or_default())
        });
        Ok(Self {
            convert: options.is_true("convert"),
            sanitizers: sanitizers(options)?,
            empty: options
                .is_true("empty")
                .then_some(true)
                .or(options.is_false("empty").then_some(false)),
            length: options.bounds("min", "max", Some("length"))?,
            pattern: pattern.transpose()?,
            contains: options.given("contains").map(|part| part.to_text().into_owned()),
            allowed: options.list("enum")?,
            formats: FORMATS.into_iter().filter(|(name, ..)| options.is_true(name)).collect(),
        })
    }

    /// Returns the string that replaces `value`, if one does.
    pub(super) fn check(&self, checker: &mut Checker, at: At<'_>, value: &Js) -> Option<Js> {
        if !self.convert && value.as_str().is_none() {
            checker.fail(at, "string", value);
            return None;
        }
        let original = value.to_text();
        let mut sanitized: Option<String> = None;
        for sanitize in &self.sanitizers {
            sanitized = Some(sanitize(sanitized.as_deref().unwrap_or(&original)));
        }
        let text = sanitized.as_deref().unwrap_or(&original);
        if !(text.is_empty() && self.empty == Some(true)) {
            self.check_text(checker, at, text, &original);
        }
        (value.as_str() != Some(text)).then(|| text.into())
    }

    fn check_text(&self, checker: &mut Checker, at: At<'_>, text: &str, original: &str) {
        if text.is_empty() && self.empty == Some(false) {
            checker.fail(at, "stringEmpty", &text.into());
        }
        checker.count(
            at,
            self.length,
            js::length(text),
            ["stringMin", "stringMax", "stringLength"],
        );
        let mut fail = |kind, expected: &str| {
            checker.fail_expecting(at, kind, expected.into(), &original.into());
        };
        if let Some(pattern) = self.pattern.as_ref().filter(|pattern| !pattern.matches(text)) {
            fail("stringPattern", &pattern.shown);
        }
        if let Some(part) = self.contains.as_ref().filter(|part| !text.contains(*part)) {
            fail("stringContains", part);
        }
        if let Some(allowed) = &self.allowed
            && !allowed.iter().any(|one| one.as_str() == Some(text))
        {
            fail("stringEnum", &js::join(allowed, ", "));
        }
        for (option, kind, _) in self.formats.iter().filter(|(.., fits)| !fits(text)) {
            let actual = if *option == "singleLine" { Js::Undefined } else { original.into() };
            checker.fail(at, kind, &actual);
        }
    }
}

/// The sanitizers that `options` ask for, in the order in which they apply.
fn sanitizers(options: &Options) -> Result<Vec<Sanitizer>> {
    let plain = |name, sanitize: fn(&str) -> String| {
        options.truthy(name).map(|_| Box::new(sanitize) as Sanitizer)
    };
    let all = [
        plain("trim", |text| text.trim_matches(is_space).into()),
        plain("trimLeft", |text| text.trim_start_matches(is_space).into()),
        plain("trimRight", |text| text.trim_end_matches(is_space).into()),
        padding(options, "padStart")?,
        padding(options, "padEnd")?,
        plain("lowercase", str::to_lowercase),
        plain("uppercase", str::to_uppercase),
        plain("localeLowercase", str::to_lowercase),
        plain("localeUppercase", str::to_uppercase),
    ];
    Ok(all.into_iter().flatten().collect())
}

fn padding(options: &Options, side: &'static str) -> Result<Option<Sanitizer>> {
    if options.truthy(side).is_none() {
        return Ok(None);
    }
    let length = options.number(side)?.filter(|length| *length <= MAX_PADDING);
    let length = length.ok_or_else(|| wrong(side, "at most 65536"))? as usize;
    let filler: Vec<_> =
        options.given("padChar").map_or(" ".into(), Js::to_text).encode_utf16().collect();
    Ok(Some(Box::new(move |text| {
        let missing = length.saturating_sub(js::length(text));
        let padding: Vec<_> = filler.iter().copied().cycle().take(missing).collect();
        let padding = String::from_utf16_lossy(&padding);
        if side == "padStart" { padding + text } else { format!("{text}{padding}") }
    })))
}
