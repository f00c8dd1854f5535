//! The binary encoding, which takes only types that are bytes already.

use bytes::Bytes;
use mesh_core::{Error, Result};
use serde::{Serialize, de::DeserializeOwned};

use super::bert::{self, Term};

/// A value is bytes if Erlang would see a binary or a list of bytes in it.
pub(super) fn encode<T: Serialize + ?Sized>(value: &T) -> Result<Bytes> {
    let bytes = match Term::decode(&bert::to_vec(value)?.into(), &bert::unlimited())? {
        Term::Binary(bytes) => Some(bytes),
        Term::List(items) => bert::byte_list(&items).map(Bytes::from),
        _ => None,
    };
    bytes.ok_or_else(|| Error::invalid("the value is neither a string nor bytes"))
}

pub(super) fn decode<T: DeserializeOwned>(bytes: &Bytes) -> Result<T> {
    bert::from_term(Term::Binary(bytes.clone()))
}
