//! Posting spans to a collector over HTTP, and what the formats of collectors share.

use std::{fmt, sync::Arc, time::Duration};

use base64::{Engine, engine::general_purpose::STANDARD};
use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::{Request, Uri, header};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::TokioExecutor,
};
use mesh_core::{Deadline, Error, ErrorKind, Result, Secret, text};
use serde_json::Value;

use super::span::Span;
use crate::js::Js;

const TIMEOUT: Duration = Duration::from_secs(10);

/// How much of a collector's answer is read, for the reason of a refusal.
const MAX_ANSWER_BYTES: usize = 4096;

/// Nested members repeat their parents' names, so a span's flat tags need a limit of their own.
const MAX_TAG_BYTES: usize = 256 << 10;

pub(super) type Format = fn(&[Arc<Span>]) -> Value;

pub(super) struct Collector {
    uri: Uri,
    authorization: Option<Secret>,
    format: Format,
    client: Client<HttpsConnector<HttpConnector>, Full<Bytes>>,
}

impl Collector {
    /// The collector at `base_url`, which may have a login, and may already end in `path`.
    pub(super) fn new(base_url: &str, path: &str, format: Format) -> Result<Self> {
        let wrong = || Error::invalid("a collector's URL must be like http://host:port");
        let (scheme, rest) = base_url.split_once("://").ok_or_else(wrong)?;
        let (login, rest) = rest.rsplit_once('@').map_or((None, rest), |(a, b)| (Some(a), b));
        let base = rest.trim_end_matches('/').trim_end_matches(path);
        let uri: Uri = format!("{scheme}://{base}{path}").parse().map_err(|_| wrong())?;
        if !matches!(scheme, "http" | "https") || uri.host().is_none_or(str::is_empty) {
            return Err(wrong());
        }
        let connector = HttpsConnectorBuilder::new().with_tls_config(tls(scheme == "https")?);
        let connector = connector.https_or_http().enable_http1().build();
        Ok(Self {
            uri,
            authorization: login.map(|login| format!("Basic {}", STANDARD.encode(login)).into()),
            format,
            client: Client::builder(TokioExecutor::new()).build(connector),
        })
    }

    pub(super) async fn post(&self, spans: &[Arc<Span>]) -> Result<()> {
        let mut request = Request::post(&self.uri).header(header::CONTENT_TYPE, "application/json");
        if let Some(authorization) = &self.authorization {
            request = request.header(header::AUTHORIZATION, authorization.expose());
        }
        let request =
            request.body((self.format)(spans).to_string().into()).map_err(Error::invalid)?;
        let exchange = async {
            let response = self.client.request(request).await.map_err(|error| {
                let causes =
                    std::iter::successors(Some(&error as &dyn std::error::Error), |e| e.source());
                Error::new(ErrorKind::Unreachable, causes.last().unwrap_or(&error))
            })?;
            let status = response.status();
            let answer = Limited::new(response.into_body(), MAX_ANSWER_BYTES).collect().await;
            if status.is_success() {
                return Ok(());
            }
            let answer = answer.map(|body| body.to_bytes()).unwrap_or_default();
            let answer = String::from_utf8_lossy(&answer);
            let kind = ErrorKind::from_http_status(status.as_u16().into());
            Err(Error::new(kind, format_args!("{status} {}", text::printable(answer.trim()))))
        };
        let sent = Deadline::after(TIMEOUT).run("the collector", exchange).await;
        sent.map_err(|error| error.context(&self.uri))
    }
}

impl fmt::Debug for Collector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Collector").field(&self.uri).finish()
    }
}

fn tls(is_used: bool) -> Result<rustls::ClientConfig> {
    let mut roots = rustls::RootCertStore::empty();
    if is_used {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    }
    #[expect(deprecated, reason = "the other provider needs a C build that takes minutes")]
    let provider = rustls::crypto::ring::default_provider();
    let builder = rustls::ClientConfig::builder_with_provider(provider.into());
    let builder = builder.with_safe_default_protocol_versions();
    let builder = builder.map_err(|error| Error::new(ErrorKind::Tls, error))?;
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
}

/// The 16 hexadecimal digits that Moleculer's Zipkin and Jaeger exporters make of a UUID. An id of
/// another form is hashed, since a collector would refuse the whole batch for it.
pub(super) fn short_id(id: &str) -> String {
    let digits: String = id.chars().filter(|c| *c != '-').take(16).collect();
    if !digits.is_empty() && digits.chars().all(|c| c.is_ascii_hexdigit()) {
        return format!("{:0>16}", digits.to_ascii_lowercase());
    }
    format!("{:x}", md5::compute(id))[..16].to_owned()
}

impl Span {
    /// Its tags and its error as scalars under dotted names, such as `action.name`.
    pub(super) fn flat_tags(&self) -> Vec<(String, Js)> {
        let mut flat = vec![
            ("service".to_owned(), self.subject.full_name.as_str().into()),
            ("span.type".to_owned(), self.kind().into()),
        ];
        let mut room = MAX_TAG_BYTES;
        if !self.error.is_null() {
            flatten("error".into(), self.error.to_tree().unwrap_or_default(), &mut flat, &mut room);
        }
        flatten(String::new(), self.tags.to_tree().unwrap_or_default(), &mut flat, &mut room);
        flat
    }

    /// The message of its error, if it failed.
    pub(super) fn failure(&self) -> Option<String> {
        self.error.get("message").and_then(|message| message.parse().ok())
    }
}

fn flatten(name: String, value: Js, flat: &mut Vec<(String, Js)>, room: &mut usize) {
    let members: Vec<_> = match value {
        Js::Object(members) => members.into_iter().collect(),
        Js::Array(items) => (0..).map(|index: usize| index.to_string()).zip(items).collect(),
        scalar => return flat.push((name, scalar)),
    };
    for (member, value) in members {
        let Some(left) = room.checked_sub(name.len() + member.len()) else { return };
        *room = left;
        flatten(
            if name.is_empty() { member } else { format!("{name}.{member}") },
            value,
            flat,
            room,
        );
    }
}
