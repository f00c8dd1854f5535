//! Bodies and their encodings.

use std::{fmt, str::FromStr};

use bytes::Bytes;
use mesh_core::{Error, Limits, Result, text};
use serde::{Serialize, de::DeserializeOwned};

use super::{
    bert::{self, Term},
    binary, bounded, json,
};

/// How a [`Body`] is written.
///
/// ```
/// use ensq_rpc::Encoding;
///
/// assert_eq!(Encoding::from_code(2), Some(Encoding::Bert));
/// assert_eq!(Encoding::from_code(254), None);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Encoding {
    /// Bytes that are passed on untouched. The Rust type must be a string or a sequence of `u8`.
    Binary,
    /// JSON, the one encoding that every peer has.
    #[default]
    Json,
    /// Erlang's external term format; see [`bert`].
    Bert,
    /// MessagePack, with structs as maps. The Erlang library lacks it and does not answer.
    MessagePack,
    /// What `bincode::serialize` writes, for two Rust peers. It travels as [`Binary`](Self::Binary),
    /// so both ends must choose it.
    #[cfg(feature = "bincode")]
    Bincode,
}

impl Encoding {
    /// The encodings that have a code of their own, in its order.
    pub(crate) const ASSIGNED: [Self; 4] =
        [Self::Binary, Self::Json, Self::Bert, Self::MessagePack];

    /// Its number in an envelope.
    pub fn code(self) -> u8 {
        let position = Self::ASSIGNED.iter().position(|other| *other == self);
        position.unwrap_or(0) as u8
    }

    /// The encoding with this number, if it is assigned.
    pub fn from_code(code: u8) -> Option<Self> {
        Self::ASSIGNED.get(usize::from(code)).copied()
    }
}

/// `binary`, `json`, `bert`, `msgpack` or `bincode`.
impl fmt::Display for Encoding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Binary => "binary",
            Self::Json => "json",
            Self::Bert => "bert",
            Self::MessagePack => "msgpack",
            #[cfg(feature = "bincode")]
            Self::Bincode => "bincode",
        })
    }
}

/// Reads `binary`, `json`, `bert` or `msgpack`: bincode means nothing without a type.
impl FromStr for Encoding {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let names = Self::ASSIGNED.map(|encoding| encoding.to_string());
        let position = names.iter().position(|n| n.eq_ignore_ascii_case(name));
        position.map(|at| Self::ASSIGNED[at]).ok_or_else(|| {
            let (all, hint) = (names.join(", "), text::suggest(name, &names));
            Error::invalid(format_args!("{name:?} is not one of {all}{hint}"))
        })
    }
}

/// The content of a request or response, still encoded. Cheap to clone.
///
/// ```
/// use ensq_rpc::{Body, Encoding, Limits};
///
/// let bert = Body::encode(Encoding::Bert, &(5, 3))?;
/// let json = bert.transcode(Encoding::Json, &Limits::default())?;
/// assert_eq!(json.bytes, "[5,3]");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Body {
    /// The encoding of `bytes`.
    pub encoding: Encoding,
    /// The encoded content.
    pub bytes: Bytes,
}

impl Body {
    /// Takes `bytes` to be in `encoding`, without looking at them.
    pub fn new(encoding: Encoding, bytes: impl Into<Bytes>) -> Self {
        let bytes = bytes.into();
        Self { encoding, bytes }
    }

    /// Writes `value`. It is `Invalid` if the encoding has no form for it.
    pub fn encode<T: Serialize + ?Sized>(encoding: Encoding, value: &T) -> Result<Self> {
        let bytes = match encoding {
            Encoding::Binary => binary::encode(value),
            Encoding::Json => (serde_json::to_vec(value).map(Bytes::from)).map_err(Error::invalid),
            Encoding::Bert => bert::to_vec(value).map(Bytes::from),
            Encoding::MessagePack => to_msgpack(value),
            #[cfg(feature = "bincode")]
            Encoding::Bincode => {
                (bincode::serialize(value).map(Bytes::from)).map_err(Error::invalid)
            }
        };
        let context = |error: Error| error.context(format_args!("cannot encode as {encoding}"));
        Ok(Self::new(encoding, bytes.map_err(context)?))
    }

    /// Reads a value, within the [`nesting`](Limits::nesting) and
    /// [`message_bytes`](Limits::message_bytes) of `limits`. Nesting above 256 counts as 256. A
    /// failure is `Malformed`.
    pub fn decode<T: DeserializeOwned>(&self, limits: &Limits) -> Result<T> {
        let value = match self.encoding {
            Encoding::Binary => binary::decode(&self.bytes),
            Encoding::Json => json::decode(&self.bytes, limits),
            Encoding::Bert => bert::from_bytes(&self.bytes, limits),
            Encoding::MessagePack => from_msgpack(&self.bytes, limits),
            #[cfg(feature = "bincode")]
            Encoding::Bincode => from_bincode(&self.bytes, limits),
        };
        value.map_err(|error| self.malformed(&error))
    }

    /// The same value in another encoding. Binary has no values, so its bytes pass as they are if
    /// they are valid in the other encoding. Other text becomes a JSON string, as it does in Erlang,
    /// and anything else is an error. So is a number that does not fit.
    pub fn transcode(&self, to: Encoding, limits: &Limits) -> Result<Self> {
        if self.encoding == to || to.code() == 0 {
            return Ok(Self::new(to, self.bytes.clone()));
        }
        if self.encoding.code() == 0 {
            let same = Self::new(to, self.bytes.clone());
            return match (same.validate(limits), str::from_utf8(&self.bytes)) {
                (Err(_), Ok(text)) if to == Encoding::Json => Self::encode(to, text),
                (checked, _) => checked.map(|()| same),
            };
        }
        let term = self.to_term(limits)?;
        match to {
            Encoding::Bert => Ok(Self::new(to, term.encode()?)),
            Encoding::MessagePack if term.has_wide_integer() => {
                Err(Error::invalid("cannot encode as msgpack: an integer has over 64 bits"))
            }
            _ => Self::encode(to, &term),
        }
    }

    /// Checks the syntax. JSON is checked without being built into a tree.
    pub(crate) fn validate(&self, limits: &Limits) -> Result<()> {
        match self.encoding {
            Encoding::Json if mesh_core::kit::is_json(&self.bytes, limits.nesting) => Ok(()),
            Encoding::Json => {
                (json::raw(&self.bytes, limits).map(drop)).map_err(|e| self.malformed(&e))
            }
            _ => self.to_term(limits).map(drop),
        }
    }

    fn to_term(&self, limits: &Limits) -> Result<Term> {
        let term = match self.encoding {
            Encoding::Json => json::raw(&self.bytes, limits).and_then(json::to_term),
            Encoding::Bert => Term::decode(&self.bytes, limits),
            Encoding::MessagePack => from_msgpack(&self.bytes, limits),
            _ => Ok(Term::Binary(self.bytes.clone())),
        };
        term.map_err(|error| self.malformed(&error))
    }

    fn malformed(&self, why: &Error) -> Error {
        Error::malformed(format_args!("bad {} body: {why}", self.encoding))
    }
}

/// Human-readable, so that an address or a UUID is the text that other languages expect.
fn to_msgpack<T: Serialize + ?Sized>(value: &T) -> Result<Bytes> {
    let mut bytes = Vec::with_capacity(128);
    let serializer = rmp_serde::Serializer::new(&mut bytes);
    let mut serializer = serializer.with_struct_map().with_human_readable();
    value.serialize(&mut serializer).map_err(Error::invalid)?;
    Ok(bytes.into())
}

fn from_msgpack<T: DeserializeOwned>(bytes: &[u8], limits: &Limits) -> Result<T> {
    read_all(bytes, limits, |input, nesting| {
        let mut deserializer = rmp_serde::Deserializer::new(input).with_human_readable();
        bounded::deserialize(&mut deserializer, nesting)
    })
}

/// Decodes bincode. The size limit stops a false length in the input from being allocated.
#[cfg(feature = "bincode")]
fn from_bincode<T: DeserializeOwned>(bytes: &[u8], limits: &Limits) -> Result<T> {
    use bincode::Options;
    let options = bincode::options().with_fixint_encoding().with_limit(bytes.len() as u64);
    read_all(bytes, limits, |input, nesting| {
        let mut deserializer = bincode::Deserializer::with_reader(input, options);
        bounded::deserialize(&mut deserializer, nesting)
    })
}

/// Runs `decode` with the nesting that it may read. It must read all of `bytes`.
fn read_all<T, E: fmt::Display>(
    bytes: &[u8],
    limits: &Limits,
    decode: impl Fn(&mut &[u8], usize) -> Result<T, E>,
) -> Result<T> {
    bounded::with_stack(bounded::nesting(limits), |nesting| {
        let mut input = bytes;
        let value = decode(&mut input, nesting).map_err(Error::malformed)?;
        match input.len() {
            0 => Ok(value),
            more => Err(Error::malformed(format_args!("{more} bytes follow it"))),
        }
    })
}
