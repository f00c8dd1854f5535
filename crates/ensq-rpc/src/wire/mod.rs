//! Encoding and decoding messages. Nothing here does I/O.
//!
//! One NSQ message holds one envelope, a [`Request`] or a [`Response`]. An envelope decodes without
//! its [`Body`] being understood, and without a copy.
//!
//! ```
//! use ensq_rpc::{Body, Encoding, Limits, wire::Response};
//!
//! let response = Response::new([7; 16], Body::encode(Encoding::Bert, &("ok", 8))?);
//! let received = Response::decode(response.encode())?;
//! let body = Body::new(Encoding::from_code(received.encoding).unwrap(), received.body);
//! assert_eq!(body.transcode(Encoding::Json, &Limits::default())?.bytes, r#"["ok",8]"#);
//! # Ok::<(), ensq_rpc::Error>(())
//! ```

pub mod bert;
mod binary;
mod body;
mod bounded;
mod envelope;
mod json;
mod key;
#[cfg(feature = "proptest")]
pub mod strategies;

pub use body::{Body, Encoding};
pub use envelope::{REENCODE, Request, Response};
