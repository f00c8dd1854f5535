//! What follows the colon in a placeholder: Python's format specification.

use super::object::{Object, float_repr, python_exponent};
use crate::{Error, Result};

/// The greatest width or precision.
const MAX_WIDTH: usize = 256;

/// `[[fill]align][sign][#][0][width][.precision][type]`.
#[derive(Clone, Debug, Default)]
pub(super) struct FormatSpec {
    fill: Option<char>,
    align: Option<char>,
    sign: Option<char>,
    /// Whether an integer gets a prefix such as `0x`.
    prefixed: bool,
    zero_padded: bool,
    width: usize,
    precision: Option<usize>,
    kind: Option<char>,
}

impl FormatSpec {
    pub(super) fn new(text: &str) -> Result<Self> {
        let (mut spec, mut rest) = (Self::default(), text);
        if rest.chars().nth(1).is_some_and(|c| "<>^=".contains(c)) {
            spec.fill = rest.chars().next();
            rest = &rest[rest.ceil_char_boundary(1)..];
        }
        spec.align = take_one_of(&mut rest, "<>^=");
        spec.sign = take_one_of(&mut rest, "+- ").filter(|sign| *sign != '-');
        spec.prefixed = take_one_of(&mut rest, "#").is_some();
        spec.zero_padded = take_one_of(&mut rest, "0").is_some();
        spec.width = take_number(&mut rest);
        spec.precision = take_one_of(&mut rest, ".").map(|_| take_number(&mut rest));
        spec.kind = take_one_of(&mut rest, "sdxXobfFeEgG%");
        if !rest.is_empty() || spec.width.max(spec.precision.unwrap_or(0)) > MAX_WIDTH {
            let message = format_args!("{text:?} is not a format such as .3f, 04d, +.6e or x");
            return Err(Error::invalid(message));
        }
        Ok(spec)
    }

    pub(super) fn format(&self, value: &Object) -> Result<String> {
        match (self.kind, value) {
            (None | Some('s'), Object::Text(text)) => {
                let text: String =
                    text.chars().take(self.precision.unwrap_or(usize::MAX)).collect();
                Ok(self.pad("", &text, '<'))
            }
            (Some(_), Object::Text(text)) => self.format(&Object::parse_number(text)?),
            (None, Object::Int(n)) => Ok(self.integer(*n, 'd')),
            (None, Object::Float(x)) => Ok(self.float(*x)),
            (None | Some('s'), other) => Ok(self.pad("", &other.to_string(), '>')),
            (Some(kind @ ('d' | 'x' | 'X' | 'o' | 'b')), _) => Ok(self.integer(value.int()?, kind)),
            (Some(_), _) => Ok(self.float(value.float()?)),
        }
    }

    fn integer(&self, n: i128, kind: char) -> String {
        let size = n.unsigned_abs();
        let digits = match kind {
            'x' => format!("{size:x}"),
            'X' => format!("{size:X}"),
            'o' => format!("{size:o}"),
            'b' => format!("{size:b}"),
            _ => size.to_string(),
        };
        let mut prefix = self.sign(n < 0);
        if self.prefixed && kind != 'd' {
            prefix.extend(['0', kind]);
        }
        self.pad(&prefix, &digits, '>')
    }

    fn float(&self, x: f64) -> String {
        let (size, precision) = (x.abs(), self.precision.unwrap_or(6));
        let mut digits = match self.kind {
            _ if !x.is_finite() => float_repr(size),
            Some('f' | 'F') => format!("{size:.precision$}"),
            Some('%') => format!("{:.precision$}%", size * 100.0),
            Some('e' | 'E') => python_exponent(&format!("{size:.precision$e}")),
            None if self.precision.is_none() => float_repr(size),
            kind => general(size, precision.max(1), kind.is_none()),
        };
        if self.kind.is_some_and(|kind| kind.is_ascii_uppercase()) {
            digits.make_ascii_uppercase();
        }
        self.pad(&self.sign(x.is_sign_negative()), &digits, '>')
    }

    fn sign(&self, negative: bool) -> String {
        if negative { "-".into() } else { self.sign.into_iter().collect() }
    }

    fn pad(&self, prefix: &str, body: &str, usual_align: char) -> String {
        let missing = self.width.saturating_sub(prefix.len() + body.chars().count());
        let fill = self.fill.unwrap_or(if self.zero_padded { '0' } else { ' ' });
        let padding = |count| fill.to_string().repeat(count);
        let usual_align = if self.zero_padded && usual_align == '>' { '=' } else { usual_align };
        match self.align.unwrap_or(usual_align) {
            '<' => [prefix, body, &padding(missing)].concat(),
            '^' => [&padding(missing / 2), prefix, body, &padding(missing.div_ceil(2))].concat(),
            '=' => [prefix, &padding(missing), body].concat(),
            _ => [&padding(missing), prefix, body].concat(),
        }
    }
}

/// The format `g`. With `keep_point`, which is what a precision alone means, `5` is spelt `5.0`.
fn general(x: f64, digits: usize, keep_point: bool) -> String {
    let trim = |text: &str| {
        let short = if text.contains('.') { text.trim_end_matches('0') } else { text };
        short.trim_end_matches('.').to_owned()
    };
    let scientific = format!("{x:.*e}", digits - 1);
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or((&scientific, "0"));
    let (exponent, digits) = (exponent.parse().unwrap_or(0), digits as i32);
    if exponent < -4 || exponent >= digits - i32::from(keep_point) {
        return python_exponent(&format!("{}e{exponent}", trim(mantissa)));
    }
    let fixed = trim(&format!("{x:.*}", (digits - 1 - exponent) as usize));
    if keep_point && !fixed.contains('.') { fixed + ".0" } else { fixed }
}

fn take_one_of(rest: &mut &str, choices: &str) -> Option<char> {
    let first = rest.chars().next().filter(|c| choices.contains(*c))?;
    *rest = &rest[1..];
    Some(first)
}

fn take_number(rest: &mut &str) -> usize {
    let digits;
    (digits, *rest) = rest.split_at(rest.bytes().take_while(u8::is_ascii_digit).count());
    if digits.is_empty() { 0 } else { digits.parse().unwrap_or(usize::MAX) }
}
