//! The checks on the vectors, which need no broker.

// The suites are async functions nested many levels deep, and this crate lays all of them out.
#![recursion_limit = "256"]

mod damage;
mod derive_forms;
mod fuzz_finds;
mod nesting;
mod own_recordings;
mod properties;

use mesh_conformance::{
    lab::{Lab, root},
    report::Report,
    suites,
    vectors::{Sample, VectorFile},
};

/// postman's vectors run its program, which `cargo xtask conformance` builds and `cargo test` does not.
#[tokio::test]
async fn the_vectors_that_need_no_program_pass() {
    let (lab, report) = (Lab::new().unwrap(), Report::new(""));
    for suite in suites::ALL.iter().filter(|suite| suite.name != "postman") {
        suite.check_vectors(&lab, &report, &root().join("tests/vectors")).await;
    }
    let [passed, failed, _] = report.totals();
    assert!(passed > 1000 && failed == 0, "{}", report.render());
}

/// The decodable bytes of each file in a crate's folder of vectors that has any.
fn samples(folder: &str) -> Vec<(String, Vec<Sample>)> {
    let mut all = suites::ALL.iter().filter_map(|suite| suite.vectors.as_ref());
    let vectors = all.find(|vectors| vectors.folder == folder).unwrap();
    let files = VectorFile::read_folder(&root().join("tests/vectors").join(folder)).unwrap();
    let samples = files.iter().map(|file| (file.name.clone(), (vectors.samples)(file).unwrap()));
    let samples: Vec<_> = samples.filter(|(_, samples)| !samples.is_empty()).collect();
    assert!(!samples.is_empty(), "{folder} has no samples");
    samples
}

/// A test for each protocol, which passes the folder of its vectors to `check`.
macro_rules! for_each_protocol {
    ($check:ident) => {
        crate::for_each_protocol!($check: moleculer "moleculer-v4", postman "postman",
            dripline "dripline", ensq "ensq-rpc", kaa "kaa-ism");
    };
    ($check:ident: $($name:ident $folder:literal),*) => {$(
        #[test]
        fn $name() {
            $check($folder);
        }
    )*};
}
use for_each_protocol;

/// Decodes, and fails if that held much more memory than the input explains. Returns true if it
/// decoded.
fn decode_in_flat_memory(sample: &Sample, bytes: &[u8]) -> bool {
    let mut decoded = false;
    let used = allocation_counter::measure(|| decoded = (sample.decode)(bytes)).bytes_max;
    let allowed = (2 << 20) + 256 * bytes.len() as u64;
    assert!(used <= allowed, "{used} bytes to decode {}", hex::encode(bytes));
    decoded
}

#[test]
#[should_panic(expected = "bytes to decode ff")]
fn a_decoder_that_trusts_a_length_is_caught() {
    let trusting = |bytes: &[u8]| Vec::<u8>::with_capacity(usize::from(bytes[0]) << 16).is_empty();
    decode_in_flat_memory(&Sample { bytes: Vec::new(), decode: Box::new(trusting) }, &[0xFF]);
}
