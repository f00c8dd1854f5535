//! Errors inside a body: `{"$error":{"kind":...,"message":...}}`.

use mesh_core::{Error, ErrorKind, Limits};
use serde::{Deserialize, Serialize};

use crate::{Body, Encoding};

const MAX_MESSAGE_BYTES: usize = 4096;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Wrapper {
    #[serde(rename = "$error")]
    error: Report,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Report {
    kind: String,
    message: String,
}

/// Encodes an error as a body. A binary request is answered in JSON, so that no binary payload is
/// ever mistaken for an error.
pub(super) fn write(error: &Error, encoding: Encoding) -> Option<Body> {
    let mut message = error.to_string();
    message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
    let kind = error.kind().as_str().to_owned();
    let error = Report { kind, message };
    let json = Body::encode(Encoding::Json, &Wrapper { error }).ok()?;
    match encoding {
        Encoding::Binary => Some(json),
        _ => json.transcode(encoding, &Limits::default()).ok(),
    }
}

pub(super) fn read(json: &[u8]) -> Option<Error> {
    // serde would read a struct from an array too, which is not the shape.
    let inner = (json.trim_ascii_start().strip_prefix(b"{")?.trim_ascii_start())
        .strip_prefix(br#""$error""#)?
        .trim_ascii_start()
        .strip_prefix(b":")?;
    inner.trim_ascii_start().strip_prefix(b"{")?;
    let Report { kind, message } = serde_json::from_slice::<Wrapper>(json).ok()?.error;
    Some(Error::remote(kind_named(&kind), message))
}

/// Parses an error kind. If the other side has trouble with its own broker, that counts as an
/// unavailable service here.
fn kind_named(name: &str) -> ErrorKind {
    use ErrorKind::*;
    let named = |kind: &ErrorKind| kind.as_str() == name;
    if [Unreachable, Login, Tls, Disconnected, Closed].iter().any(named) {
        return Unavailable;
    }
    let kept = [Invalid, Unsupported, TooLarge, NotFound, Unavailable, Denied, Overloaded, Timeout];
    kept.into_iter().find(named).unwrap_or(Failed)
}
