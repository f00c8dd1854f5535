//! Internal: the code that the programs `mesh`, `postman`, `dl-agent` and `dl-mon` share. It is not
//! a stable API.

mod cpu;
pub mod dl;
pub mod logging;
pub mod prometheus;
mod protocol;
pub mod table;
pub mod toml_file;
pub mod units;
mod url;

pub use cpu::cpu_time;
pub use mesh_core::kit::stop_signal;
pub use protocol::Protocol;
pub use url::{MeshUrl, checked, join};
