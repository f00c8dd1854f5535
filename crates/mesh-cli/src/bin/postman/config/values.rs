//! Values that are checked as they are read, so that a mistake is reported with its place.

use std::{
    fmt,
    net::IpAddr,
    num::{NonZeroU16, NonZeroU32},
    str::FromStr,
    time::Duration,
};

use base64::{Engine, prelude::BASE64_STANDARD};
use futures_util::FutureExt;
use http::{
    HeaderValue, Uri,
    uri::{Authority, Scheme},
};
use percent_encoding::percent_decode_str;
use postman::{Broker, Error, Instance, Result};
use serde::Deserialize;

#[derive(Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct ServiceId(pub(crate) String);

impl TryFrom<String> for ServiceId {
    type Error = Error;

    fn try_from(id: String) -> Result<Self> {
        postman::wire::check_service_id(&id).map(|()| Self(id))
    }
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct BrokerUrl(pub(crate) Broker);

impl TryFrom<String> for BrokerUrl {
    type Error = Error;

    fn try_from(url: String) -> Result<Self> {
        let broker = Broker::new(&url);
        match broker.scheme()? {
            "mem" => Ok(Self(broker)),
            "amqp" | "amqps" => {
                // It ends at once, since it stops before connecting.
                let started = Instance::builder(broker.clone().check_only(), "check").start();
                started.now_or_never().map_or(Ok(()), mesh_cli::checked).map(|()| Self(broker))
            }
            _ => Err(Error::invalid("it must begin with amqp:// or amqps://")),
        }
    }
}

/// An address or a name to listen on.
#[derive(Debug, Deserialize, PartialEq)]
#[serde(try_from = "String")]
pub(crate) struct Host(pub(crate) String);

impl TryFrom<String> for Host {
    type Error = &'static str;

    fn try_from(host: String) -> Result<Self, Self::Error> {
        let host = host.trim().trim_matches(['[', ']']);
        let in_name = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
        if host.parse::<IpAddr>().is_ok() || (!host.is_empty() && host.chars().all(in_name)) {
            Ok(Self(host.to_owned()))
        } else {
            Err("expected an IP address or a host name, without a port")
        }
    }
}

/// Where the backend is.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct BaseUrl {
    pub(crate) scheme: Scheme,
    /// The host and port alone.
    pub(crate) authority: Authority,
    /// Goes before each endpoint. It has no trailing slash.
    pub(crate) path: String,
    /// The URL's user and password, as an `Authorization` header.
    pub(crate) login: Option<HeaderValue>,
}

impl TryFrom<String> for BaseUrl {
    type Error = &'static str;

    fn try_from(url: String) -> Result<Self, Self::Error> {
        const NOT_HTTP: &str = "expected a URL such as http://localhost:8000";
        let uri: Uri = url.trim().parse().map_err(|_| NOT_HTTP)?;
        let (Some("http" | "https"), Some(scheme), Some(authority)) =
            (uri.scheme_str(), uri.scheme(), uri.authority())
        else {
            return Err(NOT_HTTP);
        };
        let (login, address) = match authority.as_str().rsplit_once('@') {
            Some((login, address)) => (Some(login), address),
            None => (None, authority.as_str()),
        };
        if uri.query().is_some() || uri.path().contains('@') || url.contains('#') {
            return Err("it cannot have a query or a fragment; %-escape any / ? # in a password");
        }
        let authority: Authority = address.parse().map_err(|_| NOT_HTTP)?;
        if authority.host().is_empty() {
            return Err(NOT_HTTP);
        }
        if authority.host() != address && authority.port().is_none() {
            return Err("its port is not a number up to 65535");
        }
        Ok(Self {
            scheme: scheme.clone(),
            authority,
            path: uri.path().trim_end_matches('/').to_owned(),
            login: login.and_then(basic_login),
        })
    }
}

impl Default for BaseUrl {
    fn default() -> Self {
        Self {
            scheme: Scheme::HTTP,
            authority: Authority::from_static("localhost:8000"),
            path: String::new(),
            login: None,
        }
    }
}

/// The URL without its login.
impl fmt::Display for BaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}{}", self.scheme, self.authority, self.path)
    }
}

fn basic_login(login: &str) -> Option<HeaderValue> {
    let colon = if login.contains(':') { "" } else { ":" };
    let login: Vec<u8> = percent_decode_str(login).chain(colon.bytes()).collect();
    let mut value =
        HeaderValue::try_from(format!("Basic {}", BASE64_STANDARD.encode(login))).ok()?;
    value.set_sensitive(true);
    Some(value)
}

/// A whole number.
#[derive(Deserialize)]
#[serde(try_from = "Scalar", bound = "T: Bounded")]
pub(crate) struct Number<T>(pub(crate) T);

pub(crate) trait Bounded: FromStr {
    const RANGE: &str;
}

impl Bounded for u16 {
    const RANGE: &str = "from 0 to 65535";
}

impl Bounded for NonZeroU16 {
    const RANGE: &str = "from 1 to 65535";
}

impl Bounded for NonZeroU32 {
    const RANGE: &str = "from 1 to 4294967295";
}

impl<T: Bounded> TryFrom<Scalar> for Number<T> {
    type Error = String;

    fn try_from(value: Scalar) -> Result<Self, String> {
        let number = value.into_text().trim().parse().map(Self);
        number.map_err(|_| format!("expected a whole number {}", T::RANGE))
    }
}

/// Seconds, or a text such as `"500ms"`.
#[derive(Deserialize)]
#[serde(try_from = "Scalar")]
pub(crate) struct Seconds(pub(crate) Duration);

impl TryFrom<Scalar> for Seconds {
    type Error = &'static str;

    fn try_from(value: Scalar) -> Result<Self, Self::Error> {
        let time = mesh_core::text::duration(&value.into_text()).ok();
        time.filter(|time| !time.is_zero())
            .map(Self)
            .ok_or("expected seconds above 0, or a time such as \"500ms\"")
    }
}

/// Like [`Seconds`], for a wait that zero turns off.
#[derive(Deserialize)]
#[serde(try_from = "Scalar")]
pub(crate) struct SecondsOrZero(pub(crate) Duration);

impl TryFrom<Scalar> for SecondsOrZero {
    type Error = &'static str;

    fn try_from(value: Scalar) -> Result<Self, Self::Error> {
        let time = mesh_core::text::duration(&value.into_text());
        time.map(Self).map_err(|_| "expected seconds, or a time such as \"500ms\"")
    }
}

/// What becomes of a backend's redirects.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Redirects {
    /// Those that point at the backend are made to point at its service.
    Rewrite,
    /// They are passed on as they are.
    Relay,
    /// The sidecar follows them to any host, as the Go program does.
    Follow,
}

/// The Go program takes a number with or without quotes.
#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a number")]
enum Scalar {
    Number(f64),
    Text(String),
}

impl Scalar {
    fn into_text(self) -> String {
        match self {
            Self::Number(number) => number.to_string(),
            Self::Text(text) => text,
        }
    }
}
