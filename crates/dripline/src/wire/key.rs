//! Lockout keys.

use std::{fmt, str::FromStr};

use uuid::Uuid;

use crate::{Error, Result};

/// The 16 bytes with which an endpoint is locked. It guards against accidents and is not a secret:
/// anyone on the mesh can read it in passing, or force the lock.
///
/// It is written like a UUID, and read from any 32 hexadecimal digits, with dashes or braces.
///
/// ```
/// use dripline::LockoutKey;
///
/// let key = LockoutKey::random();
/// assert_eq!(key.to_string().parse::<LockoutKey>()?, key);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LockoutKey(Uuid);

impl LockoutKey {
    /// The all-zero key, which means "no key". The empty string reads as this too.
    pub const NONE: Self = Self(Uuid::nil());

    /// A new key.
    pub fn random() -> Self {
        Self(Uuid::new_v4())
    }
}

impl FromStr for LockoutKey {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if text.is_empty() {
            return Ok(Self::NONE);
        }
        let braced = text.strip_prefix('{').and_then(|t| t.strip_suffix('}'));
        Uuid::try_parse(&braced.unwrap_or(text).replace('-', ""))
            .map(Self)
            .map_err(|_| Error::invalid("a lockout key must have 32 hexadecimal digits"))
    }
}

impl fmt::Display for LockoutKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
