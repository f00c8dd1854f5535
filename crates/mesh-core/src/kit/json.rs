//! Fast scanning of JSON without parsing it. Internal: for this workspace's codecs only.

/// Returns whether `bytes` are one JSON value that nests at most `nesting` levels, capped at 100.
/// On long strings it is several times as fast as a parser, but it gives no reason for a refusal.
pub fn is_json(bytes: &[u8], nesting: usize) -> bool {
    let rest = after_value(bytes, nesting.min(100));
    rest.is_some_and(|rest| after_space(rest).is_empty())
        && simdutf8::basic::from_utf8(bytes).is_ok()
}

/// Returns the length of the JSON value at the start of `bytes`, if there is one within the same
/// limits of nesting. It does not check that strings are UTF-8.
pub fn json_len(bytes: &[u8], nesting: usize) -> Option<usize> {
    Some(bytes.len() - after_value(bytes, nesting.min(100))?.len())
}

#[inline(always)]
fn after_value(bytes: &[u8], depth: usize) -> Option<&[u8]> {
    match after_space(bytes) {
        [b'"', rest @ ..] => after_string(rest),
        [b'[', rest @ ..] => after_members(rest, b']', depth.checked_sub(1)?),
        [b'{', rest @ ..] => after_members(rest, b'}', depth.checked_sub(1)?),
        [b'n', b'u', b'l', b'l', rest @ ..]
        | [b't', b'r', b'u', b'e', rest @ ..]
        | [b'f', b'a', b'l', b's', b'e', rest @ ..] => Some(rest),
        [b'-', number @ ..] | number => after_number(number),
    }
}

fn after_members(mut rest: &[u8], end: u8, depth: usize) -> Option<&[u8]> {
    if let Some(rest) = after_space(rest).strip_prefix(&[end]) {
        return Some(rest);
    }
    loop {
        if end == b'}' {
            rest = after_string(after_space(rest).strip_prefix(b"\"")?)?;
            rest = after_space(rest).strip_prefix(b":")?;
        }
        if end == b']' {
            rest = after_small_integers(rest);
        }
        match after_space(after_value(rest, depth)?).split_first()? {
            (b',', more) => rest = more,
            (last, rest) => return (*last == end).then_some(rest),
        }
    }
}

/// Skips `1,22,333,` in one tight loop, since that is how JSON often carries bytes.
#[inline]
fn after_small_integers(mut bytes: &[u8]) -> &[u8] {
    while let [b'1'..=b'9', b'0'..=b'9', b'0'..=b'9', b',', rest @ ..]
    | [b'1'..=b'9', b'0'..=b'9', b',', rest @ ..]
    | [b'0'..=b'9', b',', rest @ ..] = bytes
    {
        bytes = rest;
    }
    bytes
}

/// Skips a string, given the bytes after its opening quote.
#[inline(always)]
fn after_string(mut rest: &[u8]) -> Option<&[u8]> {
    loop {
        rest = match &rest[plain_json_len(rest)..] {
            [b'"', rest @ ..] => return Some(rest),
            [b'\\', b'u', rest @ ..] if rest.get(..4)?.iter().all(u8::is_ascii_hexdigit) => rest,
            [b'\\', letter, rest @ ..] if br#""\/bfnrt"#.contains(letter) => rest,
            _ => return None,
        };
    }
}

fn after_number(number: &[u8]) -> Option<&[u8]> {
    let mut rest = number.strip_prefix(b"0").or_else(|| after_digits(number))?;
    if let [b'.', fraction @ ..] = rest {
        rest = after_digits(fraction)?;
    }
    match rest {
        [b'e' | b'E', b'+' | b'-', exponent @ ..] | [b'e' | b'E', exponent @ ..] => {
            after_digits(exponent)
        }
        _ => Some(rest),
    }
}

fn after_digits(bytes: &[u8]) -> Option<&[u8]> {
    let count = bytes.iter().take_while(|b| b.is_ascii_digit()).count();
    (count > 0).then(|| &bytes[count..])
}

#[inline(always)]
fn after_space(mut bytes: &[u8]) -> &[u8] {
    while let [b' ' | b'\n' | b'\r' | b'\t', rest @ ..] = bytes {
        bytes = rest;
    }
    bytes
}

/// Returns how many bytes come before the first quote, backslash or control character. A JSON
/// string carries those bytes unescaped.
#[inline(always)]
pub fn plain_json_len(bytes: &[u8]) -> usize {
    // Most strings are short, and are best searched a word at a time.
    const SHORT: usize = 40;
    match bytes.first_chunk::<SHORT>() {
        Some(start) => in_words(start).unwrap_or_else(|| in_blocks(bytes, SHORT)),
        None => in_few(bytes),
    }
}

/// Tests for a quote, backslash or control character. Flipping one bit makes the quote adjacent to
/// the control characters, so that one comparison covers both.
#[inline]
fn is_special(byte: u8) -> bool {
    ((byte ^ 2) <= b' ') | (byte == b'\\')
}

/// Continues the search at `at`, before which every byte is plain.
fn in_blocks(bytes: &[u8], mut at: usize) -> usize {
    at += plain_blocks_len::<128>(&bytes[at..]);
    at += plain_blocks_len::<32>(&bytes[at..]);
    let (start, block) = match (bytes[at..].first_chunk::<32>(), bytes.last_chunk::<32>()) {
        (Some(block), _) => (at, block),
        // The last block overlaps the one before it.
        (None, Some(last)) if !is_plain(last) => (bytes.len() - 32, last),
        (None, _) => return bytes.len(),
    };
    start + in_words(block).unwrap_or(32)
}

#[inline(always)]
fn plain_blocks_len<const N: usize>(bytes: &[u8]) -> usize {
    bytes.as_chunks::<N>().0.iter().take_while(|block| is_plain(block)).count() * N
}

/// Tests a block without branching, so that the compiler can use vector instructions.
#[inline(always)]
fn is_plain<const N: usize>(block: &[u8; N]) -> bool {
    !block.iter().fold(false, |any, byte| any | is_special(*byte))
}

#[inline(always)]
fn in_few(bytes: &[u8]) -> usize {
    // The last word overlaps the one before it.
    match bytes.last_chunk::<8>() {
        Some(last) => {
            in_words(bytes).unwrap_or_else(|| bytes.len() - 8 + in_words(last).unwrap_or(8))
        }
        None => bytes.iter().take_while(|byte| !is_special(**byte)).count(),
    }
}

/// Searches eight bytes at a time, and ignores a remainder of fewer.
#[inline(always)]
fn in_words(bytes: &[u8]) -> Option<usize> {
    const ONES: u64 = u64::MAX / 0xFF;
    let below = |word: u64, flip: u8, limit: u8| {
        (word ^ (ONES * u64::from(flip))).wrapping_sub(ONES * u64::from(limit))
    };
    for (index, word) in bytes.as_chunks().0.iter().enumerate() {
        // The lowest high bit that is set marks the first special byte of the eight.
        let word = u64::from_le_bytes(*word);
        let marks = (below(word, 2, b'!') | below(word, b'\\', 1)) & !word & (ONES << 7);
        if marks != 0 {
            return Some(index * 8 + marks.trailing_zeros() as usize / 8);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::{is_json, plain_json_len};

    #[test]
    fn json_is_what_a_parser_takes_for_it_whichever_byte_changes() {
        let sound =
            r#" {"a":[1,20,255,-0.5e+3,20E2,true,false,null,{}],"é\n\u00e9" : [ ] }"#.as_bytes();
        assert!(is_json(sound, 3) && !is_json(sound, 2));
        for at in 0..sound.len() {
            let (before, after) = (&sound[..at], &sound[at + 1..]);
            let changed = (0..=u8::MAX).map(|byte| [before, &[byte], after].concat());
            for bytes in changed.chain([before.to_vec(), [before, after].concat()]) {
                let parsed = serde_json::from_slice::<&serde_json::value::RawValue>(&bytes);
                assert_eq!(is_json(&bytes, 9), parsed.is_ok(), "{}", bytes.escape_ascii());
            }
        }
        assert!(!is_json(&vec![b'['; 1 << 20], usize::MAX));
    }

    #[test]
    fn every_byte_is_judged_alike_at_every_place() {
        for byte in 0..=u8::MAX {
            let special = matches!(byte, ..b' ' | b'"' | b'\\');
            for (length, filler) in
                [(7, b' '), (39, b'!'), (47, b'!'), (48, 0xFF), (189, b']'), (219, b'#')]
            {
                for at in 0..length {
                    let mut bytes = vec![filler; length];
                    bytes[at] = byte;
                    let expected = if special { at } else { length };
                    assert_eq!(plain_json_len(&bytes), expected, "{byte} at {at}");
                }
            }
        }
    }
}
