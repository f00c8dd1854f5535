//! What the fuzz targets share: their first inputs, and the bound on memory.

use std::{fs, path::Path};

use serde_json::Value;

const FUZZ: &str = env!("CARGO_MANIFEST_DIR");

/// Runs `check`, and panics if it held more memory at once than `input` explains.
///
/// This is the bound that the tests hold the decoders to on damaged vectors.
pub fn in_bounded_memory(input: &[u8], check: impl FnOnce()) {
    let used = allocation_counter::measure(check).bytes_max;
    let allowed = (2 << 20) + 256 * input.len() as u64;
    assert!(used <= allowed, "{used} bytes were held for an input of {}", input.len());
}

/// Adds `seeds` to the corpus that cargo-fuzz gives the target by default.
pub fn write_seeds(target: &str, seeds: impl IntoIterator<Item = Vec<u8>>) {
    let corpus = Path::new(FUZZ).join("corpus").join(target);
    fs::create_dir_all(&corpus).unwrap();
    for (n, seed) in seeds.into_iter().enumerate() {
        fs::write(corpus.join(format!("seed-{n}")), seed).unwrap();
    }
}

/// The vectors of the `.jsonl` files in `tests/vectors/<folder>` whose names begin with `prefix`.
pub fn vectors(folder: &str, prefix: &str) -> Vec<Value> {
    let folder = Path::new(FUZZ).join("../tests/vectors").join(folder);
    let mut vectors = Vec::new();
    for entry in fs::read_dir(&folder).unwrap().map(Result::unwrap) {
        let name = entry.file_name().into_string().unwrap();
        if name.starts_with(prefix) && name.ends_with(".jsonl") {
            let text = fs::read_to_string(entry.path()).unwrap();
            vectors.extend(text.lines().map(|line| line.parse::<Value>().unwrap()));
        }
    }
    assert!(!vectors.is_empty(), "{} has no vectors named {prefix}*", folder.display());
    vectors
}

/// The recorded bytes of a vector.
pub fn recorded(vector: &Value) -> Vec<u8> {
    hex::decode(vector["hex"].as_str().unwrap()).unwrap()
}

/// The one of `all` that an input's byte chooses.
pub fn choose<T: Copy>(all: &[T], byte: u8) -> T {
    all[usize::from(byte) % all.len()]
}

/// The byte with which an input chooses `wanted` among `all`.
pub fn byte_for<T: PartialEq>(all: &[T], wanted: &T) -> u8 {
    all.iter().position(|one| one == wanted).unwrap().try_into().unwrap()
}

/// Panics unless `text` is JSON.
pub fn assert_json(text: &[u8]) {
    if let Err(error) = serde_json::from_slice::<serde::de::IgnoredAny>(text) {
        panic!("{error} in {}", String::from_utf8_lossy(text));
    }
}
