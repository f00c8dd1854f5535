//! The keys of an `EthernetSCPIService`.

use std::{fmt, time::Duration};

use dripline::{Error, Keys, Result};
use serde_json::Value;

pub(super) struct Settings {
    pub(super) host: String,
    pub(super) port: u16,
    /// The timeout for connecting, and for each write and read.
    pub(super) timeout: Duration,
    pub(super) command_terminator: String,
    pub(super) response_terminator: String,
    /// What is sent on every new connection. `None` waits for a greeting.
    pub(super) on_connect: Vec<Option<String>>,
    /// The reply that the last of those commands must get.
    pub(super) reconnect_test: String,
    /// Whether each reply begins with its command.
    pub(super) echoes: bool,
}

impl Settings {
    pub(super) fn read(keys: &Keys) -> Result<Self> {
        let (host, port) = keys.read("socket_info", address)?.unwrap_or(("localhost".into(), 1234));
        let on_connect = match keys.read("cmd_at_reconnect", commands)? {
            Some(commands) => commands,
            None if keys.contains("cmd_at_reconnect") => Vec::new(),
            None => vec![Some("*OPC?".into())],
        };
        let settings = Self {
            host,
            port,
            timeout: keys.duration("socket_timeout")?.unwrap_or(Duration::from_secs(1)),
            command_terminator: keys.get("command_terminator")?.unwrap_or_default(),
            response_terminator: keys.required("response_terminator")?,
            on_connect,
            reconnect_test: keys.get("reconnect_test")?.unwrap_or_else(|| "1".into()),
            echoes: keys.get("reply_echo_cmd")?.unwrap_or(false),
        };
        if settings.timeout.is_zero() {
            return Err(keys.error("socket_timeout", "it must be above 0"));
        }
        if settings.response_terminator.is_empty() {
            return Err(keys.error("response_terminator", r#"it is empty; the usual one is "\n""#));
        }
        for (key, terminator) in [
            ("command_terminator", &settings.command_terminator),
            ("response_terminator", &settings.response_terminator),
        ] {
            if terminator.contains(r"\n") || terminator.contains(r"\r") {
                keys.warn(key, r#"this has a backslash; a line end takes double quotes: "\n""#);
            }
        }
        Ok(settings)
    }
}

/// Names the instrument in messages.
impl fmt::Display for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the instrument at {}:{}", self.host, self.port)
    }
}

fn text(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(number) => Some(number.to_string()),
        _ => None,
    }
}

/// Reads the text `('host', port)`, or a list of the two.
fn address(value: &Value) -> Result<(String, u16)> {
    let parts: Option<Vec<String>> = match value {
        Value::Array(parts) => parts.iter().map(text).collect(),
        Value::String(pair) => {
            let inner = pair.trim().strip_prefix('(').and_then(|rest| rest.strip_suffix(')'));
            let unquoted = |part: &str| part.trim().trim_matches(['\'', '"']).into();
            inner.map(|inner| inner.split(',').map(unquoted).collect())
        }
        _ => None,
    };
    if let Some([host, port]) = parts.as_deref()
        && let (false, Ok(port @ 1..)) = (host.is_empty(), port.trim().parse())
    {
        return Ok((host.clone(), port));
    }
    Err(Error::invalid("it must be ('host', port) or [host, port], with a port from 1 to 65535"))
}

fn commands(value: &Value) -> Result<Vec<Option<String>>> {
    let command = |item: &Value| if item.is_null() { Some(None) } else { text(item).map(Some) };
    let items = value.as_array().filter(|items| !items.is_empty());
    let commands = items.and_then(|items| items.iter().map(command).collect());
    commands.ok_or_else(|| Error::invalid("it must be a list of commands, or null for none"))
}
