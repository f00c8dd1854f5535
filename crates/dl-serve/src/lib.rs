//! Runs the YAML service files that labs write for dripline-python's `dl-serve`, without Python.
//!
//! The program `dl-serve` is this crate with its stock modules. A lab that has classes of its own
//! writes them in Rust, and gets a program that takes the same command line and files:
//!
//! ```no_run
//! use dl_serve::{Modules, dripline::Sensor};
//!
//! fn main() -> std::process::ExitCode {
//!     Modules::stock()
//!         .function("times3", |x: f64| 3.0 * x)
//!         .entity("Constant", |keys, _| {
//!             let value: f64 = keys.required("value")?;
//!             Ok(Sensor::new(keys.name(), move || async move { Ok(value) }))
//!         })
//!         .main()
//! }
//! ```
//!
//! | Feature | Default | Adds |
//! | --- | --- | --- |
//! | `postgres` | no | the modules `PostgresSensorLogger` and `SQLTable` |
//! | `tls` | no | `amqps://` |

mod alerts;
mod attributes;
mod heartbeats;
mod host;
mod modules;
mod options;
#[cfg(feature = "postgres")]
mod postgres;
mod program;
mod scpi;
mod server;
mod store;

pub use alerts::Alert;
pub use dripline;
pub use host::Host;
pub use modules::Modules;
#[doc(hidden)]
pub use options::Options;
pub use scpi::Instrument;
pub use server::{Server, ServerBuilder};
