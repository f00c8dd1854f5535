//! Random damage to the vectors never causes a panic or a large allocation.

use mesh_core::fuzz;
use proptest::{prelude::*, test_runner::TestRunner};

use crate::{decode_in_flat_memory, for_each_protocol, samples};

for_each_protocol!(check);

fn check(folder: &str) {
    for (file, samples) in samples(folder) {
        let seeds = (0..samples.len())
            .prop_flat_map(|n| (Just(n), fuzz::mutated(Just(samples[n].bytes.clone()))));
        let outcome = TestRunner::new(fuzz::config()).run(&seeds, |(n, bytes)| {
            decode_in_flat_memory(&samples[n], &bytes);
            Ok(())
        });
        assert!(outcome.is_ok(), "{file}: {outcome:?}");
    }
}
