//! Instruments that take text commands over TCP.

mod connection;
mod entities;
mod settings;

use std::{fmt, sync::Arc};

use connection::Connection;
use dripline::{Endpoint, Error, ErrorKind, Keys, Result};
pub(crate) use entities::{format_entity, get_entity, set_entity, simple_entity};
use serde::Deserialize;
use settings::Settings;
use tokio::sync::Mutex;

use crate::{Host, attributes::Attributes};

/// The instrument of an `EthernetSCPIService`. Cheap to clone.
///
/// It has one exchange at a time, and every command must get a reply. A connection on which a reply
/// is missing is closed, so that the reply cannot answer a later command. The next command redials.
/// Dropping the future of an exchange has the same effect.
///
/// An error has the code 201 if the instrument cannot be reached, and 202 if it does not answer.
///
/// ```
/// use dl_serve::{Instrument, Modules, dripline::Sensor};
///
/// let modules = Modules::stock().entity("ChannelEntity", |keys, host| {
///     let instrument = Instrument::of(keys, host)?;
///     let command = format!("MEAS? (@{})", keys.required::<u16>("channel")?);
///     Ok(Sensor::new(keys.name(), move || instrument.query(&command)))
/// });
/// ```
#[derive(Clone)]
pub struct Instrument(Arc<Shared>);

struct Shared {
    settings: Settings,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The connection. It is taken out during an exchange, and put back only if that succeeds.
    connection: Option<Connection>,
    /// Whether a command has gone unanswered since the last good exchange.
    reply_is_owed: bool,
    has_connected: bool,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "send_to_device takes a command or a list of commands, as text")]
enum Commands {
    One(String),
    Several(Vec<String>),
}

#[derive(Deserialize)]
struct SendToDevice {
    commands: Commands,
}

impl Instrument {
    /// The module `EthernetSCPIService`. A lab's service module can call this and add handlers to
    /// the result; the stock entities then work under it.
    pub fn service(keys: &Keys, host: &mut Host) -> Result<Endpoint> {
        let settings = Settings::read(keys)?;
        let endpoint = Endpoint::new(keys.name())
            .constant("socket_timeout", settings.timeout.as_secs_f64())
            .constant("command_terminator", settings.command_terminator.clone())
            .constant("response_terminator", settings.response_terminator.clone());
        let instrument = Self(Arc::new(Shared { settings, state: Mutex::default() }));
        host.provide(instrument.clone());
        let starting = instrument.clone();
        host.before_start(async move { starting.exchange(&[]).await.map(drop) });
        Ok(endpoint.cmd("send_to_device", move |_, SendToDevice { commands }| {
            instrument.clone().pass_through(commands)
        }))
    }

    /// The instrument of the service, for the endpoint with these `keys`.
    pub fn of(keys: &Keys, host: &Host) -> Result<Self> {
        host.resource(keys, "EthernetSCPIService")
    }

    /// Sends a command that changes nothing, and returns the reply. If none comes, it redials and
    /// sends the command once more.
    pub fn query(&self, command: &str) -> impl Future<Output = Result<String>> + Send + use<> {
        let (this, commands) = (self.clone(), [command.to_owned()]);
        async move {
            match this.exchange(&commands).await {
                Err(first) if first.kind() == ErrorKind::Timeout => {
                    this.exchange(&commands).await.map_err(|_| first)
                }
                outcome => outcome,
            }
        }
    }

    /// Sends a command, never more than once, and returns the reply.
    pub fn send(&self, command: &str) -> impl Future<Output = Result<String>> + Send + use<> {
        let (this, commands) = (self.clone(), [command.to_owned()]);
        async move { this.exchange(&commands).await }
    }

    /// Whether `text` would end the command that it is part of, and so begin another.
    fn ends_command(&self, text: &str) -> bool {
        let terminator = &self.0.settings.command_terminator;
        text.contains(['\r', '\n']) || (!terminator.is_empty() && text.contains(terminator))
    }

    async fn pass_through(self, commands: Commands) -> Result<String> {
        let commands = match commands {
            Commands::One(command) => vec![command],
            Commands::Several(commands) => commands,
        };
        // A reply that is not waited for would be taken for the answer to the next command.
        if commands.iter().any(|command| self.ends_command(command.trim_end_matches(['\r', '\n'])))
        {
            return Err(Error::invalid(
                "a command has a terminator in it; send a list of commands",
            ));
        }
        self.exchange(&commands).await
    }

    /// Sends each command once, and joins the replies with `;`.
    async fn exchange(&self, commands: &[String]) -> Result<String> {
        let (settings, mut state) = (&self.0.settings, self.0.state.lock().await);
        let mut connection = match state.connection.take().filter(Connection::discard_unsolicited) {
            Some(connection) => connection,
            None => {
                let connection = Connection::open(settings, state.reply_is_owed).await?;
                if std::mem::replace(&mut state.has_connected, true) {
                    tracing::info!("connected again to {settings}");
                }
                connection
            }
        };
        state.reply_is_owed = true;
        let mut replies = Vec::new();
        for command in commands {
            let reply = connection.ask(settings, command).await;
            replies.push(reply.inspect_err(|error| tracing::warn!("{error}"))?);
        }
        (state.connection, state.reply_is_owed) = (Some(connection), false);
        Ok(replies.join(";"))
    }
}

impl fmt::Debug for Instrument {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Instrument").field(&self.0.settings.to_string()).finish()
    }
}
