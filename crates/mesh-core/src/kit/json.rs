//! The inner loop of reading and writing JSON strings.

/// How many bytes come before the first quote, backslash or control character: those that a JSON
/// string carries as they are.
#[inline]
pub fn plain_json_len(bytes: &[u8]) -> usize {
    // Most strings are short, and are best searched a word at a time.
    const SHORT: usize = 48;
    match bytes.split_first_chunk::<SHORT>() {
        Some((start, rest)) => in_words(start).unwrap_or_else(|| SHORT + in_blocks(rest)),
        None => in_few(bytes),
    }
}

/// Flipping one bit puts the quote next to the control characters.
#[inline]
fn is_special(byte: u8) -> bool {
    ((byte ^ 2) <= b' ') | (byte == b'\\')
}

fn in_blocks(bytes: &[u8]) -> usize {
    // Without a branch inside, a block is tested with vector instructions.
    let is_plain = |block: &&[u8; 64]| !block.iter().fold(false, |any, b| any | is_special(*b));
    let skipped = bytes.as_chunks().0.iter().take_while(is_plain).count() * 64;
    skipped + in_few(&bytes[skipped..])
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

/// Looks at the whole words only.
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
    use super::plain_json_len;

    #[test]
    fn every_byte_is_judged_alike_at_every_place() {
        for byte in 0..=u8::MAX {
            let special = matches!(byte, ..b' ' | b'"' | b'\\');
            for (length, filler) in [(7, b' '), (47, b'!'), (48, 0xFF), (189, b']')] {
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
