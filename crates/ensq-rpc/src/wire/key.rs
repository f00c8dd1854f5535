//! A map's key that is an integer or a boolean, but may have been written as text.

use std::fmt;

use serde::de::{Error, Unexpected, Visitor};

/// Passes on an integer or a boolean, or the one that text spells.
pub(super) struct TextKey<V>(pub(super) V);

impl<'de, V: Visitor<'de>> Visitor<'de> for TextKey<V> {
    type Value = V::Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.expecting(f)
    }

    fn visit_bool<E: Error>(self, key: bool) -> Result<V::Value, E> {
        self.0.visit_bool(key)
    }

    fn visit_i64<E: Error>(self, key: i64) -> Result<V::Value, E> {
        self.0.visit_i64(key)
    }

    fn visit_u64<E: Error>(self, key: u64) -> Result<V::Value, E> {
        self.0.visit_u64(key)
    }

    /// Only the canonical spelling counts, so that `"1"` and `"01"` cannot become one key.
    fn visit_str<E: Error>(self, key: &str) -> Result<V::Value, E> {
        match (key.parse::<u64>(), key.parse::<i64>(), key.parse()) {
            (Ok(n), ..) if n.to_string() == key => self.0.visit_u64(n),
            (_, Ok(n), _) if n.to_string() == key => self.0.visit_i64(n),
            (.., Ok(truth)) => self.0.visit_bool(truth),
            _ => Err(E::invalid_type(Unexpected::Str(key), &self)),
        }
    }
}
