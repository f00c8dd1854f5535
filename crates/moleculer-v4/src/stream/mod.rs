//! Streams of bytes or objects, as params or as a result.

mod assembly;
mod open;
mod reorder;
mod sender;

use std::{
    fmt, io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use futures_util::{
    Stream, StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use mesh_core::{Error, Result};
pub(crate) use open::Streams;
pub(crate) use sender::StreamSender;
use serde::{Serialize, de::DeserializeOwned};
use tokio::io::{AsyncRead, ReadBuf};

use crate::{
    Content, FromContent, IntoContent,
    wire::{Codec, Payload},
};

/// The members of `meta` in protocol 4, and of `headers` in protocol 5, that describe a stream.
pub(crate) const OBJECT_MODE: &str = "$streamObjectMode";
pub(crate) const STREAM_ERROR: &str = "$streamError";

/// How much is read from an [`AsyncRead`] at a time.
const READ_BYTES: usize = 64 * 1024;

/// A stream of bytes: a Node.js stream of Buffers or strings. It is a [`Stream`] and an
/// [`AsyncRead`].
///
/// A stream that is cut short ends with an error, never cleanly. The protocol has no flow control,
/// so a reader that falls more than `stream_buffer_bytes` behind gets an error too.
///
/// ```
/// use moleculer_v4::{ByteStream, Node, Service};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> moleculer_v4::Result<()> {
/// let files = Service::new("files").action("size", |_ctx, mut upload: ByteStream| async move {
///     Ok(tokio::io::copy(&mut upload, &mut tokio::io::sink()).await?)
/// });
/// let _server = Node::builder("mem://bytes").service(files).start().await?;
///
/// let client = Node::builder("mem://bytes").start().await?;
/// let size: u64 = client.call("files.size", ByteStream::from_reader(&b"hello"[..])).await?;
/// assert_eq!(size, 5);
/// # Ok(())
/// # }
/// ```
pub struct ByteStream {
    chunks: BoxStream<'static, Result<Bytes>>,
    /// The unread part of the latest chunk.
    rest: Bytes,
}

/// A stream of values: a Node.js stream in object mode. None of them may be null.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use futures_util::{TryStreamExt, stream};
/// use moleculer_v4::{Node, ObjectStream, Service};
///
/// let numbers = Service::new("numbers").action("upTo", |_ctx, last: u32| async move {
///     Ok(ObjectStream::new(stream::iter((1..=last).map(Ok))))
/// });
/// let node = Node::builder("mem://objects").service(numbers).start().await?;
///
/// let numbers: ObjectStream<u32> = node.call("numbers.upTo", 3).await?;
/// assert_eq!(numbers.try_collect::<Vec<_>>().await?, [1, 2, 3]);
/// # Ok(())
/// # }
/// ```
pub struct ObjectStream<T>(BoxStream<'static, Result<T>>);

/// Either kind of stream, as it travels.
pub(crate) struct RawStream {
    pub(crate) objects: bool,
    pub(crate) chunks: BoxStream<'static, Result<Payload>>,
}

impl ByteStream {
    /// Sends `chunks`, split where the broker needs it. An error fails the stream at its reader.
    pub fn new<B: Into<Bytes>, E: Into<Error>>(
        chunks: impl Stream<Item = Result<B, E>> + Send + 'static,
    ) -> Self {
        let chunks = chunks.map(|chunk| chunk.map(Into::into).map_err(Into::into));
        Self { chunks: chunks.fuse().boxed(), rest: Bytes::new() }
    }

    /// Sends what `reader` yields, reading no faster than the connection takes it.
    pub fn from_reader(reader: impl AsyncRead + Send + 'static) -> Self {
        let (mut reader, mut room) = (Box::pin(reader), vec![0; READ_BYTES]);
        Self::new(stream::poll_fn(move |cx| {
            let mut read = ReadBuf::new(&mut room);
            let outcome = ready!(reader.as_mut().poll_read(cx, &mut read));
            let chunk = (!read.filled().is_empty()).then(|| Bytes::copy_from_slice(read.filled()));
            Poll::Ready(outcome.map(|()| chunk).transpose())
        }))
    }
}

impl<T> ObjectStream<T> {
    /// Sends `objects`, one to a packet. An error fails the stream at its reader.
    pub fn new(objects: impl Stream<Item = Result<T>> + Send + 'static) -> Self {
        Self(objects.fuse().boxed())
    }
}

impl Stream for ByteStream {
    type Item = Result<Bytes>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if self.rest.is_empty() {
            self.chunks.poll_next_unpin(cx)
        } else {
            Poll::Ready(Some(Ok(std::mem::take(&mut self.rest))))
        }
    }
}

/// `Error::from` recovers the stream's own error from the I/O error.
impl AsyncRead for ByteStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        while self.rest.is_empty() {
            match ready!(self.chunks.poll_next_unpin(cx)) {
                Some(chunk) => self.rest = chunk.map_err(io::Error::other)?,
                None => break,
            }
        }
        let length = self.rest.len().min(buffer.remaining());
        buffer.put_slice(&self.rest.split_to(length));
        Poll::Ready(Ok(()))
    }
}

impl<T> Stream for ObjectStream<T> {
    type Item = Result<T>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(cx)
    }
}

impl IntoContent for ByteStream {
    fn into_content(self, _: &Codec) -> Result<Content> {
        Ok(Content::streamed(RawStream {
            objects: false,
            chunks: self.map_ok(Payload::buffer).boxed(),
        }))
    }
}

impl FromContent for ByteStream {
    fn from_content(content: &mut Content) -> Result<Self> {
        let chunks = content.take_stream()?.chunks;
        Ok(Self::new(chunks.map(|chunk| bytes_of(&chunk?))))
    }
}

impl<T: Serialize + 'static> IntoContent for ObjectStream<T> {
    fn into_content(self, &codec: &Codec) -> Result<Content> {
        let encode = move |object: Result<T>| match codec.payload(&object?)? {
            // Node.js would take it for the end.
            null if null.is_nullish() => Err(Error::invalid("a stream cannot carry null")),
            object => Ok(object),
        };
        Ok(Content::streamed(RawStream { objects: true, chunks: self.0.map(encode).boxed() }))
    }
}

impl<T: DeserializeOwned> FromContent for ObjectStream<T> {
    fn from_content(content: &mut Content) -> Result<Self> {
        let chunks = content.take_stream()?.chunks;
        Ok(Self::new(chunks.map(|chunk| Ok(chunk?.parse()?))))
    }
}

impl fmt::Debug for ByteStream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ByteStream")
    }
}

impl<T> fmt::Debug for ObjectStream<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ObjectStream")
    }
}

fn bytes_of(chunk: &Payload) -> Result<Bytes> {
    let bytes = chunk.to_buffer().or_else(|| chunk.to_text().map(Into::into));
    bytes.ok_or_else(|| Error::malformed("a chunk of the stream is neither a Buffer nor a string"))
}
