//! What the programs `mesh`, `postman`, `dl-agent` and `dl-mon` share. It is not a stable API.

pub mod dl;
pub mod logging;
pub mod prometheus;
mod signal;
pub mod table;
pub mod toml_file;

pub use signal::stop_signal;
