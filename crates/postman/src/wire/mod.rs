//! Encoding and decoding messages. Nothing here does I/O.
//!
//! ```
//! use postman::{http, wire};
//!
//! let request = http::Request::get("/items?q=a%20b").header("x-tag", "1").body("".into())?;
//! let bytes = wire::Request::from_http(&request)?.to_bytes();
//!
//! let message = wire::Request::from_bytes(bytes)?;
//! assert_eq!(message.headers, ["X-Tag: 1"]);
//! assert_eq!(message.to_http()?.uri(), "/items?q=a%20b");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub(crate) mod endpoint;
pub(crate) mod envelope;
#[rustfmt::skip]
mod generated;
mod headers;
mod message;
pub(crate) mod names;
#[cfg(feature = "proptest")]
pub mod strategies;

pub use envelope::ErrorCode;
pub use generated::{Request, Response};
pub use headers::MAX_HEADERS;
pub use names::check_service_id;
