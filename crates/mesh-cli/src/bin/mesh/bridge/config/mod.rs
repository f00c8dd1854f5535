//! The file of routes.

mod form;

use std::{fmt::Display, time::Duration};

use form::{CallForm, EmitForm, FileForm, ListenForm, RouteForm, ServeForm, Text};
use mesh_cli::{MeshUrl, Protocol, toml_file::TomlFile};
use mesh_core::{Error, Result, Secret, text};
use toml::Spanned;

use super::{groups, loops};
use crate::{environment::expand, output::redact};

/// The timeout of a route that sets none, where the caller's is not known.
pub(super) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

const DEFAULT_QUEUE_BYTES: usize = 256 << 20;

/// One checked route.
#[derive(Debug)]
pub(super) struct Route {
    /// Its place among the file's routes, from 1.
    pub(super) number: usize,
    pub(super) from: End,
    pub(super) to: End,
    pub(super) kind: Kind,
    pub(super) timeout: Option<Duration>,
    pub(super) concurrency: u16,
    /// The names of the headers that are forwarded.
    pub(super) headers: Vec<String>,
    /// Where it starts in the file.
    offset: usize,
}

/// One side of a route.
#[derive(Debug)]
pub(super) struct End {
    pub(super) url: MeshUrl,
    /// The URL as written, by which routes share a connection.
    pub(super) key: Secret,
    /// A target, a pattern, an event's name, or the prefix of one.
    pub(super) name: String,
    pub(super) url_at: Position,
    pub(super) name_at: Position,
}

#[derive(Debug)]
pub(super) enum Kind {
    Call { method: Option<String> },
    Event(Events),
}

/// What only an event route has.
#[derive(Clone, Debug)]
pub(super) struct Events {
    /// The consumer group. If the file names none, it is empty until [`groups::assign`].
    pub(super) group: String,
    /// Whether every event gets the destination's name. Otherwise that name is a prefix.
    pub(super) renames: bool,
    /// Whether every event is sent as a broadcast. With `None`, each stays what it was.
    pub(super) broadcast: Option<bool>,
    pub(super) queue_bytes: usize,
    /// Identifies this route. It is the same in every copy of a bridge, whatever the environment,
    /// the logins and the order of the routes.
    pub(super) fingerprint: String,
}

/// Where a value stands in the file.
#[derive(Debug)]
pub(super) struct Position {
    key: &'static str,
    offset: usize,
}

impl Position {
    fn of(key: &'static str, written: &Text) -> Self {
        Self { key, offset: written.span().start }
    }

    pub(super) fn error(&self, file: &TomlFile, why: impl Display) -> Error {
        file.error(self.offset, self.key, why)
    }
}

pub(super) fn routes(file: &TomlFile) -> Result<Vec<Route>> {
    let form: FileForm = file.parse()?;
    let routes = form.route.iter().zip(1..).map(|(route, n)| Reader(file).route(route, n));
    let mut routes = routes.collect::<Result<Vec<_>>>()?;
    if routes.is_empty() {
        return Err(file.error(0, "", "there is no [[route]]"));
    }
    if let Some(cycle) = loops::find(&routes) {
        let steps: Vec<_> =
            cycle.iter().map(|&n| format!("route {} ({})", n + 1, routes[n].from.name)).collect();
        let why = format_args!(
            "the routes form a loop: {}, then {} again",
            steps.join(", then "),
            steps[0]
        );
        return Err(file.error(routes[cycle[0]].offset, "", why));
    }
    groups::assign(&mut routes);
    Ok(routes)
}

struct Reader<'a>(&'a TomlFile);

impl Reader<'_> {
    fn route(&self, spanned: &Spanned<RouteForm>, number: usize) -> Result<Route> {
        let (form, offset) = (spanned.get_ref(), spanned.span().start);
        let (from, to, kind) = match (&form.serve, &form.call, &form.listen, &form.emit) {
            (Some(serve), Some(call), None, None) => self.call(serve, call)?,
            (None, None, Some(listen), Some(emit)) => self.event(listen, emit, form)?,
            _ => {
                return Err(self.0.error(
                    offset,
                    "route",
                    "it needs serve and call, or listen and emit",
                ));
            }
        };
        let without_headers = [&from, &to].map(|end| end.url.protocol).into_iter();
        let mut without_headers =
            without_headers.filter(|p| !matches!(p, Protocol::Moleculer | Protocol::Postman));
        if let Some(protocol) = without_headers.next().filter(|_| !form.headers.is_empty()) {
            return Err(self.0.error(offset, "headers", format_args!("{protocol} has no headers")));
        }
        if let (Kind::Call { .. }, Some(bytes)) = (&kind, &form.queue_bytes) {
            return Err(self.0.error(bytes.span().start, "queue_bytes", "only events are queued"));
        }
        Ok(Route {
            number,
            from,
            to,
            kind,
            timeout: form.timeout.as_ref().map(|value| self.timeout(value)).transpose()?,
            concurrency: form.concurrency.map_or(256, Into::into),
            headers: form.headers.clone(),
            offset,
        })
    }

    fn call(&self, serve: &ServeForm, call: &CallForm) -> Result<(End, End, Kind)> {
        let from = self.end(("serve.url", &serve.url), Some(("serve.target", &serve.target)))?;
        let to = self.end(("call.url", &call.url), Some(("call.target", &call.target)))?;
        let method = self.optional("call.method", &call.method)?;
        if let Some((method, written)) = method.as_deref().zip(call.method.as_ref()) {
            let refuse = |why: &str| Err(self.0.error(written.span().start, "call.method", why));
            match (to.url.protocol, method.to_ascii_lowercase().as_str()) {
                (Protocol::Postman, _) | (Protocol::Dripline, "get" | "set" | "cmd") => {}
                (Protocol::Dripline, _) => return refuse("it must be get, set or cmd"),
                (protocol, _) => return refuse(&format!("{protocol} has no methods")),
            }
        }
        Ok((from, to, Kind::Call { method }))
    }

    fn event(
        &self,
        listen: &ListenForm,
        emit: &EmitForm,
        form: &RouteForm,
    ) -> Result<(End, End, Kind)> {
        if let (Some(_), Some(prefix)) = (&emit.event, &emit.prefix) {
            return Err(self.0.error(
                prefix.span().start,
                "emit.prefix",
                "it cannot go with event",
            ));
        }
        let prefix = emit.prefix.as_ref().map(|prefix| ("emit.prefix", prefix));
        let name = emit.event.as_ref().map(|event| ("emit.event", event)).or(prefix);
        let from = self.end(("listen.url", &listen.url), Some(("listen.event", &listen.event)))?;
        let to = self.end(("emit.url", &emit.url), name)?;
        if let Some(broadcast) =
            emit.broadcast.as_ref().filter(|_| to.url.protocol != Protocol::Moleculer)
        {
            let why = "only Moleculer tells a broadcast from an emit";
            return Err(self.0.error(broadcast.span().start, "emit.broadcast", why));
        }
        let written =
            [Some(&listen.event), Some(&emit.url), emit.event.as_ref(), emit.prefix.as_ref()];
        let written =
            written.map(|text| text.map(|text| identity(text.get_ref())).unwrap_or_default());
        let events = Events {
            group: self.optional("listen.group", &listen.group)?.unwrap_or_default(),
            renames: emit.event.is_some(),
            broadcast: emit.broadcast.as_ref().map(|broadcast| *broadcast.get_ref()),
            queue_bytes: form
                .queue_bytes
                .as_ref()
                .map_or(DEFAULT_QUEUE_BYTES, |n| n.get_ref().get()),
            fingerprint: groups::fingerprint(&written.join("\n")),
        };
        Ok((from, to, Kind::Event(events)))
    }

    /// Each of `url` and `name` is a key with its value.
    fn end(&self, url: (&'static str, &Text), name: Option<(&'static str, &Text)>) -> Result<End> {
        let (text, url_at) = (self.text(url.0, url.1)?, Position::of(url.0, url.1));
        let (name_key, name_text) = name.unwrap_or(url);
        Ok(End {
            url: MeshUrl::parse(&text).map_err(|why| url_at.error(self.0, why))?,
            key: text.into(),
            name: name.map(|(key, name)| self.text(key, name)).transpose()?.unwrap_or_default(),
            url_at,
            name_at: Position::of(name_key, name_text),
        })
    }

    fn timeout(&self, written: &Spanned<toml::Value>) -> Result<Duration> {
        let timeout = match written.get_ref() {
            toml::Value::String(text) => expand(text).and_then(|text| text::duration(&text)).ok(),
            toml::Value::Integer(seconds) => Duration::try_from_secs_f64(*seconds as f64).ok(),
            toml::Value::Float(seconds) => Duration::try_from_secs_f64(*seconds).ok(),
            _ => None,
        };
        timeout.filter(|timeout| !timeout.is_zero()).ok_or_else(|| {
            self.0.error(
                written.span().start,
                "timeout",
                "expected a duration above zero, such as \"2s\"",
            )
        })
    }

    fn optional(&self, key: &str, written: &Option<Text>) -> Result<Option<String>> {
        written.as_ref().map(|written| self.text(key, written)).transpose()
    }

    fn text(&self, key: &str, written: &Text) -> Result<String> {
        match expand(written.get_ref()) {
            Ok(text) if text.is_empty() => {
                Err(self.0.error(written.span().start, key, "it is empty"))
            }
            expanded => expanded.map_err(|why| self.0.error(written.span().start, key, why)),
        }
    }
}

/// A written value without what may differ between copies of one route: a URL's login and node id.
fn identity(written: &str) -> String {
    let written = redact(written);
    let parts = written.split(['?', '&']).filter(|part| !part.starts_with("node="));
    parts.collect::<Vec<_>>().join("&")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<Vec<Route>, String> {
        routes(&TomlFile::new("b.toml".as_ref(), text)).map_err(|error| error.to_string())
    }

    fn call(serve: (&str, &str), call: (&str, &str)) -> String {
        let end = |(url, target)| format!("{{ url = {url:?}, target = {target:?} }}");
        format!("[[route]]\nserve = {}\ncall = {}\n", end(serve), end(call))
    }

    fn event(listen: (&str, &str), emit: (&str, &str)) -> String {
        let (listen, emit) = (
            format!("url = {:?}, event = {:?}", listen.0, listen.1),
            format!("url = {:?}{}", emit.0, emit.1),
        );
        format!("[[route]]\nlisten = {{ {listen} }}\nemit = {{ {emit} }}\n")
    }

    const NATS: &str = "moleculer+nats://localhost";
    const LAB: &str = "dripline+amqp://localhost";

    #[test]
    fn a_loop_is_refused_however_its_broker_is_spelt() {
        let there = call((NATS, "lab.echo"), (LAB, "probe.echo"));
        let back = call(
            ("dripline+amqp://u:p@127.0.0.1:5672/%2F", "probe"),
            ("moleculer+nats://127.0.0.1:4222?node=x", "lab.echo"),
        );
        assert_eq!(
            read(&format!("{there}{back}")).unwrap_err(),
            "b.toml: line 1, column 1: the routes form a loop: route 1 (lab.echo), \
             then route 2 (probe), then route 1 (lab.echo) again"
        );
        let web = "postman+amqp://h";
        assert!(read(&call((web, "orders"), (web, "orders/v2"))).unwrap_err().contains("loop"));
    }

    #[test]
    fn the_same_name_in_another_mesh_is_no_loop() {
        for other in [
            "moleculer+nats://localhost:4223",
            "moleculer+nats://localhost?namespace=b",
            "ensq+nsq://localhost",
        ] {
            assert_eq!(read(&call((NATS, "a.b"), (other, "a.b"))).unwrap().len(), 1);
        }
        assert!(read(&call((LAB, "probe"), (LAB, "probe2.x"))).is_ok());
    }

    #[test]
    fn events_loop_only_if_their_names_can_come_back() {
        let there = event((LAB, "sensor_value.#"), (NATS, ", prefix = \"lab.\""));
        let back = |pattern| {
            read(&format!(
                "{there}{}",
                event((NATS, pattern), (LAB, ", event = \"sensor_value.x\""))
            ))
        };
        assert!(back("lab.**").unwrap_err().contains("loop"));
        assert!(back("**").unwrap_err().contains("loop"));
        assert!(back("user.*").is_ok());
    }

    #[test]
    fn only_routes_that_could_take_one_event_get_groups_of_their_own() {
        let groups = |routes: &[&String]| -> Vec<String> {
            let text: String = routes.iter().map(|route| route.as_str()).collect();
            let group = |route: Route| match route.kind {
                Kind::Event(events) => events.group,
                Kind::Call { .. } => unreachable!(),
            };
            read(&text).unwrap().into_iter().map(group).collect()
        };
        let kaa = |pattern, destination| event(("kaa+nats://h", pattern), (destination, ""));
        let (all, tenants) = (kaa("*.>", NATS), kaa("*.tenant.>", "dripline+amqp://u:1@h?node=a"));
        assert_eq!(groups(&[&tenants, &kaa("*.endpoint.>", NATS)]), ["mesh-bridge"; 2]);
        let (both, copy) =
            (groups(&[&all, &tenants]), kaa("*.tenant.>", "dripline+amqp://u:2@h?node=b"));
        assert!(both[0] != both[1] && both[0].starts_with("mesh-bridge-"));
        assert_eq!(groups(&[&copy, &all]), [&*both[1], &*both[0]]);
    }

    #[test]
    fn a_mistake_is_placed() {
        let good = call((NATS, "a.b"), (LAB, "c"));
        for (text, expected) in [
            (String::new(), "there is no [[route]]"),
            (
                format!("{good}timeout = \"soon\""),
                "line 4, column 11: timeout: expected a duration",
            ),
            (format!("{good}timout = 1"), "did you mean \"timeout\"?"),
            (format!("{good}headers = [\"a\"]"), "dripline has no headers"),
            (good.replace("\"c\"", "\"c\", method = \"put\""), "line 3, column 68: call.method"),
            (
                good.replace("localhost", "${MESH_UNSET}"),
                "line 2, column 17: serve.url: the environment variable MESH_UNSET",
            ),
            (good.replace("call =", "# "), "it needs serve and call"),
        ] {
            let error = read(&text).unwrap_err();
            assert!(error.contains(expected), "{error}");
        }
    }
}
