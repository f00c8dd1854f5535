//! Bytes in the form that tower services expect of an HTTP body.

use std::{
    convert::Infallible,
    error::Error as StdError,
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use http_body::{Frame, SizeHint};
use http_body_util::{BodyExt, LengthLimitError, Limited};

use crate::{Error, ErrorKind, Result};

pub(crate) type BoxError = Box<dyn StdError + Send + Sync>;

/// A whole body, for services and layers that need an [`http_body::Body`].
///
/// ```
/// let body = postman::Body::from(bytes::Bytes::from("hello"));
/// assert_eq!(body.into_bytes(), "hello");
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Body(Bytes);

impl Body {
    /// The bytes that have not been read yet.
    pub fn into_bytes(self) -> Bytes {
        self.0
    }
}

impl From<Bytes> for Body {
    fn from(bytes: Bytes) -> Self {
        Self(bytes)
    }
}

impl http_body::Body for Body {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        let bytes = std::mem::take(&mut self.0);
        Poll::Ready((!bytes.is_empty()).then(|| Ok(Frame::data(bytes))))
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_empty()
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.0.len() as u64)
    }
}

/// Reads a body to its end, and gives up as soon as it is over `limit`.
pub(crate) async fn collect<B>(body: B, limit: usize) -> Result<Bytes>
where
    B: http_body::Body<Error: Into<BoxError>>,
{
    match Limited::new(body, limit).collect().await {
        Ok(collected) => Ok(collected.to_bytes()),
        Err(error) if error.is::<LengthLimitError>() => Err(Error::new(
            ErrorKind::TooLarge,
            format_args!("the body is over the limit of {limit} bytes"),
        )),
        Err(error) => Err(Error::failed(error).context("the body broke off")),
    }
}
