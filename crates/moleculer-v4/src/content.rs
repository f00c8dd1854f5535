//! The params and results of calls: a value, a stream, or both.

use std::{collections::BTreeMap, fmt};

use mesh_core::{Error, Limits, Result};
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    stream::RawStream,
    wire::{Codec, Payload, Serializer, Text},
};

/// The params or the result of a call, not yet decoded. As a handler's parameter or result it
/// passes anything on untouched, streams included.
///
/// ```
/// use moleculer_v4::{Content, Context, Result};
///
/// async fn forward(ctx: Context, params: Content) -> Result<Content> {
///     ctx.call("v2.files.save", params).await
/// }
/// ```
#[derive(Default)]
pub struct Content {
    pub(crate) value: Payload,
    pub(crate) stream: Option<RawStream>,
}

impl Content {
    /// Wraps a value or a stream, for example so that a middleware can replace the params.
    pub fn new(content: impl IntoContent) -> Result<Self> {
        // CBOR preserves Buffers and Dates, so the value can later be converted to any serializer.
        content.into_content(&Codec::new(Serializer::Cbor, &Limits::default()))
    }

    /// Decodes the content as a value or as a stream.
    pub fn decode<T: FromContent>(mut self) -> Result<T> {
        T::from_content(&mut self)
    }

    /// Returns the value. If there is a stream it is null, except in an upload of protocol 5.
    pub fn value(&self) -> &Payload {
        &self.value
    }

    /// Returns whether there is a stream.
    pub fn is_stream(&self) -> bool {
        self.stream.is_some()
    }

    pub(crate) fn streamed(stream: RawStream) -> Self {
        Self { value: Payload::NULL, stream: Some(stream) }
    }

    pub(crate) fn take_stream(&mut self) -> Result<RawStream> {
        let missing = || Error::invalid("a stream was expected, not a value");
        self.stream.take().ok_or_else(missing)
    }
}

impl From<Payload> for Content {
    fn from(value: Payload) -> Self {
        Self { value, stream: None }
    }
}

impl fmt::Debug for Content {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Content")
            .field("value", &self.value)
            .field("is_stream", &self.is_stream())
            .finish()
    }
}

/// What can be sent as params or as a result: anything [`Serialize`], a
/// [`ByteStream`](crate::ByteStream), an [`ObjectStream`](crate::ObjectStream) or a [`Content`].
///
/// Only this crate implements it.
///
/// ```
/// use moleculer_v4::{IntoContent, Node, Result};
///
/// // The params may be a value or a stream.
/// async fn save(node: &Node, params: impl IntoContent) -> Result<()> {
///     node.call("files.save", params).await
/// }
/// ```
pub trait IntoContent {
    /// Encodes the value for `codec`.
    #[doc(hidden)]
    fn into_content(self, codec: &Codec) -> Result<Content>;
}

/// What params or a result can be read as: anything [`DeserializeOwned`], a
/// [`ByteStream`](crate::ByteStream), an [`ObjectStream`](crate::ObjectStream) or a [`Content`].
///
/// Only this crate implements it.
///
/// ```
/// use moleculer_v4::{FromContent, Node, Result};
///
/// // The result may be a value or a stream.
/// async fn load<T: FromContent + Send + 'static>(node: &Node, name: &str) -> Result<T> {
///     node.call("files.load", name).await
/// }
/// ```
#[diagnostic::on_unimplemented(
    message = "params or a result cannot be read as `{Self}`",
    note = "name a type that implements `Deserialize`; to discard a call's result, write `call::<()>(…)`"
)]
pub trait FromContent: Sized {
    /// Takes what it needs from `content`.
    #[doc(hidden)]
    fn from_content(content: &mut Content) -> Result<Self>;

    /// Like `from_content`, but strings from a URL are also accepted as numbers, booleans and
    /// lists.
    #[doc(hidden)]
    fn from_strings(content: &mut Content) -> Result<Self> {
        Self::from_content(content)
    }
}

impl<T: Serialize> IntoContent for T {
    fn into_content(self, codec: &Codec) -> Result<Content> {
        codec.payload(&self).map(Content::from)
    }
}

#[diagnostic::do_not_recommend]
impl<T: DeserializeOwned> FromContent for T {
    fn from_content(content: &mut Content) -> Result<Self> {
        let parsed = content.value.parse();
        parsed.map_err(|mismatch| Error::invalid(&mismatch).with_detail(mismatch))
    }

    fn from_strings(content: &mut Content) -> Result<Self> {
        Ok(content.value.parse_leniently()?)
    }
}

impl IntoContent for Content {
    fn into_content(self, _: &Codec) -> Result<Content> {
        Ok(self)
    }
}

impl FromContent for Content {
    fn from_content(content: &mut Content) -> Result<Self> {
        Ok(std::mem::take(content))
    }
}

/// Changes the top-level members of an object such as `meta`.
pub(crate) fn edit(
    codec: &Codec,
    object: &mut Payload,
    change: impl FnOnce(&mut BTreeMap<Text, Payload>),
) -> Result<()> {
    let mut members = BTreeMap::from_iter(object.entries());
    change(&mut members);
    *object = codec.payload(&members)?;
    Ok(())
}

pub(crate) fn set(
    codec: &Codec,
    object: &mut Payload,
    name: &str,
    value: impl Serialize,
) -> Result<()> {
    let value = codec.payload(&value)?;
    edit(codec, object, |all| drop(all.insert(name.into(), value)))
}

/// Overwrites members of `object` with those of `newer`, and deletes none.
pub(crate) fn merge(codec: &Codec, object: &mut Payload, newer: Payload) -> Result<()> {
    if newer.is_nullish_or_empty() {
        return Ok(());
    }
    if object.is_nullish_or_empty() {
        *object = newer;
        return Ok(());
    }
    edit(codec, object, |all| all.extend(newer.entries()))
}
