//! Reading request bodies within bounds: of each, and of all together.

use std::{pin::pin, time::Duration};

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::Body;
use postman::{Error, ErrorKind, Result};
use tokio::sync::{Semaphore, SemaphorePermit};

/// This many of the largest bodies may be held at once, and never less than `MIN_BYTES`.
const MAX_BODIES: usize = 16;
const MIN_BYTES: usize = 512 << 20;

/// How long a client may pause within a body.
const BODY_IDLE_TIMEOUT: Duration = Duration::from_secs(60);

pub(super) struct Buffers {
    max_body: usize,
    /// One permit for each byte.
    room: Semaphore,
}

impl Buffers {
    pub(super) fn new(max_body: usize) -> Self {
        let bytes = max_body.saturating_mul(MAX_BODIES).max(MIN_BYTES);
        let room = Semaphore::new(bytes.min(Semaphore::MAX_PERMITS));
        Self { max_body, room }
    }

    /// The whole body, and its share of the room. A body that announces too much is not read at
    /// all, and any other no further than the limit.
    pub(super) async fn read(
        &self,
        body: impl Body<Data = Bytes, Error: std::fmt::Display>,
    ) -> Result<(Bytes, SemaphorePermit<'_>)> {
        self.check(body.size_hint().lower().try_into().unwrap_or(usize::MAX))?;
        let (mut body, mut bytes, mut held) = (pin!(body), Vec::new(), self.take(0)?);
        while !body.is_end_stream() {
            let frame = tokio::time::timeout(BODY_IDLE_TIMEOUT, body.frame()).await;
            let frame = frame.map_err(|_| Error::invalid("the request's body stopped arriving"))?;
            let Some(frame) = frame else { break };
            let frame =
                frame.map_err(|error| Error::invalid(error).context("the request's body"))?;
            if let Some(chunk) = frame.data_ref() {
                self.check(bytes.len() + chunk.len())?;
                held.merge(self.take(chunk.len())?);
                bytes.extend_from_slice(chunk);
            }
        }
        Ok((bytes.into(), held))
    }

    fn check(&self, bytes: usize) -> Result<()> {
        if bytes > self.max_body {
            return Err(too_large(self.max_body).context("the request"));
        }
        Ok(())
    }

    fn take(&self, bytes: usize) -> Result<SemaphorePermit<'_>> {
        let bytes = bytes.try_into().unwrap_or(u32::MAX);
        self.room
            .try_acquire_many(bytes)
            .map_err(|_| Error::new(ErrorKind::Overloaded, "too many large requests are under way"))
    }
}

pub(crate) fn too_large(limit: usize) -> Error {
    Error::new(
        ErrorKind::TooLarge,
        format_args!("its body is over the limit of {limit} bytes (message.max_body_bytes)"),
    )
}

#[cfg(test)]
mod tests {
    use futures_util::stream;

    use super::*;

    #[tokio::test]
    async fn an_endless_body_is_read_no_further_than_the_limit() {
        let endless = axum::body::Body::from_stream(stream::repeat(Ok::<_, Error>("abc")));
        let error = Buffers::new(10).read(endless).await.map(drop).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::TooLarge);
    }

    #[tokio::test]
    async fn bodies_that_are_held_count_against_the_next() {
        let buffers = Buffers { max_body: 5, room: Semaphore::new(8) };
        let read = || buffers.read(axum::body::Body::from("12345"));
        let first = read().await.unwrap();
        assert_eq!(read().await.unwrap_err().kind(), ErrorKind::Overloaded);
        drop(first);
        assert_eq!(read().await.unwrap().0, "12345");
    }
}
