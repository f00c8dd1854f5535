//! What must hold for any bytes from a Redis server.

use super::wire::{self, Frame};

/// Panics unless each frame in `stream` decodes only once it is whole, and regardless of what
/// follows it. The shorter inputs that are tried differ by `piece` bytes.
pub fn redis_frames(mut stream: &[u8], piece: usize) {
    while let Ok(Some((frame, length))) = wire::decode(stream) {
        for cut in (0..length).rev().step_by(piece).take(8) {
            assert_eq!(wire::decode(&stream[..cut]).unwrap(), None);
        }
        if let Frame::Reply(reply) = frame {
            let _ = redis::parse_redis_value(reply);
        }
        assert_eq!(wire::decode(&stream[..length]).unwrap(), Some((frame, length)));
        stream = &stream[length..];
    }
}
