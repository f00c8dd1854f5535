//! Every vector cut at every length, and with a huge count or length at every place.

use mesh_core::fuzz::HUGE;

use crate::{decode_in_flat_memory, for_each_protocol, samples};

for_each_protocol!(check);

fn check(folder: &str) {
    let (mut whole, mut refused) = (0, 0);
    for (n, sample) in samples(folder).iter().flat_map(|(_, samples)| samples).enumerate() {
        let bytes = &sample.bytes;
        whole += usize::from(decode_in_flat_memory(sample, bytes));
        for at in 0..bytes.len() {
            refused += usize::from(!decode_in_flat_memory(sample, &bytes[..at]));
            // The forms take turns; like vectors then put each of them in each field.
            let huge = HUGE[(n + at) % HUGE.len()];
            for replaced in [1, huge.len()] {
                let rest = bytes.get(at + replaced..).unwrap_or_default();
                decode_in_flat_memory(sample, &[&bytes[..at], huge, rest].concat());
            }
        }
    }
    assert!(whole > 0 && refused > 0, "the decoder gives one answer to everything");
}
