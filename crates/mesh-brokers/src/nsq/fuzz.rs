//! What must hold for any bytes from nsqd and nsqlookupd.

use bytes::BytesMut;

use super::{
    frame::{self, Decoder, Frame},
    lookupd,
};

/// Panics unless `stream` gives the same frames in pieces of `piece` bytes as it does whole.
pub fn nsq_frames(stream: &[u8], piece: usize) {
    assert_eq!(read(stream, piece), read(stream, usize::MAX));
}

/// The frames before the first error, and whether there was one.
fn read(stream: &[u8], piece: usize) -> (Vec<Frame>, bool) {
    let (mut decoder, mut input, mut frames) = (Decoder::new(8), BytesMut::new(), Vec::new());
    for piece in stream.chunks(piece) {
        input.extend_from_slice(piece);
        while let Some(frame) = decoder.decode(&mut input).transpose() {
            let Ok(frame) = frame else { return (frames, true) };
            if let Frame::Error(text) = &frame {
                assert_printable(&frame::refusal(text));
            }
            frames.push(frame);
        }
    }
    (frames, false)
}

/// Panics unless an HTTP `response` is read, or refused with a message that is safe to log.
pub fn lookupd_answer(response: &[u8]) {
    if let Err(error) = lookupd::parse(response) {
        assert_printable(&error);
    }
}

fn assert_printable(error: &mesh_core::Error) {
    assert!(!error.to_string().contains(char::is_control), "{error:?}");
}
