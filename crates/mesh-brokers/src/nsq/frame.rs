//! The commands and frames of NSQ's TCP protocol, version 2. No I/O.

use std::{fmt::Write, time::Duration};

use bytes::{Buf, BufMut, Bytes, BytesMut};
use mesh_core::{Error, ErrorKind, Result, text::printable, transport::nsq::Name};

/// The bytes of a frame's size and type.
const HEAD: usize = 8;
/// The bytes of a message's timestamp, attempts and id.
const MESSAGE_HEAD: usize = 26;
/// The limit on a response frame. nsqd's longest, the answer to IDENTIFY, has about 300 bytes.
const MAX_RESPONSE_BYTES: usize = 1 << 16;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Frame {
    Response(Bytes),
    Error(Bytes),
    Message {
        id: u128,
        attempts: u16,
        body: Bytes,
    },
    /// A message over the size limit, whose body is thrown away as it arrives.
    Oversize {
        id: u128,
        bytes: usize,
    },
}

#[derive(Debug)]
pub(super) struct Decoder {
    largest_body: usize,
    skipping: usize,
}

impl Decoder {
    pub(super) fn new(largest_body: usize) -> Self {
        Self { largest_body, skipping: 0 }
    }

    /// Takes the next whole frame off `input`, without copying it.
    pub(super) fn decode(&mut self, input: &mut BytesMut) -> Result<Option<Frame>> {
        let skipped = self.skipping.min(input.len());
        input.advance(skipped);
        self.skipping -= skipped;
        let Some(mut head) = input.get(..HEAD) else {
            return Ok(None);
        };
        let (size, kind) = (head.get_u32() as usize, head.get_u32());
        let frame = match (kind, size.checked_sub(4)) {
            (0, Some(len @ ..=MAX_RESPONSE_BYTES)) => take(input, HEAD, len).map(Frame::Response),
            (1, Some(len @ ..=MAX_RESPONSE_BYTES)) => take(input, HEAD, len).map(Frame::Error),
            (2, Some(len @ MESSAGE_HEAD..)) => self.message(input, len - MESSAGE_HEAD),
            _ => return Err(not_nsqd()),
        };
        match frame {
            // The id is sent back inside command lines.
            Some(Frame::Message { id, .. } | Frame::Oversize { id, .. })
                if !id.to_be_bytes().iter().all(u8::is_ascii_graphic) =>
            {
                Err(not_nsqd())
            }
            frame => Ok(frame),
        }
    }

    fn message(&mut self, input: &mut BytesMut, bytes: usize) -> Option<Frame> {
        let mut head = input.get(HEAD + 8..HEAD + MESSAGE_HEAD)?;
        let (attempts, id) = (head.get_u16(), head.get_u128());
        if bytes > self.largest_body {
            input.advance(HEAD + MESSAGE_HEAD);
            self.skipping = bytes;
            return Some(Frame::Oversize { id, bytes });
        }
        // A slice would keep the whole read buffer in memory for as long as the message waits.
        let body = Bytes::copy_from_slice(&take(input, HEAD + MESSAGE_HEAD, bytes)?);
        Some(Frame::Message { id, attempts, body })
    }
}

fn take(input: &mut BytesMut, head: usize, len: usize) -> Option<Bytes> {
    (input.len() - head >= len).then(|| {
        input.advance(head);
        input.split_to(len).freeze()
    })
}

pub(super) fn not_nsqd() -> Error {
    crate::dial::unreachable("it does not speak nsqd's TCP protocol (is this its HTTP port?)")
}

/// Whether nsqd keeps the connection open after this error. Such an error is not the answer to a
/// pending command.
pub(super) fn is_harmless(error: &[u8]) -> bool {
    matches!(
        error.split(|&byte| byte == b' ').next(),
        Some(b"E_FIN_FAILED" | b"E_REQ_FAILED" | b"E_TOUCH_FAILED")
    )
}

/// The error for a frame after which nsqd hangs up.
pub(super) fn refusal(error: &[u8]) -> Error {
    let text = String::from_utf8_lossy(&error[..error.len().min(400)]);
    let (text, code) = (printable(&text), text.split(' ').next().unwrap_or_default());
    let kind = match code {
        "E_AUTH_FIRST" | "E_AUTH_FAILED" | "E_AUTH_ERROR" | "E_AUTH_DISABLED" => ErrorKind::Login,
        "E_UNAUTHORIZED" => ErrorKind::Denied,
        "E_PUB_FAILED" | "E_MPUB_FAILED" | "E_SUB_FAILED" => ErrorKind::Unavailable,
        _ if text.contains("TLS required") => ErrorKind::Tls,
        _ if text.contains("too big") => ErrorKind::TooLarge,
        _ => ErrorKind::Invalid,
    };
    // A publish that failed inside nsqd may have been stored in part.
    Error::new(kind, format_args!("nsqd answered {text}"))
        .with_may_have_run(code.ends_with("PUB_FAILED"))
}

/// Commands on their way to nsqd.
#[derive(Debug, Default)]
pub(super) struct Commands(pub(super) BytesMut);

impl Commands {
    pub(super) fn line(&mut self, line: std::fmt::Arguments<'_>) {
        // Writing to a growable buffer cannot fail.
        let _ = self.0.write_fmt(line);
        self.0.put_u8(b'\n');
    }

    pub(super) fn body(&mut self, body: &[u8]) {
        self.0.put_u32(body.len() as u32);
        self.0.put_slice(body);
    }

    /// Writes PUB for one body, or MPUB for several. nsqd answers either once.
    pub(super) fn publish<'a>(
        &mut self,
        topic: &Name,
        bodies: impl ExactSizeIterator<Item = &'a Bytes> + Clone,
    ) {
        if bodies.len() == 1 {
            self.words(&[b"PUB ", topic.as_bytes(), b"\n"]);
        } else {
            self.words(&[b"MPUB ", topic.as_bytes(), b"\n"]);
            let size: usize = bodies.clone().map(|body| 4 + body.len()).sum();
            self.0.put_u32(4 + size as u32);
            self.0.put_u32(bodies.len() as u32);
        }
        bodies.for_each(|body| self.body(body));
    }

    /// Writes FIN, or REQ with a delay.
    pub(super) fn settle(&mut self, id: u128, requeue_after: Option<Duration>) {
        match requeue_after {
            None => self.words(&[b"FIN ", &id.to_be_bytes(), b"\n"]),
            Some(delay) => {
                self.words(&[b"REQ ", &id.to_be_bytes()]);
                self.line(format_args!(" {}", delay.as_millis()));
            }
        }
    }

    pub(super) fn touch(&mut self, id: u128) {
        self.words(&[b"TOUCH ", &id.to_be_bytes(), b"\n"]);
    }

    fn words(&mut self, words: &[&[u8]]) {
        words.iter().for_each(|word| self.0.put_slice(word));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ID: u128 = u128::from_be_bytes(*b"0123456789abcdef");

    pub(super) fn message(body: &[u8]) -> Vec<u8> {
        let size = (30 + body.len() as u32).to_be_bytes();
        let head = b"\0\0\0\x02timestmp\0\x03";
        [&size, &head[..], &ID.to_be_bytes(), body].concat()
    }

    #[test]
    fn frames_decode_however_they_are_sliced() {
        let stream = [&message(b"hi")[..], &message(&[7; 9]), b"\0\0\0\x06\0\0\0\0OK"].concat();
        for slice in 1..=stream.len() {
            let (mut decoder, mut input) = (Decoder::new(8), BytesMut::new());
            let mut frames = Vec::new();
            for piece in stream.chunks(slice) {
                input.put_slice(piece);
                frames.extend(std::iter::from_fn(|| decoder.decode(&mut input).unwrap()));
            }
            let (id, attempts, body) = (ID, 3, "hi".into());
            let expected = [
                Frame::Message { id, attempts, body },
                Frame::Oversize { id, bytes: 9 },
                Frame::Response("OK".into()),
            ];
            assert_eq!(frames, expected);
        }
    }

    #[test]
    fn what_nsqd_never_sends_is_refused() {
        let mut spaced_id = message(b"hi");
        spaced_id[20] = b'\n';
        for bad in [
            &b"HTTP/1.1 400 Bad Request"[..],
            b"\0\0\0\x03\0\0\0\0",
            b"\xff\xff\xff\xff\0\0\0\0",
            b"\0\0\0\x05\0\0\0\x02x",
            &spaced_id,
        ] {
            assert!(Decoder::new(8).decode(&mut bad.into()).is_err(), "{bad:?}");
        }
    }

    #[test]
    fn commands_are_written_as_nsqd_reads_them() {
        let (mut out, topic) = (Commands::default(), Name::new("t").unwrap());
        let bodies = [Bytes::from("a"), Bytes::from("bc")];
        out.publish(&topic, bodies[..1].iter());
        out.publish(&topic, bodies.iter());
        out.settle(ID, Some(Duration::from_secs(1)));
        let expected = "PUB t\n\0\0\0\x01aMPUB t\n\0\0\0\x0f\0\0\0\x02\0\0\0\x01a\0\0\0\x02bc\
                        REQ 0123456789abcdef 1000\n";
        assert_eq!(out.0, expected);
    }
}

#[cfg(test)]
mod properties {
    use mesh_core::fuzz;
    use proptest::{collection::vec, prelude::*};

    use super::tests::message;

    fn stream() -> impl Strategy<Value = Vec<u8>> {
        let frame = prop_oneof![
            vec(any::<u8>(), 0..12).prop_map(|body| message(&body)),
            Just(b"\0\0\0\x06\0\0\0\0OK".to_vec()),
            Just(b"\0\0\0\x0d\0\0\0\x01E_INVALID".to_vec()),
        ];
        vec(frame, 1..4).prop_map(|frames| frames.concat())
    }

    proptest! {
        #![proptest_config(fuzz::config())]

        #[test]
        fn a_damaged_stream_reads_the_same_however_it_is_sliced(
            stream in fuzz::mutated(stream()),
            slice in 1..40_usize,
        ) {
            crate::fuzz::nsq_frames(&stream, slice);
        }
    }
}
