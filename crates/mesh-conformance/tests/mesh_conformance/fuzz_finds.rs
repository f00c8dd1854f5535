//! What the targets in `fuzz/` have found.

use ensq_rpc::{Body, Encoding, Limits};
use mesh_conformance::vectors::Sample;
use serde::Deserialize;

use crate::decode_in_flat_memory;

/// serde first reads this into a tree of its own, whose collections take the format's size hints.
#[derive(Deserialize)]
#[serde(untagged)]
enum Untagged {
    Unit,
}

#[test]
fn nested_msgpack_collections_get_no_memory_for_the_counts_that_they_claim() {
    let decode = |bytes: &[u8]| {
        Body::new(Encoding::MessagePack, bytes.to_vec())
            .decode::<Untagged>(&Limits::default())
            .is_ok()
    };
    let sample = Sample { bytes: Vec::new(), decode: Box::new(decode) };
    for head_of_65535_items in [b"\xdc\xff\xff", b"\xde\xff\xff"] {
        assert!(!decode_in_flat_memory(&sample, &head_of_65535_items.repeat(100)));
    }
}
