//! Putting the packets of a stream back in order.

use std::collections::BTreeMap;

/// Holds early packets until the gap before them is filled, and discards repeated ones.
#[derive(Debug)]
pub(super) struct Reorder<T> {
    next: u64,
    early: BTreeMap<u64, T>,
}

impl<T> Reorder<T> {
    pub(super) fn new() -> Self {
        Self { next: 0, early: BTreeMap::new() }
    }

    /// Takes packet number `seq`. Returns false if that number came before.
    pub(super) fn push(&mut self, seq: u64, packet: T) -> bool {
        let fresh = seq >= self.next && !self.early.contains_key(&seq);
        if fresh {
            self.early.insert(seq, packet);
        }
        fresh
    }

    /// The next packet in order, if it has come.
    pub(super) fn pop(&mut self) -> Option<T> {
        let packet = self.early.remove(&self.next)?;
        self.next += 1;
        Some(packet)
    }

    /// Whether packets are waiting for an earlier one.
    pub(super) fn has_gap(&self) -> bool {
        !self.early.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::Reorder;

    #[test]
    fn packets_come_out_in_order_and_once() {
        let mut reorder = Reorder::new();
        let mut out = Vec::new();
        for seq in [3, 2, 2, 0, 0, 1, 3] {
            reorder.push(seq, seq);
            out.extend(std::iter::from_fn(|| reorder.pop()));
        }
        assert_eq!(out, [0, 1, 2, 3]);
        assert!(!reorder.has_gap());
    }
}
