//! The incoming side: requests from the queue go to the local HTTP backend.

use std::{error::Error as StdError, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::TryFutureExt;
use http::{
    Method, Request, Response, Uri,
    header::{AUTHORIZATION, CONTENT_LENGTH},
    uri::Scheme,
};
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::Incoming;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::{TokioExecutor, TokioTimer},
};
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use postman::{Context, Error, ErrorKind, Result, ServiceFn};
use rustls::{ClientConfig, RootCertStore};
use tracing::{debug, info, warn};

use crate::{config::BaseUrl, proxy::too_large, traffic::Traffic};

/// Short enough that another instance can still answer within the default `receive_timeout`.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// Shorter than the 5 seconds after which Node, Apache and uvicorn close an idle connection, so
/// that a request does not cross the closing.
const POOL_IDLE: Duration = Duration::from_secs(4);

pub(crate) struct Backend {
    base: BaseUrl,
    max_body: usize,
    client: Client<HttpsConnector<HttpConnector>, Full<Bytes>>,
    /// Whether the latest request found the backend listening.
    reachable: Mutex<Option<bool>>,
}

impl Backend {
    pub(crate) fn new(base: BaseUrl, max_body: usize) -> Result<Self> {
        let mut tcp = HttpConnector::new();
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        tcp.enforce_http(false);
        let connector = HttpsConnectorBuilder::new()
            .with_tls_config(tls(&base.scheme)?)
            .https_or_http()
            .enable_http1()
            .wrap_connector(tcp);
        let client = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(POOL_IDLE)
            .http1_title_case_headers(true)
            .http1_max_headers(postman::wire::MAX_HEADERS)
            .build(connector);
        Ok(Self { base, max_body, client, reachable: Mutex::new(None) })
    }

    pub(crate) fn service(self: &Arc<Self>, traffic: Arc<Traffic>) -> ServiceFn {
        let backend = self.clone();
        postman::service_fn(move |mut request| {
            let context = request.extensions_mut().remove::<Context>();
            if let Some(context) = &context {
                let (id, caller) = (context.request_id(), context.caller());
                let (method, path) = (request.method(), request.uri().path());
                debug!(id, caller, %method, path, "incoming request");
            }
            let mut tally = Tally { traffic: traffic.clone(), context };
            backend.clone().forward(request).inspect_err(move |error| tally.note(error))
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

    async fn forward(self: Arc<Self>, request: Request<Bytes>) -> Result<Response<Bytes>> {
        let (head, body) = self.send(self.address(request)?).await?.into_parts();
        let body = Limited::new(body, self.max_body).collect().await;
        let body = body.map_err(|error| match error.is::<LengthLimitError>() {
            true => Error::malformed(too_large(self.max_body)).context("the backend's response"),
            false => broken(&*error),
        })?;
        debug!(status = head.status.as_u16(), "outgoing response");
        Ok(Response::from_parts(head, body.to_bytes()))
    }

    /// Scheme, host and port come from the configuration alone, whatever the endpoint holds.
    fn address(&self, mut request: Request<Bytes>) -> Result<Request<Full<Bytes>>> {
        let base = &self.base;
        if request.method() == Method::CONNECT {
            return Err(Error::new(ErrorKind::Unsupported, "CONNECT is not forwarded"));
        }
        if !base.path.is_empty() && climbs(request.uri().path()) {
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
        // Some servers refuse these methods without a length, even if there is no body.
        if matches!(*request.method(), Method::POST | Method::PUT | Method::PATCH) {
            let length = request.body().len().into();
            request.headers_mut().insert(CONTENT_LENGTH, length);
        }
        Ok(request.map(Full::new))
    }

    /// A failed connection has certainly delivered nothing, so another instance may have the
    /// request. After any other failure only a method that changes nothing is tried again, once:
    /// the backend may just have closed a pooled connection.
    async fn send(&self, request: Request<Full<Bytes>>) -> Result<Response<Incoming>> {
        let spare = request.method().is_safe().then(|| request.clone());
        let mut result = self.client.request(request).await;
        if let Some(spare) = spare
            && result.as_ref().is_err_and(|error| !error.is_connect())
        {
            result = self.client.request(spare).await;
        }
        let refusal = result.as_ref().err().filter(|error| error.is_connect());
        let refusal = refusal.map(|error| cause(error));
        let was_reachable = self.reachable.lock().replace(refusal.is_none());
        match (&refusal, was_reachable) {
            (Some(why), None | Some(true)) => warn!("the backend {} is down: {why}", self.base),
            (None, Some(false)) => info!("the backend {} is up again", self.base),
            _ => {}
        }
        match refusal {
            Some(why) => Err(postman::unhealthy(format_args!("cannot reach the backend: {why}"))),
            None => result.map_err(|error| broken(&error)),
        }
    }
}

/// Counts an incoming request when it ends, even by being cancelled.
struct Tally {
    traffic: Arc<Traffic>,
    context: Option<Context>,
}

impl Tally {
    /// A request that goes back to the queue is counted by the instance that serves it.
    fn note(&mut self, error: &Error) {
        if error.kind() == ErrorKind::Unavailable {
            self.context = None;
        }
    }
}

impl Drop for Tally {
    fn drop(&mut self) {
        if let Some(context) = &self.context {
            self.traffic.incoming(context.caller());
        }
    }
}

/// Trusts the system's authorities, or those that `SSL_CERT_FILE` names.
fn tls(scheme: &Scheme) -> Result<ClientConfig> {
    let mut roots = RootCertStore::empty();
    if *scheme == Scheme::HTTPS {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    }
    #[expect(deprecated, reason = "the other provider needs a C build that takes minutes")]
    let provider = rustls::crypto::ring::default_provider();
    let builder = ClientConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()
        .map_err(|error| Error::new(ErrorKind::Tls, error))?;
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
}

/// Whether a server could read `path` as leaving the directory that it is appended to.
fn climbs(path: &str) -> bool {
    let path = percent_decode_str(path).decode_utf8_lossy();
    path.split(['/', '\\', ';']).any(|segment| segment == "..")
}

/// Answered as 502.
fn broken(error: &(dyn StdError + 'static)) -> Error {
    Error::malformed(cause(error)).context("no whole response from the backend")
}

/// The innermost message: the outer ones say only which layer failed.
fn cause(mut error: &(dyn StdError + 'static)) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(base: &str, endpoint: &str) -> Result<Request<Full<Bytes>>> {
        let backend = Backend::new(base.to_owned().try_into().unwrap(), 1)?;
        backend.address(Request::get(endpoint).body(Bytes::new()).unwrap())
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
