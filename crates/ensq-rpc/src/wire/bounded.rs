//! A deserializer that counts how deep another one goes.
//!
//! bincode counts no depth, rmp-serde none in enums, and no format counts options and newtypes. So
//! bytes from the network could overflow the stack under a recursive type. A count alone does not
//! prevent that, since a level of a large type takes over 10 KiB without optimisation. So a value that
//! turns out to be deep is read again, on a stack of its own.

use std::fmt;

use mesh_core::Limits;
use serde::de::{
    self, Deserialize, DeserializeSeed, Deserializer, EnumAccess, MapAccess, SeqAccess,
    VariantAccess, Visitor,
};

use super::key::TextKey;

/// The nesting that no setting can exceed, because writing and dropping a value recurse too.
pub(super) const MAX_NESTING: usize = 256;
/// The nesting that is read on the caller's stack.
const SHALLOW_NESTING: usize = 32;
/// The stack for anything deeper. Only the part that is used takes memory.
const DEEP_STACK_BYTES: usize = 64 << 20;
/// The most items that a collection is told to expect. The count comes from the network, and serde
/// would set aside up to 1 MiB for it at each level.
const MAX_SIZE_HINT: usize = 256;
const TOO_DEEP: &str = "values nest too deeply (nesting)";

/// The nesting that `limits` allow.
pub(super) fn nesting(limits: &Limits) -> usize {
    limits.nesting.min(MAX_NESTING)
}

/// Calls `decode` with the nesting that it may pass to [`deserialize`], and with enough stack for that.
pub(super) fn with_stack<T, E: fmt::Display>(
    nesting: usize,
    mut decode: impl FnMut(usize) -> Result<T, E>,
) -> Result<T, E> {
    match decode(nesting.min(SHALLOW_NESTING)) {
        // The error has the type of the format, so only its text can tell.
        Err(error) if nesting > SHALLOW_NESTING && error.to_string().contains(TOO_DEEP) => {
            stacker::grow(DEEP_STACK_BYTES, || decode(nesting))
        }
        outcome => outcome,
    }
}

/// Reads a `T` whose sequences, maps and variants nest at most `nesting` deep.
pub(super) fn deserialize<'de, T, D>(deserializer: D, nesting: usize) -> Result<T, D::Error>
where
    T: Deserialize<'de>,
    D: Deserializer<'de>,
{
    // `struct Chain(Option<Box<Chain>>)` has two wrappers for each link.
    let depth = Depth { containers: nesting, wrappers: 2 * nesting.max(16), is_key: false };
    T::deserialize(depth.bound(deserializer))
}

/// How much deeper a value may nest.
#[derive(Clone, Copy)]
struct Depth {
    containers: usize,
    /// Options and newtypes, which take stack but are no level of the data.
    wrappers: usize,
    /// Whether the value is the key of a map.
    is_key: bool,
}

impl Depth {
    fn bound<T>(self, inner: T) -> Bounded<T> {
        Bounded { inner, depth: self }
    }

    fn in_container<E: de::Error>(self) -> Result<Self, E> {
        Ok(Self { containers: one_less(self.containers)?, is_key: false, ..self })
    }

    fn in_wrapper<E: de::Error>(self) -> Result<Self, E> {
        Ok(Self { wrappers: one_less(self.wrappers)?, ..self })
    }
}

fn one_less<E: de::Error>(levels: usize) -> Result<usize, E> {
    levels.checked_sub(1).ok_or_else(|| E::custom(TOO_DEEP))
}

/// Wraps each of serde's deserializer traits, and passes the remaining depth on to the next.
struct Bounded<T> {
    inner: T,
    depth: Depth,
}

macro_rules! forward_requests {
    ($($method:ident($($name:ident: $type:ty),*))*) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>(self, $($name: $type,)* visitor: V) -> Result<V::Value, D::Error> {
            self.inner.$method($($name,)* self.depth.bound(visitor))
        }
    )*};
}

/// JSON has only text for keys, and a body in another encoding may have been made from JSON.
macro_rules! scalar_requests {
    ($($method:ident)*) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
            if self.depth.is_key && self.inner.is_human_readable() {
                return self.inner.deserialize_any(TextKey(visitor));
            }
            self.inner.$method(visitor)
        }
    )*};
}

impl<'de, D: Deserializer<'de>> Deserializer<'de> for Bounded<D> {
    type Error = D::Error;

    scalar_requests! {
        deserialize_bool deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64
        deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64
    }

    forward_requests! {
        deserialize_any() deserialize_i128() deserialize_u128() deserialize_f32() deserialize_f64()
        deserialize_char() deserialize_str() deserialize_string() deserialize_bytes()
        deserialize_byte_buf() deserialize_option() deserialize_unit() deserialize_seq()
        deserialize_map() deserialize_identifier() deserialize_ignored_any()
        deserialize_unit_struct(name: &'static str)
        deserialize_newtype_struct(name: &'static str)
        deserialize_tuple(len: usize)
        deserialize_tuple_struct(name: &'static str, len: usize)
        deserialize_struct(name: &'static str, fields: &'static [&'static str])
        deserialize_enum(name: &'static str, variants: &'static [&'static str])
    }

    fn is_human_readable(&self) -> bool {
        self.inner.is_human_readable()
    }
}

macro_rules! forward_visits {
    ($($method:ident($($value:ident: $type:ty)?))*) => {$(
        #[inline]
        fn $method<E: de::Error>(self, $($value: $type)?) -> Result<V::Value, E> {
            self.inner.$method($($value)?)
        }
    )*};
}

impl<'de, V: Visitor<'de>> Visitor<'de> for Bounded<V> {
    type Value = V::Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.expecting(f)
    }

    forward_visits! {
        visit_none() visit_unit() visit_bool(v: bool) visit_char(v: char)
        visit_i8(v: i8) visit_i16(v: i16) visit_i32(v: i32) visit_i64(v: i64) visit_i128(v: i128)
        visit_u8(v: u8) visit_u16(v: u16) visit_u32(v: u32) visit_u64(v: u64) visit_u128(v: u128)
        visit_f32(v: f32) visit_f64(v: f64)
        visit_str(v: &str) visit_borrowed_str(v: &'de str) visit_string(v: String)
        visit_bytes(v: &[u8]) visit_borrowed_bytes(v: &'de [u8]) visit_byte_buf(v: Vec<u8>)
    }

    fn visit_some<D: Deserializer<'de>>(self, value: D) -> Result<V::Value, D::Error> {
        self.inner.visit_some(self.depth.in_wrapper()?.bound(value))
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, value: D) -> Result<V::Value, D::Error> {
        self.inner.visit_newtype_struct(self.depth.in_wrapper()?.bound(value))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<V::Value, A::Error> {
        self.inner.visit_seq(self.depth.in_container()?.bound(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, pairs: A) -> Result<V::Value, A::Error> {
        self.inner.visit_map(self.depth.in_container()?.bound(pairs))
    }

    fn visit_enum<A: EnumAccess<'de>>(self, variant: A) -> Result<V::Value, A::Error> {
        self.inner.visit_enum(self.depth.bound(variant))
    }
}

impl<'de, S: DeserializeSeed<'de>> DeserializeSeed<'de> for Bounded<S> {
    type Value = S::Value;

    #[inline]
    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<S::Value, D::Error> {
        self.inner.deserialize(self.depth.bound(deserializer))
    }
}

impl<'de, A: SeqAccess<'de>> SeqAccess<'de> for Bounded<A> {
    type Error = A::Error;

    #[inline]
    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        self.inner.next_element_seed(self.depth.bound(seed))
    }

    fn size_hint(&self) -> Option<usize> {
        self.inner.size_hint().map(|claimed| claimed.min(MAX_SIZE_HINT))
    }
}

impl<'de, A: MapAccess<'de>> MapAccess<'de> for Bounded<A> {
    type Error = A::Error;

    #[inline]
    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        self.inner.next_key_seed(Depth { is_key: true, ..self.depth }.bound(seed))
    }

    #[inline]
    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, A::Error> {
        self.inner.next_value_seed(self.depth.bound(seed))
    }

    fn size_hint(&self) -> Option<usize> {
        self.inner.size_hint().map(|claimed| claimed.min(MAX_SIZE_HINT))
    }
}

impl<'de, A: EnumAccess<'de>> EnumAccess<'de> for Bounded<A> {
    type Error = A::Error;
    type Variant = Bounded<A::Variant>;

    fn variant_seed<S: DeserializeSeed<'de>>(
        self,
        seed: S,
    ) -> Result<(S::Value, Self::Variant), A::Error> {
        let (name, content) = self.inner.variant_seed(seed)?;
        Ok((name, self.depth.bound(content)))
    }
}

/// A variant with content is one level, which for several fields is that of their sequence or map.
impl<'de, A: VariantAccess<'de>> VariantAccess<'de> for Bounded<A> {
    type Error = A::Error;

    fn unit_variant(self) -> Result<(), A::Error> {
        self.inner.unit_variant()
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, A::Error> {
        self.inner.newtype_variant_seed(self.depth.in_container()?.bound(seed))
    }

    fn tuple_variant<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, A::Error> {
        self.inner.tuple_variant(len, self.depth.bound(visitor))
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, A::Error> {
        self.inner.struct_variant(fields, self.depth.bound(visitor))
    }
}
