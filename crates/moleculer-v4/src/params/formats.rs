//! The formats that the built-in rules know. Each test takes time linear in the text's length.

use crate::js::is_space;

/// Whether `text` is not empty, and `allowed` takes each of its characters.
pub(super) fn consists_of(text: &str, allowed: impl Fn(char) -> bool) -> bool {
    !text.is_empty() && text.chars().all(allowed)
}

fn is_digits(text: &str) -> bool {
    consists_of(text, |c| c.is_ascii_digit())
}

pub(super) fn is_hex(text: &str) -> bool {
    consists_of(text, |c| c.is_ascii_hexdigit())
}

pub(super) fn is_numeric(text: &str) -> bool {
    text.strip_prefix('-').unwrap_or(text).splitn(2, '.').all(is_digits)
}

pub(super) fn is_base64(text: &str) -> bool {
    let data = text.trim_end_matches('=');
    let padding = text.len() - data.len();
    // fastest-validator also lets a backslash pass, except in a last group with one `=`.
    let loose = if padding == 1 { data.len().saturating_sub(3) } else { data.len() };
    let fits = |(at, byte): (usize, u8)| {
        byte.is_ascii_alphanumeric() || b"+/".contains(&byte) || (byte == b'\\' && at < loose)
    };
    text.len().is_multiple_of(4) && padding <= 2 && data.bytes().enumerate().all(fits)
}

/// Whether `text` has the form `x@y.z`, without white space.
pub(super) fn is_email(text: &str) -> bool {
    let mut chars = text.chars();
    let has_at = chars.next().is_some() && chars.any(|c| c == '@');
    chars.next();
    chars.next_back();
    has_at && chars.any(|c| c == '.') && !text.contains(is_space)
}

pub(super) fn is_precise_email(text: &str) -> bool {
    let Some((user, host)) = text.rsplit_once('@') else { return false };
    let is_atom = |atom| consists_of(atom, |c| !(is_space(c) || "<>()[]\\,;:@\"".contains(c)));
    let is_one_line = |text| consists_of(text, |c| !"\n\r\u{2028}\u{2029}".contains(c));
    let is_address = |address: &str| {
        address.split('.').count() == 4 && address.split('.').all(|n| is_digits(n) && n.len() <= 3)
    };
    let is_name = |(labels, top): (&str, &str)| {
        labels.split('.').all(|label| consists_of(label, |c| c.is_ascii_alphanumeric() || c == '-'))
            && top.len() >= 2
            && consists_of(top, |c| c.is_ascii_alphabetic())
    };
    (user.split('.').all(is_atom) || between(user, '"', '"').is_some_and(is_one_line))
        && (between(host, '[', ']').is_some_and(is_address)
            || host.rsplit_once('.').is_some_and(is_name))
}

fn between(text: &str, open: char, close: char) -> Option<&str> {
    text.strip_prefix(open)?.strip_suffix(close)
}

pub(super) fn is_url(text: &str) -> bool {
    let rest = text.strip_prefix("http://").or_else(|| text.strip_prefix("https://"));
    rest.is_some_and(|rest| rest.starts_with(|c| !is_space(c)))
}

/// The version of a UUID, and whether its variant suits that version. The nil UUID has version 0.
pub(super) fn uuid_version(text: &str) -> Option<(u8, bool)> {
    if !(text.split('-').map(str::len).eq([8, 4, 4, 4, 12]) && text.split('-').all(is_hex)) {
        return None;
    }
    match text.as_bytes()[14] - b'0' {
        0 => consists_of(text, |c| matches!(c, '0' | '-')).then_some((0, true)),
        version @ (1 | 2 | 6) => Some((version, true)),
        version @ ..=8 => Some((version, b"89abAB".contains(&text.as_bytes()[19]))),
        _ => None,
    }
}

pub(super) fn is_mac(text: &str) -> bool {
    [('-', 6, 2), (':', 6, 2), ('.', 3, 4)].into_iter().any(|(separator, groups, width)| {
        text.split(separator).count() == groups
            && text.split(separator).all(|group| is_hex(group) && group.len() >= width)
            && text.rsplit(separator).next().is_some_and(|last| last.len() == width)
    })
}

/// Whether the digits in `text` pass the checksum of card numbers.
pub(super) fn is_luhn(text: &str) -> bool {
    let digits = text.chars().rev().filter_map(|c| c.to_digit(10)).map(u64::from);
    let classify_info =
        |(place, digit)| if place % 2 == 0 { digit } else { digit * 2 % 10 + digit / 5 };
    let sum: u64 = digits.enumerate().map(classify_info).sum();
    sum > 0 && sum.is_multiple_of(10)
}
