//! The prost types of `proto/postman.proto`, made without protoc.

use anyhow::{Context, Result};
use prost_build::{Config, Module};

pub(super) const OUTPUT: &str = "crates/postman/src/wire/generated.rs";

pub(super) fn generate() -> Result<String> {
    let schemas = protox::compile(["postman.proto"], [crate::shell::root().join("proto")])?;
    let module = Module::from_protobuf_package_name("postman");
    let files = schemas.file.into_iter().map(|file| (module.clone(), file));
    // As `Bytes`, a decoded body shares the memory of its frame.
    let mut code = Config::new().bytes(["."]).generate(files.collect())?;
    code.remove(&module).context("prost generated nothing")
}
