//! Subjects and records as bytes, with no I/O.
//!
//! A payload is one bare Avro datum: no container, marker or schema id. The subject picks the
//! schema. Each record is declared once, with [`records!`](crate::records), which yields its Rust
//! type and its [`Schema`]; the codec, the JSON form and the common fields all work from those.
//!
//! ```
//! use kaa_ism::{catalogue::efmp::EndpointFiltersRequest, wire::{Layout, Record}};
//!
//! let request = EndpointFiltersRequest::default().correlation_id("c").endpoint_id("e");
//! let bytes = request.encode(Layout::CURRENT);
//! assert_eq!(bytes, &b"\x02c\x00\x00\x02e"[..]);
//! assert_eq!(EndpointFiltersRequest::decode(&bytes, Layout::CURRENT)?, request);
//! # Ok::<(), kaa_ism::Error>(())
//! ```

mod avro;
mod binary;
pub(crate) mod datum;
mod declare;
mod describe;
pub(crate) mod json;
mod layout;
mod record;
pub(crate) mod schema;
pub(crate) mod stamp;
#[cfg(feature = "proptest")]
pub mod strategies;
pub(crate) mod subject;
pub(crate) mod template;
mod value;

pub use avro::{Avro, IntoField};
#[doc(hidden)]
pub use binary::{Reader, Writer};
pub use layout::Layout;
pub use record::{Acknowledged, Event, Message, Record, Request};
pub use schema::Schema;
pub use subject::{Filter, Parts, Subject};
pub use value::Value;

/// Internal: the items that the expansion of [`records!`](crate::records) refers to.
#[doc(hidden)]
pub mod derive {
    pub use super::{
        record::{FieldReader, FieldWriter, convert},
        schema::{Field, Kind, Route},
    };
}
