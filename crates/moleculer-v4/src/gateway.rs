//! What moleculer-web, the HTTP gateway, reads from an action and from its response's `meta`.

use mesh_core::{Error, Result};
use serde_json::{Map, Value};

use crate::{Action, Context, Next, Service};

/// The method of a route, for [`Action::rest`].
///
/// ```
/// use moleculer_v4::{Action, HttpMethod};
///
/// let ping = Action::new("ping", |_ctx, (): ()| async { Ok("pong") }).rest(HttpMethod::Get, "/ping");
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum HttpMethod {
    /// `GET`.
    Get,
    /// `POST`.
    Post,
    /// `PUT`.
    Put,
    /// `PATCH`.
    Patch,
    /// `DELETE`.
    Delete,
    /// `HEAD`.
    Head,
    /// `OPTIONS`.
    Options,
    /// Every method.
    Any,
}

impl Action {
    /// Adds a route for a gateway with `autoAliases`. The path follows the service's
    /// [base path](Service::rest), and may have parameters such as `/:id`.
    ///
    /// An action with a route [accepts strings](Self::accept_strings).
    #[must_use]
    pub fn rest(mut self, method: HttpMethod, path: &str) -> Self {
        let method = if method == HttpMethod::Any {
            "*".into()
        } else {
            format!("{method:?}").to_uppercase()
        };
        let route = Value::from(format!("{method} {path}"));
        let routes = match self.definition.remove("rest") {
            None => route,
            Some(Value::Array(earlier)) => earlier.into_iter().chain([route]).collect(),
            Some(earlier) => vec![earlier, route].into(),
        };
        self.property("rest", routes)
    }

    /// Reads params as a gateway sends those of a URL: `"5"` fills a number, `"true"` fills a
    /// `bool`, and a single value fills a list. Defaults to on if the action has `rest`.
    ///
    /// A [`params`](Self::params) schema is checked first, and converts only where it says
    /// `convert`. Serde hides the types of flattened fields and untagged enums, so those need one.
    #[must_use]
    pub fn accept_strings(mut self, accept: bool) -> Self {
        self.accept_strings = Some(accept);
        self
    }

    pub(crate) fn accepts_strings(&self) -> bool {
        let has_route = |rest: &Value| !rest.is_null() && *rest != false;
        self.accept_strings.unwrap_or_else(|| self.definition.get("rest").is_some_and(has_route))
    }
}

/// Marks each call as one whose params may be read leniently.
pub(crate) fn accept_strings(next: Next) -> Next {
    Next::new(move |ctx, params| {
        ctx.0.state.lock().accepts_strings = true;
        next.run_boxed(ctx, params)
    })
}

impl Service {
    /// The path under which a gateway puts the routes of this service's actions: `settings.rest`
    /// in Node.js. Defaults to the service's full name, with slashes for dots.
    #[must_use]
    pub fn rest(mut self, base_path: &str) -> Self {
        self.rest = Some(base_path.to_owned());
        self
    }
}

/// The HTTP response of a gateway. Each of these sets a member of `meta`.
impl Context {
    /// Sets the status code (`$statusCode`), which must be from 100 to 999.
    ///
    /// ```
    /// # fn handler(ctx: moleculer_v4::Context) -> moleculer_v4::Result<()> {
    /// ctx.set_http_status(201)?;
    /// ctx.set_http_location("/api/items/7")?;
    /// ctx.set_http_header("Cache-Control", "no-store")?;
    /// # Ok(())
    /// # }
    /// ```
    pub fn set_http_status(&self, status: u16) -> Result<()> {
        if !(100..=999).contains(&status) {
            return Err(Error::failed(format_args!("{status} is not an HTTP status")));
        }
        self.set_meta("$statusCode", status)
    }

    /// Sets the `Content-Type` (`$responseType`).
    pub fn set_http_content_type(&self, content_type: &str) -> Result<()> {
        self.set_meta("$responseType", header_value(content_type)?)
    }

    /// Sets the `Location` (`$location`), which a gateway sends with the status 201 or a redirect.
    pub fn set_http_location(&self, location: &str) -> Result<()> {
        self.set_meta("$location", header_value(location)?)
    }

    /// Sets one header (in `$responseHeaders`), and keeps the others. Each value for `Set-Cookie`
    /// is added to the earlier ones.
    pub fn set_http_header(&self, name: &str, value: &str) -> Result<()> {
        let is_token = |c: char| c.is_ascii_alphanumeric() || "!#$%&'*+-.^_`|~".contains(c);
        if name.is_empty() || !name.chars().all(is_token) {
            return Err(Error::failed(format_args!("{name:?} is not the name of an HTTP header")));
        }
        let value = Value::from(header_value(value)?);
        let earlier = self.meta().get("$responseHeaders");
        let mut headers: Map<_, _> = earlier.and_then(|all| all.parse().ok()).unwrap_or_default();
        let known = headers.keys().find(|known| known.eq_ignore_ascii_case(name)).cloned();
        let earlier = known.and_then(|known| headers.remove(&known));
        let value = match earlier.filter(|_| name.eq_ignore_ascii_case("set-cookie")) {
            None => value,
            Some(Value::Array(cookies)) => cookies.into_iter().chain([value]).collect(),
            Some(cookie) => vec![cookie, value].into(),
        };
        headers.insert(name.to_owned(), value);
        self.set_meta("$responseHeaders", headers)
    }
}

/// Refuses what could end a header, or make the gateway's HTTP server throw.
fn header_value(value: &str) -> Result<&str> {
    match value.chars().find(|c| !matches!(c, '\t' | ' '..='~' | '\u{80}'..='\u{ff}')) {
        Some(c) => {
            Err(Error::failed(format_args!("an HTTP header cannot hold {c:?}; percent-encode it")))
        }
        None => Ok(value),
    }
}
