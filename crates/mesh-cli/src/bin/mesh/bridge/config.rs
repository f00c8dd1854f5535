//! The file of routes.

use std::time::Duration;

use mesh_cli::{MeshUrl, Protocol, toml_file::TomlFile};
use mesh_core::{Result, Secret, text};
use serde::Deserialize;
use toml::Spanned;

use super::loops;
use crate::environment::expand;

/// One checked route.
#[derive(Debug)]
pub(super) struct Route {
    pub(super) from: End,
    pub(super) to: End,
    pub(super) kind: Kind,
    pub(super) timeout: Option<Duration>,
    pub(super) concurrency: u16,
    /// The names of the headers that cross.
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
}

#[derive(Debug)]
pub(super) enum Kind {
    Call {
        method: Option<String>,
    },
    /// With `renames`, every event gets the name of the far end; otherwise that is its prefix.
    Event {
        group: String,
        renames: bool,
    },
}

type Text = Spanned<String>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct FileForm {
    #[serde(default)]
    route: Vec<Spanned<RouteForm>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RouteForm {
    serve: Option<ServeForm>,
    call: Option<CallForm>,
    listen: Option<ListenForm>,
    emit: Option<EmitForm>,
    timeout: Option<Spanned<toml::Value>>,
    concurrency: Option<std::num::NonZeroU16>,
    #[serde(default)]
    headers: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ServeForm {
    url: Text,
    target: Text,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct CallForm {
    url: Text,
    target: Text,
    method: Option<Text>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ListenForm {
    url: Text,
    event: Text,
    group: Option<Text>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct EmitForm {
    url: Text,
    event: Option<Text>,
    prefix: Option<Text>,
}

pub(super) fn routes(file: &TomlFile) -> Result<Vec<Route>> {
    let form: FileForm = file.parse()?;
    let routes =
        form.route.iter().map(|route| Reader(file).route(route)).collect::<Result<Vec<_>>>()?;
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
    Ok(routes)
}

struct Reader<'a>(&'a TomlFile);

impl Reader<'_> {
    fn route(&self, spanned: &Spanned<RouteForm>) -> Result<Route> {
        let (form, offset) = (spanned.get_ref(), spanned.span().start);
        let (from, to, kind) = match (&form.serve, &form.call, &form.listen, &form.emit) {
            (Some(serve), Some(call), None, None) => self.call(serve, call)?,
            (None, None, Some(listen), Some(emit)) => self.event(listen, emit)?,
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
        Ok(Route {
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
        let from = self.end("serve.url", &serve.url, self.text("serve.target", &serve.target)?)?;
        let to = self.end("call.url", &call.url, self.text("call.target", &call.target)?)?;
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

    fn event(&self, listen: &ListenForm, emit: &EmitForm) -> Result<(End, End, Kind)> {
        if let (Some(_), Some(prefix)) = (&emit.event, &emit.prefix) {
            return Err(self.0.error(
                prefix.span().start,
                "emit.prefix",
                "it cannot go with event",
            ));
        }
        let name = self
            .optional("emit.event", &emit.event)?
            .or(self.optional("emit.prefix", &emit.prefix)?);
        let group =
            self.optional("listen.group", &listen.group)?.unwrap_or_else(|| "mesh-bridge".into());
        Ok((
            self.end("listen.url", &listen.url, self.text("listen.event", &listen.event)?)?,
            self.end("emit.url", &emit.url, name.unwrap_or_default())?,
            Kind::Event { group, renames: emit.event.is_some() },
        ))
    }

    fn end(&self, key: &str, written: &Text, name: String) -> Result<End> {
        let text = self.text(key, written)?;
        let url =
            MeshUrl::parse(&text).map_err(|why| self.0.error(written.span().start, key, why))?;
        Ok(End { url, key: text.into(), name })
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
