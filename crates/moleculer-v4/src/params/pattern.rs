//! A schema's regular expressions, in JavaScript's syntax.

use mesh_core::{Error, Result};

pub(super) struct Pattern {
    regex: regress::Regex,
    is_unicode: bool,
    is_sticky: bool,
    /// The expression as a failure shows it.
    pub(super) shown: String,
}

impl Pattern {
    pub(super) fn new(source: &str, flags: &str) -> Result<Self> {
        if let Some(flag) = flags.chars().find(|flag| !"dgimsuvy".contains(*flag)) {
            return Err(Error::invalid(format_args!("a pattern has no flag {flag:?}")));
        }
        let is_unicode = flags.contains(['u', 'v']);
        // Without the flag `u`, a pattern and its subject are both made of UTF-16 code units.
        let units: Vec<u32> = if is_unicode {
            source.chars().map(u32::from).collect()
        } else {
            source.encode_utf16().map(u32::from).collect()
        };
        let regex = regress::Regex::from_unicode(units.into_iter(), flags).map_err(|why| {
            Error::invalid(format_args!("the pattern {source:?} is wrong: {why}"))
        })?;
        let mut sorted: Vec<_> = flags.chars().collect();
        sorted.sort_unstable();
        let source = if source.is_empty() { "(?:)" } else { source };
        let shown = format!("/{}/{}", unescape(source), String::from_iter(sorted));
        Ok(Self { regex, is_unicode, is_sticky: flags.contains('y'), shown })
    }

    pub(super) fn matches(&self, text: &str) -> bool {
        let units: Vec<_> = text.encode_utf16().collect();
        let found = if self.is_unicode {
            self.regex.find_from_utf16(&units, 0).next()
        } else {
            self.regex.find_from_ucs2(&units, 0).next()
        };
        found.is_some_and(|found| !self.is_sticky || found.start() == 0)
    }
}

/// Reads `source` as the inside of a string literal, so that `\d` becomes `d`. That is how
/// fastest-validator reports a pattern.
fn unescape(source: &str) -> String {
    let (mut text, mut rest) = (String::new(), source);
    while let Some((before, after)) = rest.split_once('\\') {
        let mut chars = after.chars();
        let Some(letter) = chars.next() else { break };
        rest = chars.as_str();
        let mut code = |digits: usize| {
            let (hex, tail) = rest.split_at_checked(digits)?;
            let character = char::from_u32(u32::from_str_radix(hex, 16).ok()?)?;
            rest = tail;
            Some(character)
        };
        text.push_str(before);
        text.push(match letter {
            'b' => '\u{8}',
            'f' => '\u{c}',
            'n' => '\n',
            'r' => '\r',
            't' => '\t',
            'v' => '\u{b}',
            '0'..='7' => char::from(letter as u8 - b'0'),
            'x' => code(2).unwrap_or(letter),
            'u' => code(4).unwrap_or(letter),
            other => other,
        });
    }
    text + rest
}
