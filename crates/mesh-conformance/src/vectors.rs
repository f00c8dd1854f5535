//! Files of wire bytes with their expected meaning.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::report::Group;

/// One file of vectors.
#[derive(Debug)]
pub struct VectorFile {
    /// Its name, such as `requests.jsonl`.
    pub name: String,
    /// The lines of a `.jsonl` file, or the one value of a `.json` file.
    pub vectors: Vec<Value>,
}

/// Bytes that a decoder reads, as a seed for damaging.
pub struct Sample {
    /// The undamaged bytes.
    pub bytes: Vec<u8>,
    /// Decodes as deeply as a service would, payload included. Returns true if that succeeds.
    pub decode: Decode,
}

/// A decoder that tells only whether it succeeded.
pub type Decode = Box<dyn Fn(&[u8]) -> bool + Send + Sync>;

impl VectorFile {
    /// Reads a file.
    pub fn read(path: &Path) -> Result<Self> {
        let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        let text = mesh_core::text::read(path)?;
        let vectors: Vec<Value> = serde_json::Deserializer::from_str(&text)
            .into_iter()
            .collect::<Result<_, _>>()
            .with_context(|| path.display().to_string())?;
        ensure!(!vectors.is_empty(), "{} holds no vector", path.display());
        Ok(Self { name, vectors })
    }

    /// Reads a file under `tests/vectors`, such as `dripline/lockout.jsonl`.
    pub fn committed(path: &str) -> Result<Self> {
        Self::read(&crate::lab::root().join("tests/vectors").join(path))
    }

    /// Reads the `.jsonl` and `.json` files of a folder, in order of name. A missing one has none.
    pub fn read_folder(folder: &Path) -> Result<Vec<Self>> {
        if !folder.is_dir() {
            return Ok(Vec::new());
        }
        let entries = std::fs::read_dir(folder)?.map(|entry| Ok(entry?.path()));
        let mut paths = entries.collect::<Result<Vec<_>>>()?;
        paths.retain(|path| path.extension().is_some_and(|end| end == "jsonl" || end == "json"));
        paths.sort();
        paths.iter().map(|path| Self::read(path)).collect()
    }

    /// Whether it has the content of the file of its name in `tests/vectors/<folder>`.
    ///
    /// More is known of those than of a user's recording, so they are held to more.
    pub fn is_bundled(&self, folder: &str) -> bool {
        let bundled = Self::committed(&format!("{folder}/{}", self.name));
        bundled.is_ok_and(|bundled| bundled.vectors == self.vectors)
    }

    /// The rule under which a vector of this file is reported.
    pub fn rule(&self, vector: &Value) -> String {
        format!("{} {}", self.name, vector["name"].as_str().unwrap_or_default())
    }

    /// Checks each vector, in order, as a case of its own.
    pub fn check_each(&self, group: &Group, mut check: impl FnMut(&Value) -> Result<()>) {
        for vector in &self.vectors {
            group.check(&self.rule(vector), || check(vector));
        }
    }
}

/// The text under `key`.
pub fn text<'a>(vector: &'a Value, key: &str) -> Result<&'a str> {
    vector[key].as_str().with_context(|| format!("the vector has no text {key:?}"))
}

/// The bytes written in hexadecimal under `key`.
pub fn bytes(vector: &Value, key: &str) -> Result<Vec<u8>> {
    hex::decode(text(vector, key)?).with_context(|| format!("{key:?} is not hexadecimal"))
}

impl std::fmt::Debug for Sample {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Sample({})", hex::encode(&self.bytes))
    }
}
