//! Consuming alerts, and the module `AlertConsumer`.

use std::collections::BTreeMap;

use dripline::{Config, Endpoint, Error, Keys, Result, ServiceBuilder, wire::Message};
use mesh_core::text::printable;
use regex::Regex;

use crate::Host;

pub(crate) const PARSER_KEY: &str = "alert_key_parser_re";

/// An alert, as [`Host::on_alert`] hands it over.
///
/// ```
/// # fn handle(alert: dl_serve::Alert) -> dl_serve::dripline::Result<()> {
/// let reading: dl_serve::dripline::Reading = alert.message.parse()?;
/// println!("{:?} read {}", alert.fields.get("sensor_name"), reading.value_raw);
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Alert {
    /// The alert itself.
    pub message: Message,
    /// The named groups of `alert_key_parser_re`, as they matched the start of its routing key.
    pub fields: BTreeMap<String, String>,
}

/// Adds a handler of alerts to a service.
pub(crate) type Consumer = Box<dyn FnOnce(ServiceBuilder) -> ServiceBuilder + Send>;

/// The module `AlertConsumer`, which only logs what it receives.
pub(crate) fn alert_consumer(keys: &Keys, host: &mut Host) -> Result<Endpoint> {
    host.on_alert(keys, |Alert { message, fields }| async move {
        let (key, payload) = (&message.routing_key, String::from_utf8_lossy(&message.payload));
        tracing::info!("{} {fields:?}: {:.1000}", printable(key), printable(&payload));
        Ok(())
    })?;
    Ok(keys.name().into())
}

pub(crate) fn consumer<F, Fut>(config: &Config, keys: &Keys, handler: F) -> Result<Consumer>
where
    F: Fn(Alert) -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<()>> + Send + 'static,
{
    let patterns = config.alert_keys()?;
    keys.read("alert_keys", |_| Ok(()))?;
    if patterns.is_empty() {
        return Err(keys.error("alert_keys", "the list is empty, so no alert would arrive"));
    }
    let parser = regex(keys, PARSER_KEY, None)?;
    Ok(Box::new(move |service| {
        service.on_alert(&patterns, move |_, message: Message| {
            let fields = parser.as_ref().map(|parser| fields(parser, &message.routing_key));
            handler(Alert { message, fields: fields.unwrap_or_default() })
        })
    }))
}

/// Reads a regular expression, which must have the named `group` if one is given.
pub(crate) fn regex(keys: &Keys, key: &str, group: Option<&str>) -> Result<Option<Regex>> {
    let Some(pattern) = keys.get::<String>(key)? else {
        return Ok(None);
    };
    let regex = Regex::new(&pattern).map_err(|error| keys.error(key, one_line(&error)))?;
    match group {
        Some(group) if !regex.capture_names().any(|name| name == Some(group)) => {
            Err(keys.error(key, format_args!("it needs a group (?P<{group}>...)")))
        }
        _ => Ok(Some(regex)),
    }
}

/// The library draws the pattern and a marker above its last line, which has the reason.
fn one_line(error: &regex::Error) -> Error {
    let text = error.to_string();
    Error::invalid(text.lines().last().unwrap_or_default().trim_start_matches("error: "))
}

fn fields(parser: &Regex, routing_key: &str) -> BTreeMap<String, String> {
    let Some(found) = parser.captures(routing_key).filter(|found| found.get_match().start() == 0)
    else {
        tracing::warn!("{PARSER_KEY} does not match {}", printable(routing_key));
        return BTreeMap::new();
    };
    let field = |name: &str| Some((name.into(), found.name(name)?.as_str().into()));
    parser.capture_names().flatten().filter_map(field).collect()
}
