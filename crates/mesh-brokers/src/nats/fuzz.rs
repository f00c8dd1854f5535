//! What must hold for any bytes from a NATS server.

use super::wire::{self, Info, Op};

/// Panics unless each operation in `stream` decodes only once it is whole, and regardless of what
/// follows it. The shorter inputs that are tried differ by `piece` bytes.
pub fn nats_operations(mut stream: &[u8], piece: usize) {
    while let Ok(Some((op, length))) = wire::decode(stream) {
        for cut in (0..length).rev().step_by(piece).take(8) {
            assert_eq!(wire::decode(&stream[..cut]).unwrap(), None);
        }
        match op {
            Op::Info(json) => drop(Info::parse(json)),
            Op::Error(text) => drop(wire::parse_permission_error(&String::from_utf8_lossy(text))),
            _ => {}
        }
        assert_eq!(wire::decode(&stream[..length]).unwrap(), Some((op, length)));
        stream = &stream[length..];
    }
}
