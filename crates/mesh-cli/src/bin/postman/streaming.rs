//! Recognising the kinds of HTTP that one request message and one response message cannot carry.

use http::{
    HeaderMap,
    header::{CONTENT_TYPE, SEC_WEBSOCKET_KEY, UPGRADE},
};
use postman::{Error, ErrorKind, Result};

/// Refuses a WebSocket handshake. Other upgrades, such as `h2c`, are offers that may be ignored.
pub(crate) fn refuse_websocket(request: &HeaderMap) -> Result<()> {
    let mut upgrades = request.get_all(UPGRADE).iter();
    // `Upgrade` itself does not pass another sidecar, but the key does.
    if upgrades.any(|value| value.as_bytes().eq_ignore_ascii_case(b"websocket"))
        || request.contains_key(SEC_WEBSOCKET_KEY)
    {
        let why = "postman cannot carry a WebSocket: a call is one request and one response";
        return Err(Error::new(ErrorKind::Unsupported, why));
    }
    Ok(())
}

/// The type of a response, if it is one that usually never ends.
pub(crate) fn endless_type(response: &HeaderMap) -> Option<&'static str> {
    let value = response.get(CONTENT_TYPE)?.to_str().ok()?;
    let name = value.split(';').next()?.trim();
    ["text/event-stream", "multipart/x-mixed-replace"]
        .into_iter()
        .find(|endless| name.eq_ignore_ascii_case(endless))
}
