//! Internal: reading the text that people type and save, and printing text from the network. It may
//! change in any release.

use std::{borrow::Cow, path::Path, time::Duration};

use crate::{Error, Result};

/// Decodes a text file as editors save it: UTF-8, or UTF-16 in either byte order, with or without
/// a byte-order mark. Line ends are left alone. Other encodings fail with line and column.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>> {
    match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => {
            Err(Error::invalid("the text is UTF-32; save it as UTF-8"))
        }
        [0xEF, 0xBB, 0xBF, rest @ ..] => utf8(rest),
        [0xFF, 0xFE, rest @ ..] | rest @ [1..=0x7F, 0, ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] | rest @ [0, 1..=0x7F, ..] => utf16(rest, u16::from_be_bytes),
        _ => utf8(bytes),
    }
}

/// Reads and [`decode`]s a file. Errors name it.
pub fn read(path: &Path) -> Result<String> {
    std::fs::read(path)
        .map_err(Error::invalid)
        .and_then(|bytes| Ok(decode(&bytes)?.into_owned()))
        .map_err(|error| error.context(path.display()))
}

/// The line and column, both from 1, of the byte at `offset`.
pub fn position(text: &str, offset: usize) -> (usize, usize) {
    let before = &text[..text.floor_char_boundary(offset)];
    let last_line = before.rsplit('\n').next().unwrap_or_default();
    (before.matches('\n').count() + 1, last_line.chars().count() + 1)
}

/// Parses `250ms`, `2s`, `1.5m` or `1h`. A bare number is seconds.
pub fn duration(text: &str) -> Result<Duration> {
    let number = text.trim().trim_end_matches(char::is_alphabetic);
    let unit = match &text.trim()[number.len()..] {
        "ms" => Some(0.001),
        "" | "s" => Some(1.0),
        "m" | "min" => Some(60.0),
        "h" => Some(3600.0),
        _ => None,
    };
    unit.zip(number.trim().parse::<f64>().ok())
        .and_then(|(unit, number)| Duration::try_from_secs_f64(number * unit).ok())
        .ok_or_else(|| {
            Error::invalid(format_args!("{text:?} is not a duration such as 250ms, 2s or 5m"))
        })
}

/// Returns `; did you mean "x"?` for the candidate that `typed` most likely misspells, or else an
/// empty string.
pub fn suggest<S: AsRef<str>>(typed: &str, candidates: impl IntoIterator<Item = S>) -> String {
    // Comparing costs the product of the lengths, and names can come from the network.
    const MAX_NAME_LEN: usize = 128;
    if typed.len() > MAX_NAME_LEN {
        return String::new();
    }
    let typed = typed.to_lowercase();
    let reach = (typed.len() / 3).clamp(1, 4);
    candidates
        .into_iter()
        .filter(|name| name.as_ref().len().abs_diff(typed.len()) <= reach)
        .map(|name| (strsim::osa_distance(&typed, &name.as_ref().to_lowercase()), name))
        .filter(|(distance, _)| *distance <= reach)
        .min_by(|a, b| (a.0, a.1.as_ref()).cmp(&(b.0, b.1.as_ref())))
        .map(|(_, name)| format!("; did you mean {:?}?", name.as_ref()))
        .unwrap_or_default()
}

/// Makes text safe for one line of a terminal or log: control characters and those that reorder
/// text become `\uXXXX`. Compact JSON stays valid and keeps its meaning.
pub fn printable(text: &str) -> Cow<'_, str> {
    let unsafe_char =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}');
    if !text.contains(unsafe_char) {
        return text.into();
    }
    let mut safe = String::with_capacity(text.len() + 16);
    for c in text.chars() {
        if unsafe_char(c) {
            safe.push_str(&format!("\\u{:04x}", u32::from(c)));
        } else {
            safe.push(c);
        }
    }
    safe.into()
}

/// Whether JSON text nests arrays and objects deeper than `limit`. It does not check the syntax,
/// and does not recurse, so it is safe to call before a parser that does.
pub fn json_nests_deeper(json: &[u8], limit: usize) -> bool {
    // Nearly all text has too few brackets, and counting them is far quicker than following the
    // strings. `[` and `{` differ in one bit.
    let opening = |run: &[u8]| run.iter().map(|b| u8::from(b | 0x20 == b'{')).sum::<u8>();
    let runs = json.chunks(128);
    if json.len() <= limit || runs.map(|run| usize::from(opening(run))).sum::<usize>() <= limit {
        return false;
    }
    let (mut depth, mut quoted, mut escaped) = (0usize, false, false);
    for byte in json {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = true,
            b'"' => quoted = !quoted,
            b'[' | b'{' if !quoted => depth += 1,
            b']' | b'}' if !quoted => depth = depth.saturating_sub(1),
            _ => {}
        }
        if depth > limit {
            return true;
        }
    }
    false
}

fn utf8(bytes: &[u8]) -> Result<Cow<'_, str>> {
    str::from_utf8(bytes)
        .map(Cow::Borrowed)
        .map_err(|e| undecodable("UTF-8", &String::from_utf8_lossy(&bytes[..e.valid_up_to()])))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Cow<'static, str>> {
    let (pairs, odd_byte) = bytes.as_chunks();
    let mut text = String::with_capacity(pairs.len());
    for c in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(c.map_err(|_| undecodable("UTF-16", &text))?);
    }
    match odd_byte {
        [] => Ok(text.into()),
        _ => Err(undecodable("UTF-16", &text)),
    }
}

fn undecodable(encoding: &str, good_part: &str) -> Error {
    let (line, column) = position(good_part, good_part.len());
    Error::invalid(format_args!(
        "line {line}, column {column}: the text is not valid {encoding}; save it as UTF-8"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_marked_or_obvious_encoding_reads_the_same() {
        let text = "a = \"é𝄞\"\r\n";
        for mark in ["", "\u{feff}"] {
            let marked = format!("{mark}{text}");
            let le: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let be: Vec<u8> = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [marked.as_bytes(), &le, &be] {
                assert_eq!(decode(bytes).unwrap(), text);
            }
        }
    }

    #[test]
    fn a_legacy_code_page_fails_with_its_position() {
        let error = decode(b"a\nb = caf\xe9").unwrap_err().to_string();
        assert!(error.starts_with("line 2, column 8:"), "{error}");
    }

    #[test]
    fn durations() {
        assert_eq!(duration("250ms").unwrap(), Duration::from_millis(250));
        assert_eq!(duration("1.5 m").unwrap(), Duration::from_secs(90));
        assert_eq!(duration("2").unwrap(), Duration::from_secs(2));
        for bad in ["", "-1s", "2 days", "nan", "1e400"] {
            assert!(duration(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn only_a_near_miss_draws_a_suggestion() {
        let names = ["math.add", "math.sub"];
        assert_eq!(suggest("math.dad", names), "; did you mean \"math.add\"?");
        assert_eq!(suggest("users.list", names), "");
    }

    #[test]
    fn control_characters_are_escaped() {
        assert_eq!(printable("a\x1b[2J\u{9b}\n"), "a\\u001b[2J\\u009b\\u000a");
    }
}
