//! Which headers a route forwards.

use mesh_cli::Protocol;
use mesh_core::mesh::Headers;

use super::config::{End, Route};
use crate::payload;

/// What is known of a payload that is about to be forwarded.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Content {
    Json,
    Binary,
    Unknown,
}

impl Content {
    pub(super) fn of(payload: &[u8], from_json_mesh: bool, is_binary: bool) -> Self {
        match payload {
            [] => Self::Unknown,
            _ if is_binary => Self::Binary,
            _ if from_json_mesh => Self::Json,
            _ => Self::Unknown,
        }
    }
}

/// Keeps the headers that the route lets through, and tells HTTP the type of the body.
pub(super) fn keep_allowed(route: &Route, headers: &mut Headers, content: Content, towards: &End) {
    let to_http = towards.url.protocol == Protocol::Postman;
    let all_http = to_http && route.from.url.protocol == route.to.url.protocol;
    headers.retain(|(name, _)| {
        all_http && payload::describes_body(name)
            || route.headers.iter().any(|allowed| allowed.eq_ignore_ascii_case(name))
    });
    let name = match content {
        Content::Json => "application/json",
        Content::Binary => "application/octet-stream",
        Content::Unknown => return,
    };
    if to_http && content_type(headers).is_none() {
        headers.push(("Content-Type".into(), name.into()));
    }
}

/// Whether an HTTP response says that its body is neither JSON nor text.
pub(super) fn is_download(headers: &Headers) -> bool {
    content_type(headers).map(str::to_ascii_lowercase).is_some_and(|name| {
        let is_text = ["json", "xml", "javascript", "urlencoded"].iter().any(|n| name.contains(n));
        !is_text && !name.starts_with("text/")
    })
}

fn content_type(headers: &Headers) -> Option<&str> {
    let found = headers.iter().find(|(name, _)| name.eq_ignore_ascii_case("content-type"));
    found.map(|(_, value)| value.as_str())
}
