//! The two messages as bytes, and as the `http` crate's types.

use bytes::Bytes;
use http::{Method, StatusCode};
use prost::{
    Message,
    encoding::{DecodeContext, decode_key, skip_field},
};

use super::{MAX_HEADERS, Request, Response, endpoint, headers};
use crate::{Error, Result};

impl Request {
    /// Decodes a request. Its endpoint, headers and body share the memory of `bytes`.
    pub fn from_bytes(bytes: Bytes) -> Result<Self> {
        decode(bytes, "request", 4)
    }

    /// Encodes this request.
    pub fn to_bytes(&self) -> Bytes {
        self.encode_to_vec().into()
    }

    /// Takes the method, path, query, end-to-end headers and body of an HTTP request. The id, the
    /// response queue and the calling service are left empty.
    ///
    /// ```
    /// let http = postman::http::Request::post("/orders?dry=1").body("{}".into())?;
    /// let request = postman::wire::Request::from_http(&http)?;
    /// assert_eq!((request.method.as_str(), &request.endpoint[..]), ("POST", &b"/orders?dry=1"[..]));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn from_http(request: &http::Request<Bytes>) -> Result<Self> {
        Ok(Self {
            method: request.method().as_str().to_owned(),
            endpoint: endpoint::from_uri(request.uri()),
            headers: headers::to_entries(request.headers(), Some(request.body().len()))?,
            body: request.body().clone(),
            ..Self::default()
        })
    }

    /// This request as HTTP. The URI is a path and query alone, escaped where it must be.
    ///
    /// Fails if the method or a header entry is not valid HTTP: to leave such an entry out could
    /// change what the request does.
    pub fn to_http(&self) -> Result<http::Request<Bytes>> {
        let mut request = http::Request::new(self.body.clone());
        if !self.method.is_empty() {
            *request.method_mut() = Method::from_bytes(self.method.as_bytes())
                .map_err(|_| Error::invalid("the method is not an HTTP method"))?;
        }
        *request.uri_mut() = endpoint::to_uri(self.endpoint.clone())?;
        let (headers, invalid_entry) = headers::from_entries(&self.headers, Some(self.body.len()));
        *request.headers_mut() = headers;
        invalid_entry.map_or(Ok(request), Err)
    }
}

impl Response {
    /// Decodes a response. Its headers and body share the memory of `bytes`.
    pub fn from_bytes(bytes: Bytes) -> Result<Self> {
        decode(bytes, "response", 3)
    }

    /// Encodes this response.
    pub fn to_bytes(&self) -> Bytes {
        self.encode_to_vec().into()
    }

    /// Takes the status, end-to-end headers and body of the response to a `method` request. The
    /// request's id is left empty. An interim (1xx) status is refused.
    ///
    /// ```
    /// use postman::{http, wire};
    ///
    /// let http = http::Response::builder().status(201).body("made".into())?;
    /// let bytes = wire::Response::from_http(&http, &http::Method::POST)?.to_bytes();
    /// assert_eq!(wire::Response::from_bytes(bytes)?.status_code, 201);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn from_http(response: &http::Response<Bytes>, method: &Method) -> Result<Self> {
        let status_code = response.status().as_u16().into();
        let (body, length) = content(final_status(status_code)?, method, response.body());
        Ok(Self {
            request_id: String::new(),
            status_code,
            headers: headers::to_entries(response.headers(), length)?,
            body,
        })
    }

    /// This response to a `method` request as HTTP. Fails unless the status is from 200 to 999.
    ///
    /// The request has run by now, so a header entry that is not valid HTTP does not cost the
    /// caller its answer: the entry is left out, and `on_invalid_header` is told why.
    pub fn to_http(
        &self,
        method: &Method,
        on_invalid_header: impl FnOnce(Error),
    ) -> Result<http::Response<Bytes>> {
        let status = final_status(self.status_code)?;
        let (body, length) = content(status, method, &self.body);
        let (headers, invalid_entry) = headers::from_entries(&self.headers, length);
        if let Some(invalid_entry) = invalid_entry {
            on_invalid_header(invalid_entry);
        }
        let mut response = http::Response::new(body);
        *response.status_mut() = status;
        *response.headers_mut() = headers;
        Ok(response)
    }
}

fn decode<M: Message + Default>(bytes: Bytes, what: &str, headers_tag: u32) -> Result<M> {
    headers::check_count(count_fields(&bytes, headers_tag))
        .map_err(Error::malformed)
        .and_then(|()| M::decode(bytes).map_err(Error::malformed))
        .map_err(|error| error.context(format_args!("not a postman {what}")))
}

/// An empty entry takes 2 bytes on the wire and 32 in memory, so entries are counted before they
/// are decoded. A short message cannot have too many, and a broken one is left to the decoder.
fn count_fields(mut bytes: &[u8], wanted: u32) -> usize {
    if bytes.len() <= 2 * MAX_HEADERS {
        return 0;
    }
    let mut count = 0;
    while !bytes.is_empty()
        && let Ok((tag, kind)) = decode_key(&mut bytes)
        && skip_field(kind, tag, &mut bytes, DecodeContext::default()).is_ok()
    {
        count += usize::from(tag == wanted);
    }
    count
}

fn final_status(code: i32) -> Result<StatusCode> {
    u16::try_from(code)
        .ok()
        .and_then(|code| StatusCode::from_u16(code).ok())
        .filter(|status| !status.is_informational())
        .ok_or_else(|| {
            Error::malformed(format_args!("{code} is not the status of an HTTP response"))
        })
}

/// The body that a response may have, and its length. For HEAD and 304 the length is `None`, since
/// `Content-Length` then describes a body that is not sent.
fn content(status: StatusCode, method: &Method, body: &Bytes) -> (Bytes, Option<usize>) {
    if method == Method::HEAD || status == StatusCode::NOT_MODIFIED {
        (Bytes::new(), None)
    } else if status == StatusCode::NO_CONTENT {
        (Bytes::new(), Some(0))
    } else {
        (body.clone(), Some(body.len()))
    }
}
