//! The message to send, from the command line and the configuration together.

use std::time::Duration;

use dripline::{
    Config, Error, LockoutKey, Operation, Result, ReturnCode,
    wire::{Kind, Message, SenderInfo},
};
use mesh_cli::dl::{self, Options};
use mesh_core::text;
use serde_json::Value;

use crate::{
    cli::{Cli, Verb},
    payload::Payload,
};

const SWITCHES: [&str; 3] = ["json_print", "pretty_print", "suppress_output"];

#[derive(Debug)]
pub(crate) struct Outgoing {
    pub(crate) message: Message,
    pub(crate) timeout: Duration,
    pub(crate) suppress_output: bool,
}

impl Outgoing {
    /// A configuration file may hold the agent's own options. Its other keys start the payload.
    pub(crate) fn new(cli: &Cli, config: &Config) -> Result<Self> {
        let mut keys = config.keys().clone();
        keys.retain(|key, _| !SWITCHES.contains(&key.as_str()));
        let mut take = |key| match keys.remove(key)? {
            Value::Null => None,
            Value::String(text) => Some(text),
            other => Some(other.to_string()),
        };
        let specifier = cli.specifier.clone().or(take("specifier"));
        let key = cli.lockout_key.clone().or(take("lockout_key"));
        let filed_timeout = take("timeout").map(|value| text::duration(&value)).transpose();
        let timeout = cli.timeout.or(filed_timeout.map_err(|e| e.context("timeout"))?);

        let payload = payload(cli, Payload::new(keys))?.to_string();
        let kind = kind(cli, key.unwrap_or_default().parse()?)?;
        let mut message =
            Message::new(kind, &cli.routing_key, SenderInfo::local("unknown"), payload);
        message.specifier = specifier.unwrap_or_default();
        Ok(Self {
            message,
            timeout: match timeout {
                Some(Duration::ZERO) => Duration::MAX,
                timeout => timeout.unwrap_or(Duration::from_secs(10)),
            },
            suppress_output: dl::is_on(config, "suppress_output")? || cli.suppress_output,
        })
    }
}

/// The name and value of an argument that belongs to the configuration, not to the payload.
pub(crate) fn setting(argument: &str) -> Option<(&str, &str)> {
    let named = argument.split_once('=');
    named.filter(|(name, _)| Options::is_setting(name))
}

fn payload(cli: &Cli, mut payload: Payload) -> Result<Value> {
    for argument in cli.arguments.iter().filter(|a| setting(a).is_none()) {
        payload.add(argument)?;
    }
    for value in &cli.values {
        payload.add_positional(value);
    }
    for fields in &cli.payload {
        payload.add_fields(fields).map_err(|e| e.context("--payload"))?;
    }
    let payload = payload.finish()?;
    if cli.verb == Verb::Set && payload["values"].get(0).is_none() {
        return Err(Error::invalid("set needs a value, as in: dl-agent set gain 2.5"));
    }
    Ok(payload)
}

fn kind(cli: &Cli, key: LockoutKey) -> Result<Kind> {
    if cli.verb != Verb::Reply && (cli.return_code.is_some() || cli.return_msg.is_some()) {
        return Err(Error::invalid("only a reply has a return code and message"));
    }
    let request = |operation| Kind::Request { operation, lockout_key: Some(key) };
    Ok(match cli.verb {
        Verb::Get => request(Operation::Get),
        Verb::Set => request(Operation::Set),
        Verb::Cmd => request(Operation::Cmd),
        Verb::Alert => Kind::Alert,
        Verb::Reply => Kind::Reply {
            code: ReturnCode::new(cli.return_code.unwrap_or(0)),
            message: cli.return_msg.clone().unwrap_or_default(),
        },
    })
}
