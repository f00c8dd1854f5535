//! What the path of a local request asks for.

use http::Uri;
use percent_encoding::percent_decode_str;

/// The Go program keeps this path for a feature that it never got.
const RESERVED: &str = "/_postman/multiple/";

#[derive(Debug, PartialEq)]
pub(super) enum Route {
    Call { service: String, endpoint: Uri },
    BadService(String),
    NoService,
    Reserved,
    Moved(String),
}

/// `/<service>/<rest>?<query>` calls `/<rest>?<query>`, with its escapes as they came.
pub(super) fn route(uri: &Uri) -> Route {
    let Some(path) = uri.path().strip_prefix('/') else {
        return Route::NoService;
    };
    let (mark, query) = uri.query().map_or(("", ""), |query| ("?", query));
    if let Some(clean) = cleaned(uri.path()) {
        return Route::Moved([&clean, mark, query].concat());
    }
    if uri.path().starts_with(RESERVED) {
        return Route::Reserved;
    }
    let (service, rest) = path.split_once('/').unwrap_or((path, ""));
    if service.is_empty() {
        return Route::NoService;
    }
    let service = percent_decode_str(service).decode_utf8_lossy().into_owned();
    let endpoint = Uri::try_from(["/", rest, mark, query].concat());
    match (postman::wire::check_service_id(&service), endpoint) {
        (Ok(()), Ok(endpoint)) => Route::Call { service, endpoint },
        _ => Route::BadService(service),
    }
}

/// The path without empty, `.` and `..` segments, if it has any.
fn cleaned(path: &str) -> Option<String> {
    if RESERVED.strip_suffix('/') == Some(path) {
        return Some(RESERVED.to_owned());
    }
    if !path.contains("//") && !path.split('/').any(|segment| matches!(segment, "." | "..")) {
        return None;
    }
    let mut segments = Vec::new();
    for segment in path.split('/') {
        match segment {
            "" | "." => {}
            ".." => drop(segments.pop()),
            segment => segments.push(segment),
        }
    }
    if path.ends_with('/') {
        segments.push("");
    }
    // Browsers read `/\host` as `//host`.
    Some(format!("/{}", segments.join("/").replace('\\', "%5C")))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(uri: &'static str) -> Route {
        route(&Uri::from_static(uri))
    }

    #[test]
    fn the_first_segment_is_the_service_and_the_rest_is_kept() {
        for (uri, service, endpoint) in [
            ("/a", "a", "/"),
            ("/a?x=//..", "a", "/?x=//.."),
            ("/a%3Ab/c%2Fd/?q=a%20b", "a:b", "/c%2Fd/?q=a%20b"),
            ("http://proxy/a/b..c", "a", "/b..c"),
        ] {
            let (service, endpoint) = (service.into(), Uri::from_static(endpoint));
            assert_eq!(of(uri), Route::Call { service, endpoint });
        }
        assert_eq!(of("*"), Route::NoService);
        assert_eq!(of("/a%0Ab/c"), Route::BadService("a\nb".into()));
    }

    #[test]
    fn a_redirect_stays_on_this_host() {
        for (uri, location) in [
            ("/a//b/../c/?q", "/a/c/?q"),
            ("/../..", "/"),
            ("//", "/"),
            ("//host/x", "/host/x"),
            ("/./\\host", "/%5Chost"),
            ("/_postman/multiple", "/_postman/multiple/"),
        ] {
            assert_eq!(of(uri), Route::Moved(location.into()));
        }
    }
}
