//! Conversions between a request's `endpoint` field and a URI.

use bytes::Bytes;
use http::{Uri, uri::PathAndQuery};
use percent_encoding::percent_encode_byte;

use crate::{Error, Result};

/// Makes a path and query of any bytes.
///
/// The Go sidecar sends paths percent-decoded and others send them raw, so valid escapes are kept
/// and whatever a request line cannot hold is escaped. The result begins with a slash and has no
/// authority, so that it cannot change the server that it is sent to.
pub(crate) fn to_uri(endpoint: Bytes) -> Result<Uri> {
    let fits = endpoint.starts_with(b"/") && (0..endpoint.len()).all(|at| stays(&endpoint, at));
    let endpoint = if fits { endpoint } else { escape(&endpoint) };
    PathAndQuery::from_maybe_shared(endpoint)
        .map(Uri::from)
        .map_err(|error| Error::invalid(error).context("bad endpoint"))
}

/// The path and query of `uri`, with the leading slash that the Go sidecar relies on.
pub(crate) fn from_uri(uri: &Uri) -> Bytes {
    let target = uri.path_and_query().map_or("", PathAndQuery::as_str);
    let slash = if target.starts_with('/') { "" } else { "/" };
    [slash, target].concat().into()
}

fn escape(endpoint: &[u8]) -> Bytes {
    let mut escaped = String::with_capacity(endpoint.len() + 16);
    if !endpoint.starts_with(b"/") {
        escaped.push('/');
    }
    for (at, &byte) in endpoint.iter().enumerate() {
        if stays(endpoint, at) {
            escaped.push(byte.into());
        } else {
            escaped.push_str(percent_encode_byte(byte));
        }
    }
    escaped.into()
}

fn stays(endpoint: &[u8], at: usize) -> bool {
    match endpoint[at] {
        b'%' => endpoint
            .get(at + 1..at + 3)
            .is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit)),
        b'"' | b'#' | b'<' | b'>' | b'`' => false,
        byte => byte.is_ascii_graphic(),
    }
}
