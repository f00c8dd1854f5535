//! One connection to the stand-in nsqd: its socket, timers and output buffer.

mod commands;

use std::{io, sync::Arc, time::Duration};

use bytes::{Buf, BufMut, BytesMut};
use commands::{CommandError, State};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
    sync::mpsc,
    time::{Instant, interval_at, sleep_until},
};

use super::Nsqd;

const RESPONSE: u32 = 0;
const ERROR: u32 = 1;
const MESSAGE: u32 = 2;
/// Stands in for a timer that is off.
const NEVER: Duration = Duration::from_secs(1 << 24);

/// A TCP stream, with or without TLS.
pub(crate) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

struct Session {
    nsqd: Arc<Nsqd>,
    socket: Box<dyn Stream>,
    input: BytesMut,
    output: BytesMut,
    /// Whether `output` is to leave now, without waiting for the flush timer.
    urgent: bool,
    state: State,
    messages: mpsc::UnboundedReceiver<(Vec<u8>, bool)>,
}

pub(super) async fn run(nsqd: Arc<Nsqd>, mut socket: TcpStream) -> io::Result<()> {
    socket.set_nodelay(true)?;
    let magic = socket.read_u32().await?.to_be_bytes();
    let (outbox, messages) = mpsc::unbounded_channel();
    let mut session = Session {
        state: State::new(nsqd.clone(), outbox),
        nsqd,
        socket: Box::new(socket),
        input: BytesMut::new(),
        output: BytesMut::new(),
        urgent: false,
        messages,
    };
    if magic != *b"  V2" {
        session.frame(ERROR, b"E_BAD_PROTOCOL");
        return session.flush().await;
    }
    loop {
        let outcome = session.serve().await?;
        session.flush().await?;
        match (outcome, &session.nsqd.tls) {
            (Phase::Secure, Some(acceptor)) => {
                session.socket = Box::new(acceptor.accept(session.socket).await?);
                session.frame(RESPONSE, b"OK");
            }
            (Phase::Over, _) => return session.socket.shutdown().await,
            _ => {}
        }
    }
}

/// What the session does next, after running some commands.
enum Phase {
    /// IDENTIFY has set new timers.
    Identified,
    /// IDENTIFY has set new timers, and the TLS handshake is next.
    Secure,
    Over,
}

impl Session {
    async fn serve(&mut self) -> io::Result<Phase> {
        let every = |period: Option<Duration>| {
            let period = period.unwrap_or(NEVER);
            interval_at(Instant::now() + period, period)
        };
        let (mut heartbeats, mut flushes) = (every(self.state.heartbeat), every(self.state.flush));
        let patience = heartbeats.period() * 2;
        let mut heard = Instant::now();
        loop {
            if let Some(phase) = self.execute().await {
                return Ok(phase);
            }
            self.take_messages();
            if self.urgent {
                self.flush().await?;
            }
            self.input.reserve(16 << 10);
            tokio::select! {
                biased;
                _ = heartbeats.tick() => self.frame(RESPONSE, b"_heartbeat_"),
                Some(message) = self.messages.recv() => self.message(message),
                read = self.socket.read_buf(&mut self.input) => match read? {
                    0 => return Ok(Phase::Over),
                    _ => heard = Instant::now(),
                },
                _ = flushes.tick() => self.urgent = true,
                () = sleep_until(heard + patience) => return Ok(Phase::Over),
            }
        }
    }

    /// Runs the commands that have arrived whole.
    async fn execute(&mut self) -> Option<Phase> {
        while let Some(end) = self.input.iter().position(|&byte| byte == b'\n') {
            let line = String::from_utf8_lossy(&self.input[..end]).into_owned();
            let words: Vec<_> = line.trim_end_matches('\r').split(' ').collect();
            let mut rest = &self.input[end + 1..];
            let outcome = self.state.execute(&words, &mut rest).await;
            let used = self.input.len() - rest.len();
            // What was delivered before the command ran goes out before its answer.
            self.take_messages();
            match outcome {
                Err(CommandError::Incomplete) => return None,
                Err(CommandError::Fatal(error)) => {
                    self.frame(ERROR, error.as_bytes());
                    return Some(Phase::Over);
                }
                Err(CommandError::Harmless(error)) => self.frame(ERROR, error.as_bytes()),
                Ok(Some(response)) => self.frame(RESPONSE, response.as_bytes()),
                Ok(None) => {}
            }
            self.input.advance(used);
            if words[0] == "IDENTIFY" {
                return Some(if self.state.tls { Phase::Secure } else { Phase::Identified });
            }
        }
        None
    }

    fn take_messages(&mut self) {
        while let Ok(message) = self.messages.try_recv() {
            self.message(message);
        }
    }

    fn message(&mut self, (data, at_limit): (Vec<u8>, bool)) {
        self.frame(MESSAGE, &data);
        self.urgent |= at_limit || self.output.len() >= self.state.buffer_size;
    }

    fn frame(&mut self, kind: u32, data: &[u8]) {
        self.output.put_u32(4 + data.len() as u32);
        self.output.put_u32(kind);
        self.output.put_slice(data);
        self.urgent |= kind != MESSAGE;
    }

    async fn flush(&mut self) -> io::Result<()> {
        self.urgent = false;
        self.socket.write_all_buf(&mut self.output).await?;
        self.socket.flush().await
    }
}
