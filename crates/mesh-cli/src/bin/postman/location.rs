//! The URLs in a response's headers, made to lead back to the service that sent them.
//!
//! A backend writes them as if clients reached it directly. Relayed as they are, its own address
//! would send a client to the client's localhost, and `/billing/new` to the service `billing`.

use http::{
    HeaderMap, HeaderName, HeaderValue,
    header::{CONTENT_LOCATION, LOCATION, REFRESH},
};
use url::{Host, Position, Url};

pub(crate) const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
pub(crate) const FORWARDED_PREFIX: HeaderName = HeaderName::from_static("x-forwarded-prefix");

/// The header that tells the caller's sidecar that the service's sidecar has already rewritten the
/// URLs.
pub(crate) const FINAL: HeaderName = HeaderName::from_static("postman-location");

const URL_HEADERS: [HeaderName; 3] = [LOCATION, CONTENT_LOCATION, REFRESH];

/// A request, as far as the URLs in its response depend on it.
pub(crate) struct Scope<'a> {
    pub(crate) service: &'a str,
    /// The URL that the backend was asked for.
    pub(crate) url: &'a Url,
    /// The part of that URL's path that comes from `fwd_host`.
    pub(crate) base_path: &'a str,
    pub(crate) request_headers: &'a HeaderMap,
}

pub(crate) fn has_urls(headers: &HeaderMap) -> bool {
    URL_HEADERS.iter().any(|name| headers.contains_key(name))
}

/// Whether two URLs name one server. All names of loopback count as one.
pub(crate) fn is_same_server(a: &Url, b: &Url) -> bool {
    let is_local = |url: &Url| match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(ip)) => ip.is_loopback() || ip.is_unspecified(),
        Some(Host::Ipv6(ip)) => ip.is_loopback() || ip.is_unspecified(),
        None => false,
    };
    (a.scheme(), a.port_or_known_default()) == (b.scheme(), b.port_or_known_default())
        && (a.host() == b.host() || is_local(a) && is_local(b))
}

impl Scope<'_> {
    /// Rewrites each URL that points at the backend to `/<service>/…`.
    pub(crate) fn rewrite(&self, response_headers: &mut HeaderMap) {
        let urls = response_headers.iter_mut().filter(|(name, _)| URL_HEADERS.contains(name));
        for (name, value) in urls {
            let text = String::from_utf8_lossy(value.as_bytes());
            let start = if name == REFRESH { refresh_url(&text) } else { Some(0) };
            let rewritten = start.and_then(|start| {
                let path = self.public_path(text[start..].trim_matches(['\'', '"', ' ']))?;
                HeaderValue::try_from([&text[..start], &path].concat()).ok()
            });
            if let Some(rewritten) = rewritten {
                *value = rewritten;
            }
        }
    }

    /// The path under which a sidecar's clients reach `reference`, unless it needs no change.
    fn public_path(&self, reference: &str) -> Option<String> {
        // Resolving removes dot segments, with which the result could leave the service.
        let target = self.url.join(reference).ok()?;
        let is_backend = is_same_server(&target, self.url);
        if !is_backend && !self.is_forwarded_host(&target) {
            return None;
        }
        let path = &target[Position::BeforePath..];
        let is_from_root = reference.starts_with('/') && !reference.starts_with("//");
        if (is_from_root || !is_backend) && self.has_prefix(path) {
            return None;
        }
        let rest = strip_segments(path, self.base_path).unwrap_or(path);
        Some(format!("/{}{rest}", self.service))
    }

    fn is_forwarded_host(&self, target: &Url) -> bool {
        let host = self.header(&FORWARDED_HOST);
        host.is_some_and(|host| {
            host.eq_ignore_ascii_case(&target[Position::BeforeHost..Position::AfterPort])
        })
    }

    /// Whether the backend has put the service's name first itself, as one that reads
    /// `X-Forwarded-Prefix` does. The name may also begin the backend's own paths, and is taken to
    /// if it began the request's.
    fn has_prefix(&self, path: &str) -> bool {
        let own = format!("/{}", self.service);
        let endpoint = strip_segments(self.url.path(), self.base_path).unwrap_or_default();
        let is_route = strip_segments(endpoint, &own).is_some();
        let forwarded = self.header(&FORWARDED_PREFIX).filter(|prefix| *prefix != own);
        forwarded.is_some_and(|prefix| strip_segments(path, prefix).is_some())
            || strip_segments(path, &own)
                .is_some_and(|rest| !is_route || strip_segments(rest, &own).is_some())
    }

    fn header(&self, name: &HeaderName) -> Option<&str> {
        self.request_headers.get(name)?.to_str().ok()
    }
}

/// Escapes the colons in the URLs that are paths, since the Go sidecar would cut them there.
pub(crate) fn escape_colons(response_headers: &mut HeaderMap) {
    for (_, value) in response_headers.iter_mut().filter(|(name, _)| URL_HEADERS.contains(name)) {
        let path =
            value.to_str().ok().filter(|url| !url.split('?').take(1).any(|s| s.contains("//")));
        if let Some(Ok(escaped)) = path.map(|path| path.replace(':', "%3A").try_into()) {
            *value = escaped;
        }
    }
}

/// What follows `prefix`, if `path` begins with those whole segments.
fn strip_segments<'a>(path: &'a str, prefix: &str) -> Option<&'a str> {
    path.strip_prefix(prefix).filter(|rest| rest.is_empty() || rest.starts_with(['/', '?', '#']))
}

/// Where the URL starts in `5; url=/next`.
fn refresh_url(value: &str) -> Option<usize> {
    value.to_ascii_lowercase().find("url=").map(|at| at + "url=".len())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rewritten(base_path: &str, endpoint: &str, name: HeaderName, value: &str) -> String {
        let url = Url::parse(&format!("http://localhost:8000{base_path}{endpoint}")).unwrap();
        let request = HeaderMap::from_iter([(FORWARDED_HOST, "web:8130".try_into().unwrap())]);
        let mut response = HeaderMap::from_iter([(name.clone(), value.try_into().unwrap())]);
        let scope = Scope { service: "orders", url: &url, base_path, request_headers: &request };
        scope.rewrite(&mut response);
        response[name].to_str().unwrap().to_owned()
    }

    #[test]
    fn urls_of_the_backend_lead_to_its_service_and_others_are_untouched() {
        for (location, expected) in [
            ("http://localhost:8000/items/?a=1#b", "/orders/items/?a=1#b"),
            ("HTTP://127.0.0.1:8000", "/orders/"),
            ("//localhost:8000/x", "/orders/x"),
            ("http://localhost:8000/orders/5", "/orders/orders/5"),
            ("/billing/new", "/orders/billing/new"),
            ("/orders-old", "/orders/orders-old"),
            ("next", "/orders/a/next"),
            ("../../billing", "/orders/billing"),
            ("/%2e%2e/billing", "/orders/billing"),
            ("/orders/../billing", "/orders/billing"),
            ("http://web:8130/billing", "/orders/billing"),
            ("http://web:8130/orders/x", "http://web:8130/orders/x"),
            ("/orders/login", "/orders/login"),
            ("http://localhost:8001/x", "http://localhost:8001/x"),
            ("https://example.org/a/../b", "https://example.org/a/../b"),
            ("//example.org/x", "//example.org/x"),
            ("mailto:a@example.org", "mailto:a@example.org"),
        ] {
            assert_eq!(rewritten("", "/a/b", LOCATION, location), expected, "{location}");
        }
    }

    #[test]
    fn a_route_that_is_named_like_the_service_still_gets_the_prefix() {
        assert_eq!(rewritten("", "/orders", LOCATION, "/orders/5"), "/orders/orders/5");
        assert_eq!(rewritten("", "/orders", LOCATION, "/orders/orders/5"), "/orders/orders/5");
    }

    #[test]
    fn the_path_of_fwd_host_is_taken_off() {
        assert_eq!(rewritten("/api", "/a", LOCATION, "/api/a/"), "/orders/a/");
        assert_eq!(rewritten("/api", "/a", LOCATION, "/apiary"), "/orders/apiary");
        assert_eq!(rewritten("/api", "/a", REFRESH, "3; URL='/api/b'"), "3; URL=/orders/b");
        assert_eq!(rewritten("/api", "/a", REFRESH, "3"), "3");
    }
}
