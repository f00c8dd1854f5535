//! One HTTP exchange with the backend.

use std::{error::Error as StdError, time::Duration};

use bytes::Bytes;
use http::{Method, Request, Response, header::CONTENT_LENGTH, uri::Scheme};
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::{Body, Incoming};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::{self, connect::HttpConnector},
    rt::{TokioExecutor, TokioTimer},
};
use postman::{Error, ErrorKind, Result};
use rustls::{ClientConfig, RootCertStore};

use crate::{
    config::{Config, Redirects},
    proxy::too_large,
    streaming,
};

/// Short enough that another instance can still answer within the default `receive_timeout`.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// Shorter than the 5 seconds after which Node.js, Apache and uvicorn close an idle connection, so
/// that a request does not cross the closing.
const POOL_IDLE_TIMEOUT: Duration = Duration::from_secs(4);

pub(super) struct Client {
    pool: legacy::Client<HttpsConnector<HttpConnector>, Full<Bytes>>,
    max_body: usize,
    stream_timeout: Duration,
}

impl Client {
    pub(super) fn new(config: &Config) -> Result<Self> {
        let http = &config.http;
        let uses_tls = http.fwd_host.scheme == Scheme::HTTPS || http.redirects == Redirects::Follow;
        let mut tcp = HttpConnector::new();
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        tcp.enforce_http(false);
        let connector = HttpsConnectorBuilder::new()
            .with_tls_config(tls(uses_tls)?)
            .https_or_http()
            .enable_http1()
            .wrap_connector(tcp);
        let pool = legacy::Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(POOL_IDLE_TIMEOUT)
            .http1_title_case_headers(true)
            .http1_max_headers(postman::wire::MAX_HEADERS)
            .build(connector);
        let max_body = config.message.max_body_bytes.0.get() as usize;
        Ok(Self { pool, max_body, stream_timeout: http.fwd_stream_timeout.0 })
    }

    /// Fails as `Unreachable` if no connection was made, so that certainly nothing was delivered.
    /// After any other failure only a method that changes nothing is tried again, once: the
    /// backend may just have closed a pooled connection.
    pub(super) async fn exchange(&self, request: &Request<Bytes>) -> Result<Response<Bytes>> {
        let mut result = self.pool.request(outgoing(request)).await;
        if request.method().is_safe() && result.as_ref().is_err_and(|error| !error.is_connect()) {
            result = self.pool.request(outgoing(request)).await;
        }
        match result {
            Ok(response) => self.read(response).await,
            Err(error) if error.is_connect() => {
                Err(Error::new(ErrorKind::Unreachable, cause(&error)))
            }
            Err(error) => Err(broken(&error)),
        }
    }

    async fn read(&self, response: Response<Incoming>) -> Result<Response<Bytes>> {
        let (head, body) = response.into_parts();
        let endless = streaming::endless_type(&head.headers);
        let endless = endless.filter(|_| body.size_hint().exact().is_none());
        let whole = Limited::new(body, self.max_body).collect();
        let whole = match endless {
            None => whole.await,
            Some(name) => tokio::time::timeout(self.stream_timeout, whole).await.map_err(|_| {
                let why = format!(
                    "postman carries only whole responses, and the backend's {name} did not end \
                     within {:?} (http.fwd_stream_timeout)",
                    self.stream_timeout
                );
                Error::new(ErrorKind::Unsupported, why)
            })?,
        };
        match whole {
            Ok(body) => Ok(Response::from_parts(head, body.to_bytes())),
            Err(error) if error.is::<LengthLimitError>() => {
                Err(Error::malformed(too_large(self.max_body)).context("the backend's response"))
            }
            Err(error) => Err(broken(&*error)),
        }
    }
}

fn outgoing(request: &Request<Bytes>) -> Request<Full<Bytes>> {
    let mut request = request.clone();
    // Some servers refuse these methods without a length, even if there is no body.
    if matches!(*request.method(), Method::POST | Method::PUT | Method::PATCH) {
        let length = request.body().len().into();
        request.headers_mut().insert(CONTENT_LENGTH, length);
    }
    request.map(Full::new)
}

/// Trusts the system's authorities, or those that `SSL_CERT_FILE` names.
fn tls(is_used: bool) -> Result<ClientConfig> {
    let mut roots = RootCertStore::empty();
    if is_used {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    }
    #[expect(deprecated, reason = "the other provider needs a C build that takes minutes")]
    let provider = rustls::crypto::ring::default_provider();
    let builder = ClientConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()
        .map_err(|error| Error::new(ErrorKind::Tls, error))?;
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
}

/// The error for an exchange that broke off, which is answered as 502.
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
