//! Rewrites what RabbitMQ passes on from any publisher but lapin cannot parse.
//!
//! lapin ends the connection on a short string that is not UTF-8, on tables nested over 64 deep and
//! on an oversized header. The broker would deliver that message again to every new connection.
//! So each offending byte becomes `?`, and headers that still would not parse are left out.

use bytes::{BufMut, BytesMut};

use super::frame_filter::FRAME_MAX;

pub(super) const METHOD: u8 = 1;
pub(super) const HEADER: u8 = 2;
pub(super) const BODY: u8 = 3;

/// How deeply header values may nest.
pub(super) const NESTING: usize = 32;

/// Where a content header's property flags are: after the frame's head, class, weight and size.
const FLAGS_AT: usize = 7 + 12;
const HAS_HEADERS: u16 = 1 << 13;

/// Sanitizes one whole frame.
pub(super) fn frame(frame: &mut BytesMut) {
    let end = frame.len() - 1;
    match frame[0] {
        METHOD => drop(method(&mut Cursor(&mut frame[7..end]))),
        HEADER if end >= FLAGS_AT + 2 => header(frame),
        _ => {}
    }
}

fn method(cursor: &mut Cursor<'_>) -> Option<()> {
    match cursor.take(4)? {
        // basic.deliver: consumer tag, delivery tag and flag, exchange, routing key.
        [0, 60, 0, 60] => {
            cursor.short_string()?;
            cursor.take(9)?;
            cursor.short_string()?;
            cursor.short_string()
        }
        // connection.close and channel.close: the broker cuts their text short at any byte.
        [0, 10, 0, 50] | [0, 20, 0, 40] => {
            cursor.take(2)?;
            cursor.short_string()
        }
        _ => None,
    }
}

fn header(frame: &mut BytesMut) {
    let (start, end) = (FLAGS_AT + 2, frame.len() - 1);
    let flags = u16::from_be_bytes([frame[FLAGS_AT], frame[FLAGS_AT + 1]]);
    let (flags, omit) = match properties(flags, &mut frame[start..end]) {
        Some(Headers { valid: true, .. }) if frame.len() <= FRAME_MAX => return,
        Some(Headers { from, to, .. }) => (flags & !HAS_HEADERS, start + from..start + to),
        None => (0, start..end),
    };
    tracing::debug!("left out properties of a message that cannot be read");
    let mut sanitized = BytesMut::from(&frame[..3]);
    sanitized.put_u32((end - 7 - omit.len()) as u32);
    sanitized.put_slice(&frame[7..FLAGS_AT]);
    sanitized.put_u16(flags);
    sanitized.put_slice(&frame[start..omit.start]);
    sanitized.put_slice(&frame[omit.end..]);
    *frame = sanitized;
}

/// Where the headers table lies among the properties, and whether lapin can read it.
struct Headers {
    from: usize,
    to: usize,
    valid: bool,
}

fn properties(flags: u16, bytes: &mut [u8]) -> Option<Headers> {
    let (length, mut cursor) = (bytes.len(), Cursor(bytes));
    let mut headers = Headers { from: 0, to: 0, valid: true };
    for property in (0..14).filter(|property| flags & (1 << (15 - property)) != 0) {
        match property {
            2 => {
                headers.from = length - cursor.0.len();
                headers.valid = cursor.long()?.table(0).is_some();
                headers.to = length - cursor.0.len();
            }
            3 | 4 => drop(cursor.take(1)?),
            9 => drop(cursor.take(8)?),
            _ => cursor.short_string()?,
        }
    }
    (cursor.0.is_empty() && flags & 0b11 == 0).then_some(headers)
}

struct Cursor<'a>(&'a mut [u8]);

impl<'a> Cursor<'a> {
    fn take(&mut self, length: usize) -> Option<&'a mut [u8]> {
        self.0.split_off_mut(..length)
    }

    /// The bytes behind a four-byte length.
    fn long(&mut self) -> Option<Self> {
        let length = u32::from_be_bytes(*self.take(4)?.first_chunk()?);
        self.take(length as usize).map(Cursor)
    }

    fn short_string(&mut self) -> Option<()> {
        let length = self.take(1)?[0];
        let text = self.take(length.into())?;
        while let Err(error) = str::from_utf8(text) {
            text[error.valid_up_to()] = b'?';
        }
        Some(())
    }

    fn table(mut self, depth: usize) -> Option<()> {
        while !self.0.is_empty() {
            self.short_string()?;
            self.value(depth)?;
        }
        Some(())
    }

    fn value(&mut self, depth: usize) -> Option<()> {
        let width = match self.take(1)?[0] {
            b'V' => 0,
            b't' | b'b' | b'B' => 1,
            b's' | b'U' | b'u' => 2,
            b'I' | b'i' | b'f' => 4,
            b'D' => 5,
            b'l' | b'L' | b'd' | b'T' => 8,
            b'S' | b'x' => return self.long().map(drop),
            b'F' if depth < NESTING => return self.long()?.table(depth + 1),
            b'A' if depth < NESTING => {
                let mut array = self.long()?;
                while !array.0.is_empty() {
                    array.value(depth + 1)?;
                }
                0
            }
            _ => return None,
        };
        self.take(width).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use amq_protocol::frame::{AMQPFrame, parse_frame};
    use lapin::BasicProperties;

    use super::*;

    const HAS_ID: u16 = 1 << 10;

    fn sanitized(flags: u16, properties: &[u8]) -> BasicProperties {
        let mut bytes = BytesMut::from(&[HEADER, 0, 1][..]);
        bytes.put_u32(14 + properties.len() as u32);
        bytes.put_slice(&[0, 60, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]);
        bytes.put_u16(flags);
        bytes.put_slice(properties);
        bytes.put_u8(0xCE);
        frame(&mut bytes);
        match parse_frame(&bytes[..]) {
            Ok(([], AMQPFrame::Header(1, header))) => header.properties,
            other => panic!("{flags:#x} {properties:?} gave {other:?}"),
        }
    }

    fn long(content: &[u8]) -> Vec<u8> {
        [&(content.len() as u32).to_be_bytes(), content].concat()
    }

    #[test]
    fn only_the_bytes_that_are_not_utf8_change() {
        let table = long(b"\x02k\xFFt\x01");
        let read = sanitized(HAS_HEADERS | HAS_ID, &[&table[..], b"\x04\xC3\xA9\xC3a"].concat());
        assert_eq!(read.correlation_id().as_ref().unwrap().as_str(), "é?a");
        assert!(read.headers().as_ref().unwrap().contains_key("k?"));
    }

    #[test]
    fn unreadable_headers_go_and_the_other_properties_stay() {
        let deep = (0..100).fold(long(b""), |inner, _| long(&[b"\x01kF", &inner[..]].concat()));
        let huge = long(&[b"\x01kS", &long(&[0; FRAME_MAX])[..]].concat());
        for table in [deep, huge, long(b"\x01kZ")] {
            let read = sanitized(HAS_HEADERS | HAS_ID, &[&table[..], b"\x02id"].concat());
            assert_eq!(read, BasicProperties::default().with_correlation_id("id".into()));
        }
    }

    #[test]
    fn any_damage_leaves_a_header_that_lapin_reads() {
        let table = long(&[b"\x01aA", &long(b"I\0\0\0\x01V")[..], b"\x01sS", &long(b"x")].concat());
        let valid = [&table[..], b"\x02id"].concat();
        assert_eq!(sanitized(HAS_HEADERS | HAS_ID, &valid).headers().iter().count(), 1);
        for at in 0..valid.len() {
            sanitized(HAS_HEADERS | HAS_ID, &valid[..at]);
            for byte in 0..=255 {
                let mut damaged = valid.clone();
                damaged[at] = byte;
                sanitized(HAS_HEADERS | HAS_ID, &damaged);
            }
        }
        (0..=u16::MAX).step_by(7).for_each(|flags| drop(sanitized(flags, &valid)));
    }
}
