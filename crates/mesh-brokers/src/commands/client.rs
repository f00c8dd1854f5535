//! The command connection, through the redis crate.

use std::sync::Arc;

use async_trait::async_trait;
use mesh_core::{
    Broker, Error, ErrorKind, Limits, Result, text,
    transport::{Connection, Server, ServerInfo, check_payload},
};
use redis::{AsyncConnectionConfig, Cmd, Value};
use tokio_util::sync::CancellationToken;

use super::{Command, Redis, Reply};
use crate::{
    dial::Dialer,
    reconnect::{Client, Handle, Session, disconnected},
    redis_server::{self, Master, Options},
};

/// The default of the server's `proto-max-bulk-len`.
const MAX_PAYLOAD: usize = 512 << 20;

pub(super) async fn connect(broker: Broker, limits: &Limits) -> Result<Arc<dyn Redis>> {
    let (dialer, options) = redis_server::dialer(broker)?;
    Ok(Handle::start(dialer, limits, |_| Commands { options }).await?)
}

struct Commands {
    options: Options,
}

struct CommandSession {
    master: Master,
    max_payload: usize,
}

impl Client for Commands {
    type Session = CommandSession;

    async fn open(&self, dialer: Dialer, server: Server) -> Result<CommandSession> {
        let max_payload = dialer.dial.max_payload.unwrap_or(MAX_PAYLOAD);
        let master = Master::open(dialer, server, &self.options, AsyncConnectionConfig::new());
        let session = CommandSession { master: master.await?, max_payload };
        if self.options.database != 0 {
            session.run(&Command::new("SELECT").number(self.options.database.into())).await?;
        }
        Ok(session)
    }

    async fn restore(&self, _session: &CommandSession) -> Result<()> {
        Ok(())
    }

    fn on_session_end(&self, _is_final: bool) {}
}

impl CommandSession {
    async fn run(&self, command: &Command) -> Result<Reply> {
        let (mut connection, command) = (self.master.connection.clone(), pack(command));
        let sent =
            async { connection.send_packed_command(&command).await.map_err(|_| disconnected()) };
        self.read(
            self.run_while_available(sent).await.map_err(|error| error.with_may_have_run(true))?,
        )
    }

    async fn transaction(&self, commands: &[Command]) -> Result<Reply> {
        let (mut connection, mut pipeline) = (self.master.connection.clone(), redis::pipe());
        pipeline.cmd("MULTI");
        for command in commands {
            pipeline.add_command(pack(command));
        }
        pipeline.cmd("EXEC");
        let sent = async {
            let replies = connection.send_packed_commands(&pipeline, 0, pipeline.len()).await;
            replies.map_err(|_| disconnected())
        };
        let replies =
            self.run_while_available(sent).await.map_err(|error| error.with_may_have_run(true))?;
        Ok(self.read(Value::Array(replies))?.into_list().pop().unwrap_or(Reply::Nil))
    }

    fn read(&self, value: Value) -> Result<Reply> {
        let list = |items: Vec<Value>| items.into_iter().map(|item| self.read(item)).collect();
        match value {
            Value::Int(number) => Ok(Reply::Integer(number)),
            Value::BulkString(bytes) => Ok(Reply::Bytes(bytes.into())),
            Value::SimpleString(text) | Value::VerbatimString { text, .. } => {
                Ok(Reply::Bytes(text.into()))
            }
            Value::Okay => Ok(Reply::Bytes("OK".into())),
            Value::Array(items) | Value::Set(items) => Result::map(list(items), Reply::List),
            Value::Map(pairs) => {
                Result::map(list(pairs.into_iter().flat_map(<[_; 2]>::from).collect()), Reply::List)
            }
            Value::ServerError(error) => Err(self.refusal(error.code(), error.details())),
            _ => Ok(Reply::Nil),
        }
    }

    fn refusal(&self, code: &str, details: Option<&str>) -> Error {
        let kind = match code {
            "NOPERM" | "NOAUTH" => ErrorKind::Denied,
            "OOM" => ErrorKind::Overloaded,
            "BUSY" | "LOADING" | "MASTERDOWN" | "MISCONF" | "NOREPLICAS" => ErrorKind::Unavailable,
            "ASK" | "CROSSSLOT" | "MOVED" => {
                return Error::new(
                    ErrorKind::Unsupported,
                    "keys in a Redis Cluster are not supported",
                );
            }
            // The server has become a replica, so the next connection looks for the master.
            "READONLY" => {
                self.abort();
                ErrorKind::Unavailable
            }
            _ => ErrorKind::Invalid,
        };
        let details = text::printable(details.unwrap_or_default());
        Error::new(kind, format_args!("Redis says: {code} {details}"))
    }
}

impl Session for CommandSession {
    fn lost(&self) -> &CancellationToken {
        &self.master.lost
    }

    /// Every command has been answered or given up by now.
    async fn finish(&self) -> Result<()> {
        Ok(())
    }

    fn max_payload(&self) -> usize {
        self.max_payload
    }

    fn server_info(&self) -> ServerInfo {
        self.master.server_info.clone()
    }
}

#[async_trait]
impl Redis for Handle<Commands> {
    async fn run(&self, command: Command) -> Result<Reply> {
        check_size(&command, self.max_payload())?;
        self.connection.session()?.run(&command).await
    }

    async fn transaction(&self, commands: Vec<Command>) -> Result<Vec<Reply>> {
        commands.iter().try_for_each(|command| check_size(command, self.max_payload()))?;
        Ok(self.connection.session()?.transaction(&commands).await?.into_list())
    }
}

/// Refuses an oversized argument, for which the server would close the connection.
fn check_size(command: &Command, limit: usize) -> Result<()> {
    command.args.iter().try_for_each(|arg| check_payload(arg.len(), limit))
}

fn pack(command: &Command) -> Cmd {
    let mut packed = redis::cmd(command.name);
    for arg in &command.args {
        packed.arg(&arg[..]);
    }
    packed
}
