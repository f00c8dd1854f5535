//! The incoming side: requests from the queue go to the local HTTP backend.

mod client;
mod redirect;

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use client::Client;
use http::{HeaderValue, Method, Request, Response, Uri, header::AUTHORIZATION};
use mesh_core::{kit::Backoff, text::printable};
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use postman::{Context, Deadline, Error, ErrorKind, Result, ServiceFn};
use tokio::time::Instant;
use tracing::{debug, info, warn};
use url::Url;

use crate::{
    config::{BaseUrl, Config, Redirects},
    location::{self, Scope},
    streaming,
    traffic::{Direction, Outcome, Traffic},
};

pub(crate) struct Backend {
    service: String,
    base: BaseUrl,
    client: Client,
    redirects: Redirects,
    restart_wait: Duration,
    /// Whether the latest request found the backend listening.
    reachable: Mutex<Option<bool>>,
}

impl Backend {
    pub(crate) fn new(config: &Config) -> Result<Self> {
        Ok(Self {
            service: config.service.name.0.clone(),
            base: config.http.fwd_host.clone(),
            client: Client::new(config)?,
            redirects: config.http.redirects,
            restart_wait: config.http.fwd_restart_wait.0,
            reachable: Mutex::new(None),
        })
    }

    pub(crate) fn service(self: &Arc<Self>, traffic: Arc<Traffic>) -> ServiceFn {
        let backend = self.clone();
        postman::service_fn(move |mut request| {
            let (backend, traffic) = (backend.clone(), traffic.clone());
            async move {
                let context = request.extensions_mut().remove::<Context>();
                let context = context.ok_or_else(|| Error::failed("a request has no context"))?;
                let mut record = RequestLog::start(&traffic, &context, &request);
                let result = backend.forward(request, &context).await;
                record.finish(&result);
                result
            }
        })
    }

    /// `up` or `down` as the latest request found it, or `unknown` before the first.
    pub(crate) fn state(&self) -> &'static str {
        match *self.reachable.lock() {
            Some(true) => "up",
            Some(false) => "down",
            None => "unknown",
        }
    }

    async fn forward(&self, request: Request<Bytes>, context: &Context) -> Result<Response<Bytes>> {
        streaming::refuse_websocket(request.headers())?;
        let mut request = self.address(request)?;
        let mut response = self.deliver(&request, context).await?;
        if !location::has_urls(response.headers()) {
            return Ok(response);
        }
        if self.redirects != Redirects::Relay
            && let Ok(first) = Url::parse(&request.uri().to_string())
        {
            let url = self.follow(&first, &mut request, &mut response, context).await?;
            if location::is_same_server(&url, &first) {
                let (service, base_path) = (&self.service, &self.base.path);
                let scope =
                    Scope { service, url: &url, base_path, request_headers: request.headers() };
                scope.rewrite(response.headers_mut());
            }
            if context.is_from_go() {
                location::escape_colons(response.headers_mut());
            }
        }
        if !context.is_from_go() {
            response.headers_mut().insert(location::FINAL, HeaderValue::from_static("final"));
        }
        Ok(response)
    }

    /// Points the request at the backend. Scheme, host and port come from the configuration alone,
    /// whatever the endpoint holds.
    fn address(&self, mut request: Request<Bytes>) -> Result<Request<Bytes>> {
        let base = &self.base;
        if request.method() == Method::CONNECT {
            return Err(Error::new(ErrorKind::Unsupported, "CONNECT is not forwarded"));
        }
        if !base.path.is_empty() && escapes_base(request.uri().path()) {
            return Err(Error::invalid("the endpoint has a .. segment"));
        }
        let endpoint = request.uri().path_and_query().map_or("/", |all| all.as_str());
        *request.uri_mut() = Uri::builder()
            .scheme(base.scheme.clone())
            .authority(base.authority.clone())
            .path_and_query([&base.path, endpoint].concat())
            .build()
            .map_err(|error| Error::invalid(error).context("bad endpoint"))?;
        if let Some(login) = &base.login {
            request.headers_mut().entry(AUTHORIZATION).or_insert_with(|| login.clone());
        }
        Ok(request)
    }

    /// A request that finds the backend down goes to another instance at once. Only when none has
    /// served it does it wait here for a restart, and then leaves time for the error reply.
    async fn deliver(
        &self,
        request: &Request<Bytes>,
        context: &Context,
    ) -> Result<Response<Bytes>> {
        let wait = if context.is_last_attempt() { self.restart_wait } else { Duration::ZERO };
        let end = Deadline::after(wait.min(context.deadline().remaining().mul_f64(0.8)));
        let mut backoff = Backoff::new(Duration::from_millis(20), Duration::from_millis(200));
        loop {
            let result = self.client.exchange(request).await;
            let refusal = result.as_ref().err().filter(|e| e.kind() == ErrorKind::Unreachable);
            match (refusal, self.reachable.lock().replace(refusal.is_none())) {
                (Some(why), None | Some(true)) => warn!("the backend {} is down: {why}", self.base),
                (None, Some(false)) => info!("the backend {} is up again", self.base),
                _ => {}
            }
            let Some(why) = refusal else { return result };
            if end.remaining().is_zero() {
                return Err(postman::unhealthy(format_args!("cannot reach the backend: {why}")));
            }
            tokio::time::sleep(backoff.pause().min(end.remaining())).await;
        }
    }

    /// Follows the redirects that the caller cannot, and returns the URL of the last request.
    ///
    /// Nobody reads the response to a one-way request. A Go caller would cut the new URL at a
    /// colon and drop its query, which never mattered because a Go instance follows it too.
    async fn follow(
        &self,
        first: &Url,
        request: &mut Request<Bytes>,
        response: &mut Response<Bytes>,
        context: &Context,
    ) -> Result<Url> {
        let (mut url, anywhere) = (first.clone(), self.redirects == Redirects::Follow);
        if !(anywhere || context.is_from_go() || context.is_one_way()) {
            return Ok(url);
        }
        for _ in 0..redirect::MAX_REDIRECTS {
            let Some(target) = redirect::target(&url, response) else { return Ok(url) };
            if !anywhere && !location::is_same_server(&target, first) {
                warn!(
                    "a Go or one-way caller cannot follow the backend's redirect to {}; \
                     http.redirects = \"follow\" would follow it here",
                    target.origin().ascii_serialization()
                );
                return Ok(url);
            }
            let status = response.status().as_u16();
            *request = redirect::next_request(std::mem::take(request), status, &url, &target)
                .ok_or_else(|| Error::malformed("the backend redirects to an invalid URL"))?;
            // The first request has run, so a failure here must not return it to the queue.
            let next = self.client.exchange(request).await;
            *response = next.map_err(|error| error.context("following a redirect"))?;
            url = target;
        }
        Err(Error::malformed(format_args!(
            "the backend redirected {} times",
            redirect::MAX_REDIRECTS
        )))
    }
}

/// Counts and logs an incoming request when it ends, even by being cancelled.
struct RequestLog<'a> {
    traffic: &'a Traffic,
    context: &'a Context,
    method: Method,
    uri: Uri,
    start: Instant,
    is_finished: bool,
}

impl<'a> RequestLog<'a> {
    fn start(traffic: &'a Traffic, context: &'a Context, request: &Request<Bytes>) -> Self {
        let (method, uri) = (request.method().clone(), request.uri().clone());
        let (id, caller) = (context.request_id(), context.caller());
        debug!(id, caller, %method, path = uri.path(), "incoming request");
        Self { traffic, context, method, uri, start: Instant::now(), is_finished: false }
    }

    fn finish(&mut self, result: &Result<Response<Bytes>>) {
        self.is_finished = true;
        match result {
            Ok(response) => {
                debug!(status = response.status().as_u16(), "outgoing response");
                self.count(Outcome::of(response.status()));
            }
            // A request that goes back to the queue is counted by the instance that serves it.
            Err(error) if error.kind() == ErrorKind::Unavailable => {}
            Err(error) => self.fail(&error.to_string()),
        }
    }

    /// The query is left out of the log, since it may hold a token.
    fn fail(&self, why: &str) {
        let (id, caller) = (self.context.request_id(), self.context.caller());
        warn!(id, caller, method = %self.method, path = self.uri.path(), "{}", printable(why));
        self.count(Outcome::Failed);
    }

    fn count(&self, outcome: Outcome) {
        let (caller, latency) = (self.context.caller(), self.start.elapsed());
        self.traffic.record(Direction::Incoming, caller, outcome, latency);
    }
}

impl Drop for RequestLog<'_> {
    fn drop(&mut self) {
        if !self.is_finished {
            self.fail("gave up waiting for the backend's whole response");
        }
    }
}

/// Whether a server could read `path` as leaving the directory that it is appended to.
fn escapes_base(path: &str) -> bool {
    let path = percent_decode_str(path).decode_utf8_lossy();
    path.split(['/', '\\', ';']).any(|segment| segment == "..")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(base: &str, endpoint: &str) -> Result<Request<Bytes>> {
        let mut config = Config::default();
        config.http.fwd_host = base.to_owned().try_into().unwrap();
        Backend::new(&config)?.address(Request::get(endpoint).body(Bytes::new()).unwrap())
    }

    #[tokio::test]
    async fn an_endpoint_stays_under_the_base_url() {
        let request = address("http://u:p%40@app:1/api/", "//x/y?../z").unwrap();
        assert_eq!(request.uri(), "http://app:1/api//x/y?../z");
        assert_eq!(request.headers()[AUTHORIZATION], "Basic dTpwQA==");
        for endpoint in ["/../admin", "/a/%2e%2E%2Fb", "/..;/admin"] {
            assert!(address("http://app/api", endpoint).is_err(), "{endpoint}");
            assert!(address("http://app", endpoint).is_ok(), "{endpoint}");
        }
    }
}
