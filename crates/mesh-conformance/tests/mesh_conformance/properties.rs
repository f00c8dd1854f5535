//! Random damage to the vectors never causes a panic or a large allocation.

use mesh_conformance::vectors::Sample;
use mesh_core::fuzz;
use proptest::{prelude::*, test_runner::TestRunner};

use crate::{decode_in_flat_memory, for_each_protocol, samples};

for_each_protocol!(check);

/// Each codec gets the full number of cases. Only Moleculer has one for each file.
fn check(folder: &str) {
    let files = samples(folder).into_iter();
    match folder {
        "moleculer-v4" => files.for_each(|(file, samples)| damage(&file, &samples)),
        _ => damage(folder, &files.flat_map(|(_, samples)| samples).collect::<Vec<_>>()),
    }
}

fn damage(codec: &str, samples: &[Sample]) {
    let seeds = (0..samples.len())
        .prop_flat_map(|n| (Just(n), fuzz::mutated(Just(samples[n].bytes.clone()))));
    let outcome = TestRunner::new(fuzz::config()).run(&seeds, |(n, bytes)| {
        decode_in_flat_memory(&samples[n], &bytes);
        Ok(())
    });
    assert!(outcome.is_ok(), "{codec}: {outcome:?}");
}
