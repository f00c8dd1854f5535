//! Splitting RESP3 into frames, and parsing the two that carry messages. Nothing here does I/O.

use bytes::BytesMut;
use mesh_core::{Error, Result, transport::pubsub::Subject};

use crate::{decimal::decimal, dial::unreachable};

/// No reply that this client asks for has a longer line, more parts or a longer string.
const MAX_LINE: usize = 64 << 10;
const MAX_PARTS: u64 = 4096;
const MAX_STRING: u64 = i32::MAX as u64;

/// What a server sends.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Frame<'a> {
    Message {
        /// The glob that matched, or `None` for a subscription to the exact channel.
        glob: Option<&'a [u8]>,
        channel: &'a [u8],
        payload: &'a [u8],
    },
    /// The still encoded reply to the oldest unanswered command.
    Reply(&'a [u8]),
    /// A push of another kind, which nothing here has asked for.
    Other,
}

/// Why no frame can be taken from the input.
enum ParseError {
    Incomplete,
    Invalid,
}

/// Parses the first frame in `input` and returns it with its length, or `None` if it has not all
/// arrived.
pub(super) fn decode(input: &[u8]) -> Result<Option<(Frame<'_>, usize)>> {
    let mut rest = input;
    match frame(&mut rest) {
        Ok(frame) => Ok(Some((frame, input.len() - rest.len()))),
        Err(ParseError::Incomplete) => Ok(None),
        Err(ParseError::Invalid) => Err(not_redis()),
    }
}

pub(super) fn not_redis() -> Error {
    unreachable("the server does not answer as Redis does; does it expect TLS?")
}

pub(super) fn publish(out: &mut BytesMut, to: &Subject, payload: &[u8]) {
    out.extend_from_slice(b"*3\r\n$7\r\nPUBLISH\r\n");
    for string in [to.as_bytes(), payload] {
        out.extend_from_slice(b"$");
        out.extend_from_slice(itoa::Buffer::new().format(string.len()).as_bytes());
        out.extend_from_slice(b"\r\n");
        out.extend_from_slice(string);
        out.extend_from_slice(b"\r\n");
    }
}

fn frame<'a>(input: &mut &'a [u8]) -> Result<Frame<'a>, ParseError> {
    let start = *input;
    let glob = if let Some(rest) = start.strip_prefix(b">3\r\n$7\r\nmessage\r\n") {
        *input = rest;
        None
    } else if let Some(rest) = start.strip_prefix(b">4\r\n$8\r\npmessage\r\n") {
        *input = rest;
        Some(string(input)?)
    } else {
        skip_value(input)?;
        let whole = &start[..start.len() - input.len()];
        return Ok(if is_reply(whole) { Frame::Reply(whole) } else { Frame::Other });
    };
    Ok(Frame::Message { glob, channel: string(input)?, payload: string(input)? })
}

/// Returns whether a frame answers a command. Subscribing and unsubscribing are answered by pushes.
fn is_reply(mut frame: &[u8]) -> bool {
    !frame.starts_with(b">")
        || matches!(
            line(&mut frame).and_then(|_| string(&mut frame)),
            Ok(b"subscribe" | b"unsubscribe" | b"psubscribe" | b"punsubscribe")
        )
}

/// Skips one value of any type. It counts the parts still to come, so it does not recurse.
fn skip_value(input: &mut &[u8]) -> Result<(), ParseError> {
    let (mut expected, mut seen) = (1, 0);
    while seen < expected {
        seen += 1;
        expected += match line(input)? {
            (b'+' | b'-' | b':' | b'_' | b'#' | b',' | b'(', _) | (b'$' | b'*', b"-1") => 0,
            (b'$' | b'=' | b'!', length) => content(input, length).map(|_| 0)?,
            (b'*' | b'>' | b'~', count) => number(count, MAX_PARTS)?,
            (b'%', count) => 2 * number(count, MAX_PARTS)?,
            _ => return Err(ParseError::Invalid),
        };
        if expected > MAX_PARTS {
            return Err(ParseError::Invalid);
        }
    }
    Ok(())
}

#[inline(always)]
fn string<'a>(input: &mut &'a [u8]) -> Result<&'a [u8], ParseError> {
    match line(input)? {
        (b'$', length) => content(input, length),
        _ => Err(ParseError::Invalid),
    }
}

#[inline(always)]
fn content<'a>(input: &mut &'a [u8], length: &[u8]) -> Result<&'a [u8], ParseError> {
    let length = number(length, MAX_STRING)? as usize;
    let (content, rest) = input.split_at_checked(length + 2).ok_or(ParseError::Incomplete)?;
    *input = rest;
    content.strip_suffix(b"\r\n").ok_or(ParseError::Invalid)
}

/// Takes a line, and returns its first byte, which is the type, and the rest.
#[inline(always)]
fn line<'a>(input: &mut &'a [u8]) -> Result<(u8, &'a [u8]), ParseError> {
    let Some(end) = input.iter().take(MAX_LINE).position(|&byte| byte == b'\n') else {
        let may_go_on =
            input.len() < MAX_LINE && input.first().is_none_or(u8::is_ascii_punctuation);
        return Err(if may_go_on { ParseError::Incomplete } else { ParseError::Invalid });
    };
    let [kind, text @ .., b'\r'] = &input[..end] else {
        return Err(ParseError::Invalid);
    };
    *input = &input[end + 1..];
    Ok((*kind, text))
}

#[inline(always)]
fn number(digits: &[u8], max: u64) -> Result<u64, ParseError> {
    decimal(digits).filter(|number| *number <= max).ok_or(ParseError::Invalid)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const HELLO: &[u8] = b"%2\r\n$4\r\nrole\r\n$6\r\nmaster\r\n$7\r\nmodules\r\n*1\r\n_\r\n";
    const SUBSCRIBED: &[u8] = b">3\r\n$9\r\nsubscribe\r\n$1\r\na\r\n:1\r\n";
    const PUSHES: &[u8] = b">3\r\n$7\r\nmessage\r\n$1\r\na\r\n$2\r\n\r\n\r\n\
        >4\r\n$8\r\npmessage\r\n$1\r\n*\r\n$1\r\nb\r\n$0\r\n\r\n>2\r\n$10\r\ninvalidate\r\n_\r\n";

    fn stream() -> Vec<u8> {
        [HELLO, SUBSCRIBED, PUSHES, b"-NOPERM no\r\n"].concat()
    }

    fn all(mut input: &[u8]) -> Result<Vec<Frame<'_>>> {
        let mut frames = Vec::new();
        while let Some((frame, length)) = decode(input)? {
            frames.push(frame);
            input = &input[length..];
        }
        Ok(frames)
    }

    #[test]
    fn a_frame_decodes_only_once_it_is_whole() {
        let expected = [
            Frame::Reply(HELLO),
            Frame::Reply(SUBSCRIBED),
            Frame::Message { glob: None, channel: b"a", payload: b"\r\n" },
            Frame::Message { glob: Some(b"*"), channel: b"b", payload: b"" },
            Frame::Other,
            Frame::Reply(b"-NOPERM no\r\n"),
        ];
        let stream = stream();
        assert_eq!(all(&stream).unwrap(), expected);
        for cut in 0..stream.len() {
            assert!(expected[..5].starts_with(&all(&stream[..cut]).unwrap()), "{cut}");
        }
    }

    #[test]
    fn impossible_sizes_and_other_protocols_are_refused() {
        let endless = "*1\r\n".repeat(5000);
        for input in
            ["$99999999999\r\n", "$1\r\nxyz", "*-2\r\n", "INFO {}\r\n", "\x15\x03", &endless]
        {
            assert!(decode(input.as_bytes()).is_err(), "{input:.20?}");
        }
    }

    #[test]
    fn a_publish_is_what_the_redis_crate_writes() {
        let mut out = BytesMut::new();
        publish(&mut out, &Subject::new("a.b").unwrap(), b"x\r\ny");
        assert_eq!(out, redis::cmd("PUBLISH").arg("a.b").arg("x\r\ny").get_packed_command());
    }

    proptest! {
        #![proptest_config(mesh_core::fuzz::config())]

        #[test]
        fn damaged_input_causes_no_panic(input in mesh_core::fuzz::mutated(Just(stream()))) {
            let _ = all(&input);
        }
    }
}
