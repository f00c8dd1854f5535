//! The numbers in a text protocol's lines.

/// Reads one to nineteen ASCII digits. `str::parse` would first need a check for UTF-8.
#[inline(always)]
pub(crate) fn decimal(digits: &[u8]) -> Option<u64> {
    let add = |number: u64, byte: &u8| {
        byte.is_ascii_digit().then(|| number * 10 + u64::from(byte - b'0'))
    };
    (1..20).contains(&digits.len()).then(|| digits.iter().try_fold(0, add))?
}
