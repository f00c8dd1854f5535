//! Parsing and writing the operations of NATS's client protocol. Nothing here does I/O.

use bytes::BytesMut;
use memchr::{memchr, memchr2};
use mesh_core::{Error, Result, transport::pubsub::Subject};
use serde::Deserialize;

use crate::{decimal::decimal, dial::unreachable};

/// The longest line is INFO, which lists the cluster's addresses.
const MAX_LINE: usize = 1 << 20;

/// nats-server cannot be configured to pass on more.
const MAX_MESSAGE: usize = i32::MAX as usize;

pub(super) const PING: &[u8] = b"PING\r\n";
pub(super) const PONG: &[u8] = b"PONG\r\n";

/// What a server sends.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Op<'a> {
    Message(Incoming<'a>),
    /// The JSON of an [`Info`].
    Info(&'a [u8]),
    /// The text of an error, without its quotes.
    Error(&'a [u8]),
    Ping,
    Pong,
    Ok,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Incoming<'a> {
    pub(super) subject: &'a [u8],
    pub(super) sid: u64,
    pub(super) reply: Option<&'a [u8]>,
    pub(super) headers: &'a [u8],
    pub(super) payload: &'a [u8],
}

/// What a server says of itself, on connecting and whenever that changes.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(super) struct Info {
    pub(super) version: String,
    pub(super) max_payload: Option<usize>,
    pub(super) headers: bool,
    pub(super) auth_required: bool,
    pub(super) tls_required: bool,
    pub(super) tls_available: bool,
    pub(super) nonce: String,
    pub(super) connect_urls: Option<Vec<String>>,
    #[serde(rename = "ldm")]
    pub(super) lame_duck: bool,
}

impl Info {
    pub(super) fn parse(json: &[u8]) -> Result<Self> {
        serde_json::from_slice(json).map_err(|_| not_nats())
    }
}

/// Parses the first operation in `input` and returns it with its length, or `None` if it has not
/// all arrived.
pub(super) fn decode(input: &[u8]) -> Result<Option<(Op<'_>, usize)>> {
    let Some(end) = memchr(b'\n', &input[..input.len().min(MAX_LINE)]) else {
        return if input.len() < MAX_LINE { Ok(None) } else { Err(not_nats()) };
    };
    let line = input[..end].trim_ascii_end();
    let (verb, rest) = line.split_at(line.iter().position(is_blank).unwrap_or(line.len()));
    let op = match verb {
        b"MSG" => return message(rest, false, input, end + 1),
        b"HMSG" => return message(rest, true, input, end + 1),
        b"PING" => Op::Ping,
        b"PONG" => Op::Pong,
        b"+OK" => Op::Ok,
        b"INFO" => Op::Info(rest),
        b"-ERR" => match rest.trim_ascii() {
            [b'\'', text @ .., b'\''] | text => Op::Error(text),
        },
        _ => return Err(not_nats()),
    };
    Ok(Some((op, end + 1)))
}

/// Parses MSG or HMSG. `words` are `subject sid [reply] [header bytes] total bytes`, and the
/// content begins at `start`.
fn message<'a>(
    words: &'a [u8],
    has_headers: bool,
    input: &'a [u8],
    start: usize,
) -> Result<Option<(Op<'a>, usize)>> {
    let (words, total) = last_number(words)?;
    let (words, header_bytes) = if has_headers { last_number(words)? } else { (words, 0) };
    let (subject, words) = first_word(words);
    let (sid, words) = words.split_at(words.iter().position(is_blank).unwrap_or(words.len()));
    let (sid, (reply, rest)) = (number(sid)?, first_word(words));
    let (reply, total, header_bytes) =
        ((!reply.is_empty()).then_some(reply), total as usize, header_bytes as usize);
    if !rest.is_empty() || header_bytes > total || total > MAX_MESSAGE {
        return Err(not_nats());
    }
    let Some(content) = input.get(start..start + total + 2) else {
        return Ok(None);
    };
    let content = content.strip_suffix(b"\r\n").ok_or_else(not_nats)?;
    let (headers, payload) = content.split_at(header_bytes);
    Ok(Some((Op::Message(Incoming { subject, sid, reply, headers, payload }), start + total + 2)))
}

fn is_blank(byte: &u8) -> bool {
    matches!(byte, b' ' | b'\t')
}

#[inline(always)]
fn after_blanks(mut words: &[u8]) -> &[u8] {
    while let [b' ' | b'\t', rest @ ..] = words {
        words = rest;
    }
    words
}

/// Splits off the first word. Both parts are without leading blanks.
#[inline(always)]
fn first_word(words: &[u8]) -> (&[u8], &[u8]) {
    let words = after_blanks(words);
    let end = if words.is_empty() { None } else { memchr2(b' ', b'\t', words) };
    let (word, rest) = words.split_at(end.unwrap_or(words.len()));
    (word, after_blanks(rest))
}

/// Splits off the last word, which must be a number.
#[inline(always)]
fn last_number(words: &[u8]) -> Result<(&[u8], u64)> {
    let (rest, word) = words.split_at(words.iter().rposition(is_blank).map_or(0, |at| at + 1));
    Ok((rest.trim_ascii_end(), number(word)?))
}

#[inline(always)]
fn number(word: &[u8]) -> Result<u64> {
    decimal(word).ok_or_else(not_nats)
}

pub(super) fn not_nats() -> Error {
    unreachable("the server does not speak NATS's client protocol here")
}

/// Appends PUB, or HPUB if there is a block of `headers`.
pub(super) fn publish(
    out: &mut BytesMut,
    to: &Subject,
    reply: Option<&Subject>,
    headers: &[u8],
    payload: &[u8],
) {
    if !headers.is_empty() {
        out.extend_from_slice(b"H");
    }
    out.extend_from_slice(b"PUB ");
    for subject in [Some(to), reply].into_iter().flatten() {
        out.extend_from_slice(subject.as_bytes());
        out.extend_from_slice(b" ");
    }
    let mut digits = itoa::Buffer::new();
    if !headers.is_empty() {
        out.extend_from_slice(digits.format(headers.len()).as_bytes());
        out.extend_from_slice(b" ");
    }
    out.extend_from_slice(digits.format(headers.len() + payload.len()).as_bytes());
    out.extend_from_slice(b"\r\n");
    if !headers.is_empty() {
        out.extend_from_slice(headers);
    }
    out.extend_from_slice(payload);
    out.extend_from_slice(b"\r\n");
}

/// Encodes a header block. It refuses a header that would break out of its line.
pub(super) fn header_block(headers: &[(&str, &str)]) -> Result<Vec<u8>> {
    let mut block = String::from("NATS/1.0\r\n");
    for (name, value) in headers {
        let is_token = |byte: u8| byte.is_ascii_graphic() && byte != b':';
        if name.is_empty() || !name.bytes().all(is_token) || value.contains(['\r', '\n']) {
            return Err(Error::invalid(format_args!("NATS cannot carry the header {name:?}")));
        }
        block.extend([name, ": ", value, "\r\n"]);
    }
    Ok((block + "\r\n").into_bytes())
}

/// What a permissions violation is about.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum PermissionError {
    Publish(String),
    Subscription(String),
}

/// Reads `Permissions Violation for Publish to "a.b"` and its like.
pub(super) fn parse_permission_error(error: &str) -> Option<PermissionError> {
    let (what, quoted) = error.strip_prefix("Permissions Violation for ")?.split_once('"')?;
    // A subject has no spaces, and a backslash in it is escaped, as is a quote.
    let quoted = quoted.split(' ').next()?.strip_suffix('"')?;
    let subject = serde_json::from_str(&format!("\"{quoted}\"")).unwrap_or(quoted.to_owned());
    Some(match what {
        "Subscription to " => PermissionError::Subscription(subject),
        _ => PermissionError::Publish(subject),
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const STREAM: &[u8] = b"INFO {}\r\nMSG a.b 7 2\r\n\r\n\r\nPING\r\n-ERR 'No'\r\n\
        HMSG a 1 r 16 17\r\nNATS/1.0 503\r\n\r\nx\r\n";

    fn all(mut input: &[u8]) -> Result<Vec<Op<'_>>> {
        let mut ops = Vec::new();
        while let Some((op, length)) = decode(input)? {
            ops.push(op);
            input = &input[length..];
        }
        Ok(ops)
    }

    #[test]
    fn an_operation_decodes_only_once_it_is_whole() {
        let message = |subject, sid, reply, headers, payload| {
            Op::Message(Incoming { subject, sid, reply, headers, payload })
        };
        let expected = [
            Op::Info(b" {}"),
            message(b"a.b", 7, None, b"", b"\r\n"),
            Op::Ping,
            Op::Error(b"No"),
            message(b"a", 1, Some(b"r"), b"NATS/1.0 503\r\n\r\n", b"x"),
        ];
        assert_eq!(all(STREAM).unwrap(), expected);
        for cut in 0..STREAM.len() {
            assert!(expected[..4].starts_with(&all(&STREAM[..cut]).unwrap()), "{cut}");
        }
    }

    #[test]
    fn words_may_be_apart_by_several_blanks() {
        let (subject, sid, reply, headers, payload) = (b"a", 7, Some(&b"r"[..]), b"", b"x");
        let expected = Op::Message(Incoming { subject, sid, reply, headers, payload });
        assert_eq!(all(b"MSG\t a \t7\t\tr  1 \r\nx\r\n").unwrap(), [expected]);
        assert!(all(b"MSG a 7 r extra 1\r\nx\r\n").is_err());
    }

    #[test]
    fn impossible_sizes_are_refused() {
        for line in ["MSG a 1 18446744073709551615", "HMSG a 1 3 2", "MSG a 1 1\r\nxyz", "MSG 1"] {
            assert!(decode(format!("{line}\r\n").as_bytes()).is_err(), "{line}");
        }
    }

    #[test]
    fn a_header_cannot_add_a_line() {
        assert_eq!(header_block(&[("A", "b")]).unwrap(), b"NATS/1.0\r\nA: b\r\n\r\n");
        for header in [("A", "b\r\nC: d"), ("A:", "b"), ("", "b"), ("A\n", "b")] {
            assert!(header_block(&[header]).is_err(), "{header:?}");
        }
    }

    #[test]
    fn a_violation_names_its_subject() {
        let about = |rest| parse_permission_error(&format!("Permissions Violation for {rest}"));
        assert_eq!(about(r#"Publish to "a\"b""#), Some(PermissionError::Publish("a\"b".into())));
        for rest in
            [r#"Subscription to "a.*" (sid "3")"#, r#"Subscription to "a.*" using queue "q""#]
        {
            assert_eq!(about(rest), Some(PermissionError::Subscription("a.*".into())));
        }
    }

    proptest! {
        #![proptest_config(mesh_core::fuzz::config())]

        #[test]
        fn damaged_input_causes_no_panic(input in mesh_core::fuzz::mutated(Just(STREAM.to_vec()))) {
            let _ = all(&input);
        }
    }
}
