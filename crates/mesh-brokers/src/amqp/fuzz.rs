//! What must hold for any bytes from an AMQP broker.

use std::{io, sync::Arc};

use amq_protocol::frame::{AMQPFrame, parse_frame};
use futures_util::FutureExt;
use mesh_core::{Limits, transport::budget::InboxBudget};
use parking_lot::RwLock;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{
    frame_filter::{ClientState, FrameFilter},
    sanitize::HEADER,
    socket_state::{ConsumerChannel, SocketState},
};

/// Panics unless the frame filter passes on the same frames when `stream` arrives in pieces of
/// `piece` bytes as when it arrives whole, and lapin can read each content header among them.
pub fn amqp_frames(stream: &[u8], piece: usize) {
    let (whole, in_pieces) = (filter(stream, stream.len().max(1)), filter(stream, piece));
    // Frames that arrive together with a bad one are lost with the connection.
    assert!(in_pieces.starts_with(&whole));
    let mut rest = &in_pieces[..];
    while let Some(&[.., s0, s1, s2, s3]) = rest.first_chunk::<7>() {
        let frame;
        (frame, rest) = rest.split_at(u32::from_be_bytes([s0, s1, s2, s3]) as usize + 8);
        // A publisher chooses only the properties. The broker writes the fields around them.
        if let [HEADER, _, _, _, _, _, _, 0, 60, 0, 0, size_and_properties @ .., 0xCE] = frame
            && size_and_properties.len() >= 10
        {
            let parsed = parse_frame(frame);
            assert!(matches!(parsed, Ok(([], AMQPFrame::Header(..)))), "{parsed:?}");
        }
    }
    assert!(rest.is_empty());
}

/// What lapin would read. Channel 1 has a consumer with room for one delivery.
fn filter(stream: &[u8], piece: usize) -> Vec<u8> {
    let mut limits = Limits::default();
    limits.queued_messages = 1;
    let (budget, (mut broker, socket)) = (InboxBudget::new(&limits), tokio::io::duplex(piece));
    let socket_state = Arc::new(SocketState::new(Box::new(socket)));
    let consumer = ConsumerChannel::new("queue".into(), false, &budget);
    socket_state.consumers.lock().insert(1, Arc::new(consumer));
    let client_state =
        ClientState { returned: RwLock::new(Box::new(drop)), budget, log: Default::default() };
    let (mut filter, mut passed) =
        (FrameFilter::new(socket_state, Arc::new(client_state)), Vec::new());
    for piece in stream.chunks(piece) {
        let written = broker.write_all(piece).now_or_never();
        let read = filter.read_to_end(&mut passed).now_or_never();
        if !matches!((written, read), (Some(io::Result::Ok(())), None)) {
            break;
        }
    }
    passed
}
