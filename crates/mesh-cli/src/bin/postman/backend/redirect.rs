//! Following a backend's redirects for a caller that cannot, by the rules of the Go program.

use bytes::Bytes;
use http::{
    Method, Request, Response,
    header::{
        AUTHORIZATION, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, COOKIE, LOCATION,
        PROXY_AUTHORIZATION,
    },
};
use url::{Position, Url};

use crate::location::{FORWARDED_HOST, FORWARDED_PREFIX, is_same_server};

/// The Go program gives up after this many redirects too.
pub(super) const MAX_REDIRECTS: usize = 10;

/// Where `response` sends the request that was made to `url`, if it is a redirect over HTTP.
pub(super) fn target(url: &Url, response: &Response<Bytes>) -> Option<Url> {
    let location = response.headers().get(LOCATION);
    let location = location.filter(|_| matches!(response.status().as_u16(), 301..=303 | 307 | 308));
    let target = url.join(&String::from_utf8_lossy(location?.as_bytes())).ok()?;
    matches!(target.scheme(), "http" | "https").then_some(target)
}

/// Turns the request that was made to `url` into the one for `target`. Credentials stay with the
/// server that they were meant for.
pub(super) fn next_request(
    mut request: Request<Bytes>,
    status: u16,
    url: &Url,
    target: &Url,
) -> Option<Request<Bytes>> {
    let address = &target[Position::BeforeHost..Position::AfterQuery];
    *request.uri_mut() = format!("{}://{address}", target.scheme()).parse().ok()?;
    if status <= 303 && request.method() != Method::HEAD {
        *request.method_mut() = Method::GET;
        *request.body_mut() = Bytes::new();
        for name in [CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE] {
            request.headers_mut().remove(name);
        }
    }
    if !is_same_server(url, target) {
        for name in [AUTHORIZATION, PROXY_AUTHORIZATION, COOKIE, FORWARDED_HOST, FORWARDED_PREFIX] {
            request.headers_mut().remove(name);
        }
    }
    Some(request)
}
