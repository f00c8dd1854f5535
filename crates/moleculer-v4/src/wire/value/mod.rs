//! JavaScript values in the four formats that the serializers use.
//!
//! One [`Reader`] yields the same tokens from each format and one [`Writer`] takes them, so that a
//! type maps to the same value whatever the serializer, and a value changes format without becoming
//! a tree. The stock serde formats cannot stand in: none tells undefined from null or gives the
//! extent of a binary value, and they refuse things that Node.js sends, such as half a surrogate
//! pair or a whole number as a float.

mod buffer;
mod cbor;
mod date;
mod de;
mod describe;
mod error;
mod json;
mod jsonext;
mod key;
mod msgpack;
mod payload;
mod reader;
mod ser;
mod tree;
mod writer;

pub use buffer::Buffer;
pub(super) use buffer::fit as buffer_fit;
pub use date::Date;
pub(super) use describe::number as describe_number;
pub use error::Mismatch;
pub(super) use error::{CodecError, CodecResult, excerpt};
pub use payload::Payload;
pub(super) use reader::{Members, Reader, Token};
pub(super) use writer::{Container, Writer};

/// The nesting that no setting can exceed, because reading a value recurses.
const MAX_NESTING: usize = 512;

/// The largest integer up to which JavaScript's numbers are exact.
const SAFE_INTEGER: i128 = (1 << 53) - 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Format {
    Json,
    JsonExt,
    MsgPack,
    Cbor,
}

impl Format {
    const ALL: [Self; 4] = [Self::Json, Self::JsonExt, Self::MsgPack, Self::Cbor];

    #[inline]
    pub(super) fn is_text(self) -> bool {
        matches!(self, Self::Json | Self::JsonExt)
    }
}

/// Returns the integer that JavaScript prints for `number`, and so the one that JSON would have
/// carried. Above 2⁵³ that has the fewest digits which tell it from its neighbours, and then zeros.
#[inline]
fn printed_integer(number: f64) -> Option<i128> {
    let large = || (9e15..1e21).contains(&number.abs()).then(|| number.to_string().parse().ok())?;
    whole(number).map(i128::from).or_else(large)
}

/// Returns the integer that `number` is to JavaScript, which has one type for both.
fn whole(number: f64) -> Option<i64> {
    let integer = number as i64;
    let exact = (integer as f64).to_bits() == number.to_bits();
    (exact && i128::from(integer).abs() <= SAFE_INTEGER).then_some(integer)
}
