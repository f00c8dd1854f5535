//! BERT as ensq_rpc uses it: Erlang's external term format, with no length before it and no special
//! meaning for `{bert, ...}` tuples.
//!
//! Use a [`Term`] for any value, or your own types through serde:
//!
//! | Rust | Written as | Also read from |
//! | --- | --- | --- |
//! | `bool` | `true`, `false` | |
//! | integer, `char` | integer | |
//! | float | float | integer |
//! | string | binary | atom, list of characters |
//! | bytes | binary | list of bytes |
//! | `None` | `undefined` | `null`, `nil` |
//! | `()` | `null` | `undefined`, `nil` |
//! | sequence | list | tuple; binary, as its bytes |
//! | tuple | tuple | list |
//! | map | map | property list |
//! | struct | map with atoms for keys | map or property list with any text for keys; tuple of the fields |
//! | enum | `name`, or `{name, Field, ...}` | a map of one pair |
//! | `Result` | `{ok, Value}`, `{error, Why}` | `ok`, for `Ok(())` |
//!
//! `Some` of a variant named `undefined`, `null` or `nil` is refused, since it would be read as `None`.
//!
//! ```
//! use ensq_rpc::{Body, Encoding, Limits, Term};
//!
//! let body = Body::encode(Encoding::Bert, &Ok::<u8, String>(8))?;
//! let term: Term = body.decode(&Limits::default())?;
//! assert_eq!(term.to_string(), "{ok,8}");
//! # Ok::<(), ensq_rpc::Error>(())
//! ```

mod ambiguous;
mod de;
mod read;
mod ser;
mod term;
mod term_serde;
mod write;

use std::fmt;

use ambiguous::Hint;
pub(super) use de::{from_bytes, from_term};
use mesh_core::{Error, Limits};
pub(super) use ser::to_vec;
pub use term::Term;

/// The first byte of a term, and of each kind of value in one.
mod tag {
    pub(super) const MAGIC: u8 = 131;
    pub(super) const FLOAT: u8 = 70;
    pub(super) const COMPRESSED: u8 = 80;
    pub(super) const BYTE: u8 = 97;
    pub(super) const INTEGER: u8 = 98;
    pub(super) const TEXT_FLOAT: u8 = 99;
    pub(super) const LATIN1_ATOM: u8 = 100;
    pub(super) const SMALL_TUPLE: u8 = 104;
    pub(super) const LARGE_TUPLE: u8 = 105;
    pub(super) const NIL: u8 = 106;
    pub(super) const BYTE_LIST: u8 = 107;
    pub(super) const LIST: u8 = 108;
    pub(super) const BINARY: u8 = 109;
    pub(super) const SMALL_BIG: u8 = 110;
    pub(super) const LARGE_BIG: u8 = 111;
    pub(super) const SMALL_LATIN1_ATOM: u8 = 115;
    pub(super) const MAP: u8 = 116;
    pub(super) const ATOM: u8 = 118;
    pub(super) const SMALL_ATOM: u8 = 119;
}

/// The longest atom, in characters.
const MAX_ATOM_CHARS: usize = 255;

/// The name of the serde newtype in which a whole [`Term`] passes through this codec unchanged.
const TERM: &str = "$ensq_rpc::Term";

/// An error in the form that serde needs.
#[derive(Debug)]
struct Failure {
    message: String,
    /// Set if another reading of an ambiguous term might succeed.
    hint: Option<Hint>,
}

impl Failure {
    fn new(message: impl fmt::Display) -> Self {
        Self { message: message.to_string(), hint: None }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Failure {}

impl serde::ser::Error for Failure {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self::new(message)
    }
}

impl serde::de::Error for Failure {
    fn custom<T: fmt::Display>(message: T) -> Self {
        let message = message.to_string();
        Self { hint: Hint::of_message(&message), message }
    }

    fn invalid_type(found: serde::de::Unexpected, wanted: &dyn serde::de::Expected) -> Self {
        let message = format!("invalid type: {found}, expected {wanted}");
        Self { hint: Hint::of_invalid_type(found, &wanted.to_string()), message }
    }
}

pub(super) fn too_deep(limit: usize) -> Error {
    Error::malformed(format_args!("values nest over {limit} deep (nesting)"))
}

/// The limits for bytes that this process has just written itself.
pub(super) fn unlimited() -> Limits {
    let mut limits = Limits::default();
    (limits.nesting, limits.message_bytes) = (usize::MAX, usize::MAX);
    limits
}

/// The items as bytes, if each is one.
pub(super) fn byte_list(items: &[Term]) -> Option<Vec<u8>> {
    let byte = |item: &Term| match item {
        Term::Integer(n) => u8::try_from(*n).ok(),
        _ => None,
    };
    items.iter().map(byte).collect()
}
