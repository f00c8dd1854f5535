//! One TCP connection to an instrument.

use std::{fmt, io, time::Duration};

use dripline::{DriplineError, Error, Result, ReturnCode};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::{Instant, timeout},
};

use super::Settings;

const MAX_REPLY_BYTES: usize = 16 << 20;
/// A reply that keeps trickling in is given up after this many times `socket_timeout`.
const MAX_TIMEOUTS_PER_REPLY: u32 = 60;
/// How long a new connection listens for a reply that was owed on the last one.
const LATE_REPLY_GRACE: Duration = Duration::from_millis(250);

pub(super) struct Connection(TcpStream);

impl Connection {
    /// Connects, and sends `cmd_at_reconnect`.
    ///
    /// A gateway to a serial line hands a late reply to whichever connection is open. So if a
    /// `reply_is_owed`, the test skips a wrong reply, and what follows at once is dropped.
    pub(super) async fn open(settings: &Settings, reply_is_owed: bool) -> Result<Self> {
        let dial = TcpStream::connect((settings.host.as_str(), settings.port));
        let stream = within(settings.timeout, dial).await.map_err(|e| unreachable(settings, e))?;
        stream.set_nodelay(true).map_err(|error| unreachable(settings, error))?;
        let (mut connection, mut last_reply) = (Self(stream), None);
        for command in &settings.on_connect {
            match command {
                Some(command) => last_reply = Some(connection.ask(settings, command).await?),
                None => {
                    let greeting = connection.read(settings, b"", true).await;
                    greeting.map_err(|error| unreachable(settings, error))?;
                }
            }
        }
        if let Some(mut reply) = last_reply {
            let wanted = &settings.reconnect_test;
            if reply_is_owed && reply != *wanted {
                let terminator = &settings.response_terminator;
                reply = match reply.rsplit_once(terminator) {
                    Some((_late, last)) => last.into(),
                    None => connection.read(settings, b"", false).await.unwrap_or(reply),
                };
            }
            if reply != *wanted {
                let start: String = reply.chars().take(80).collect();
                let why = format_args!("it answered {start:?}, and reconnect_test is {wanted:?}");
                return Err(unreachable(settings, why));
            }
        }
        if reply_is_owed {
            tokio::time::sleep(LATE_REPLY_GRACE.min(settings.timeout)).await;
            if !connection.discard_unsolicited() {
                return Err(unreachable(settings, "it hung up"));
            }
        }
        Ok(connection)
    }

    /// Discards unsolicited input. Returns false if the connection is no longer usable.
    pub(super) fn discard_unsolicited(&self) -> bool {
        let mut buffer = [0; 4096];
        for _ in 0..MAX_REPLY_BYTES / buffer.len() {
            match self.0.try_read(&mut buffer) {
                Ok(0) => return false,
                Ok(count) => tracing::debug!("dropped {count} bytes that answer no command"),
                Err(error) => return error.kind() == io::ErrorKind::WouldBlock,
            }
        }
        false
    }

    /// Sends a command and reads its reply. An empty command may go unanswered.
    pub(super) async fn ask(&mut self, settings: &Settings, command: &str) -> Result<String> {
        let line = [command, &settings.command_terminator].concat();
        let echo = if settings.echoes && !command.is_empty() { line.as_bytes() } else { b"" };
        let exchange = async {
            within(settings.timeout, self.0.write_all(line.as_bytes())).await?;
            self.read(settings, echo, command.is_empty()).await
        };
        let reply = exchange.await.map_err(|error| {
            let start: String = command.chars().take(80).collect();
            let message = format_args!("{settings} did not answer {start:?}: {error}");
            DriplineError::new(ReturnCode::NO_RESPONSE, message)
        })?;
        tracing::debug!("{command:?} was answered with {reply:?}");
        Ok(reply)
    }

    /// Reads until the data has `echo` at its start and the terminator at its end, and returns what
    /// lies between. If the reply is `optional`, silence ends it too.
    async fn read(
        &mut self,
        settings: &Settings,
        echo: &[u8],
        optional: bool,
    ) -> io::Result<String> {
        let (mut data, start) = (Vec::with_capacity(256), Instant::now());
        let terminator = settings.response_terminator.as_bytes();
        loop {
            match within(settings.timeout, self.0.read_buf(&mut data)).await {
                Ok(0) => return Err(io::Error::other("it hung up")),
                Err(error) if optional && error.kind() == io::ErrorKind::TimedOut => {
                    return Ok(String::from_utf8_lossy(&data).into_owned());
                }
                Err(error) if !data.is_empty() => {
                    let why =
                        format!("{error}, after {} bytes without response_terminator", data.len());
                    return Err(io::Error::other(why));
                }
                read => read?,
            };
            if data.iter().zip(echo).any(|(got, wanted)| got != wanted) {
                return Err(io::Error::other("the reply does not begin with the command"));
            }
            if let Some(reply) = data.get(echo.len()..).and_then(|d| d.strip_suffix(terminator)) {
                return Ok(String::from_utf8_lossy(reply).into_owned());
            }
            let is_overdue = start.elapsed() / MAX_TIMEOUTS_PER_REPLY > settings.timeout;
            if data.len() > MAX_REPLY_BYTES || is_overdue {
                return Err(io::Error::other("the reply does not end"));
            }
        }
    }
}

async fn within<T>(limit: Duration, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let silence = |_| io::Error::new(io::ErrorKind::TimedOut, format!("silence for {limit:?}"));
    timeout(limit, work).await.map_err(silence)?
}

fn unreachable(settings: &Settings, why: impl fmt::Display) -> Error {
    let message = format_args!("cannot connect to {settings}: {why}");
    DriplineError::new(ReturnCode::RESOURCE_CONNECTION, message).into()
}
