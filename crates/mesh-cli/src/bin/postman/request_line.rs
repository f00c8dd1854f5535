//! Escaping the characters in a request's target that hyper refuses and other servers accept.
//!
//! curl and many programs send `?f={"a":1}` as it is typed. hyper answers that with an empty 400
//! before any service sees it, so the bytes are escaped on their way in. To tell a request line
//! from a body, this follows the framing of each request on the connection.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::{Buf, Bytes};
use percent_encoding::percent_encode_byte;
use tokio::io::{AsyncRead, ReadBuf};

/// How much of a header or chunk-size line is kept. Those that frame a body are far shorter.
const MAX_LINE: usize = 128;

/// Reads HTTP/1 requests, with `"`, `<`, `>`, `` ` `` and non-ASCII bytes in their targets escaped.
pub(crate) struct Escaping<R> {
    inner: R,
    scanner: Scanner,
    /// Escaped bytes that have not been read yet.
    pending: Bytes,
}

impl<R> Escaping<R> {
    pub(crate) fn new(inner: R) -> Self {
        Self { inner, scanner: Scanner::default(), pending: Bytes::new() }
    }
}

impl<R: AsyncRead + Unpin> AsyncRead for Escaping<R> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.pending.is_empty() {
            let start = buffer.filled().len();
            ready!(Pin::new(&mut self.inner).poll_read(cx, buffer))?;
            let Some(escaped) = self.scanner.escape(&buffer.filled()[start..]) else {
                return Poll::Ready(Ok(()));
            };
            buffer.set_filled(start);
            self.pending = escaped.into();
        }
        let length = self.pending.len().min(buffer.remaining());
        buffer.put_slice(&self.pending[..length]);
        self.pending.advance(length);
        Poll::Ready(Ok(()))
    }
}

#[derive(Default)]
struct Scanner {
    state: State,
    /// The start of the current line.
    line: Vec<u8>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Method,
    Target,
    Headers {
        length: u64,
        chunked: bool,
    },
    /// This many bytes of a body remain.
    Body(u64),
    ChunkSize,
    /// This many bytes of a chunk and its line end remain.
    Chunk(u64),
    Trailers,
    /// The framing was not understood, so nothing more is changed.
    Unknown,
}

impl Scanner {
    /// The next bytes of the connection with their escapes, or `None` if they need none.
    fn escape(&mut self, input: &[u8]) -> Option<Vec<u8>> {
        let (mut escaped, mut copied, mut at) = (Vec::new(), 0, 0);
        while let Some(&byte) = input.get(at) {
            if self.state == State::Target && matches!(byte, b'"' | b'<' | b'>' | b'`' | 0x80..) {
                escaped.extend_from_slice(&input[copied..at]);
                escaped.extend_from_slice(percent_encode_byte(byte).as_bytes());
                copied = at + 1;
            }
            at += self.advance(&input[at..]);
        }
        (copied > 0).then(|| [&escaped, &input[copied..]].concat())
    }

    /// Takes at least one byte of `input`, and returns how many.
    fn advance(&mut self, input: &[u8]) -> usize {
        let available = input.len() as u64;
        let (taken, next) = match (self.state, input[0]) {
            (State::Unknown, _) => (available, State::Unknown),
            (State::Body(left), _) if left > available => {
                (available, State::Body(left - available))
            }
            (State::Body(left), _) => (left, State::Method),
            (State::Chunk(left), _) if left > available => {
                (available, State::Chunk(left - available))
            }
            (State::Chunk(left), _) => (left, State::ChunkSize),
            (State::Method, b' ') => (1, State::Target),
            (State::Target, b'\n') => (1, State::Headers { length: 0, chunked: false }),
            (State::Method | State::Target, _) => (1, self.state),
            (_, b'\n') => {
                let next = self.after_line().unwrap_or(State::Unknown);
                self.line.clear();
                (1, next)
            }
            (_, byte) => {
                self.line.extend((self.line.len() < MAX_LINE).then_some(byte));
                (1, self.state)
            }
        };
        self.state = next;
        taken as usize
    }

    fn after_line(&self) -> Option<State> {
        let line = self.line.trim_ascii_end();
        let is_whole = self.line.len() < MAX_LINE;
        let number = |digits: &[u8], radix| {
            u64::from_str_radix(str::from_utf8(digits).ok()?.trim(), radix)
                .ok()
                .filter(|_| is_whole)
        };
        let value = |name: &str| {
            let (start, value) = line.split_at_checked(name.len())?;
            start.eq_ignore_ascii_case(name.as_bytes()).then_some(value)
        };
        Some(match self.state {
            State::Headers { chunked: true, .. } if line.is_empty() => State::ChunkSize,
            State::Headers { length: 0, .. } | State::Trailers if line.is_empty() => State::Method,
            State::Headers { length, .. } if line.is_empty() => State::Body(length),
            // hyper closes a connection whose transfer coding does not end in `chunked`.
            State::Headers { length, chunked } => State::Headers {
                length: value("content-length:")
                    .map_or(Some(length), |digits| number(digits, 10))?,
                chunked: chunked || value("transfer-encoding:").is_some(),
            },
            State::ChunkSize => match number(line.split(|&byte| byte == b';').next()?, 16)? {
                0 => State::Trailers,
                size => State::Chunk(size.checked_add(2)?),
            },
            state => state,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_targets_change_however_the_bytes_are_split() {
        let requests = "GET /a?{}=1 HTTP/1.1\r\nETag: \"x\"\r\n\r\n\
            POST /b?{} HTTP/1.1\r\ncontent-LENGTH: 14\r\n\r\nGET /\" x\r\n\r\n<>\
            PUT /c?{} HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n\
            a;x=\"1\"\r\n0\r\n\r\nA \"\"\"\r\n0\r\nT: \"y\"\r\n\r\n\
            \r\nGET /d?{} HTTP/1.0\n\n";
        let input = requests.replace("{}", "\"<é>`");
        for size in 1..input.len() {
            let mut scanner = Scanner::default();
            let parts = input.as_bytes().chunks(size);
            let parts = parts.flat_map(|part| scanner.escape(part).unwrap_or(part.to_vec()));
            let output = String::from_utf8(parts.collect()).unwrap();
            assert_eq!(output, requests.replace("{}", "%22%3C%C3%A9%3E%60"), "{size}");
        }
    }

    #[test]
    fn nothing_changes_after_framing_that_is_not_understood() {
        let input = b"POST / HTTP/1.1\r\nContent-Length: 8, 8\r\n\r\nGET /\"\r\n";
        assert_eq!(Scanner::default().escape(input), None);
    }
}
