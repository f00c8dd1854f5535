//! The task that reads and writes the socket of one Redis session, and the state that it shares.

use std::{
    collections::VecDeque,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use bytes::BytesMut;
use mesh_core::{Error, Result, kit::Task, transport::pubsub::Subject};
use parking_lot::Mutex;
use redis::{Cmd, RedisConnectionInfo, Value};
use tokio::{io::ReadHalf, sync::oneshot};
use tokio_util::sync::CancellationToken;

use super::{
    glob,
    wire::{self, Frame},
};
use crate::{
    broker_log::BrokerLog,
    incoming::read_frames,
    reconnect::disconnected,
    redis_server::{Connection, not_connected},
    socket::{Socket, hung_up},
    topic_broker::routes::{Routes, Via},
    write_buffer::WriteBuffer,
};

pub(super) struct Driver {
    pub(super) write_buffer: WriteBuffer,
    pub(super) log: BrokerLog,
    lost: CancellationToken,
    /// Why reading stopped, for a handshake to report.
    failure: OnceLock<Error>,
    /// How many commands have been queued. It changes only while `write_buffer` is locked.
    queued: AtomicU64,
    /// The commands whose replies are awaited, each with its sequence number. The server answers
    /// every command in order, so counting the replies matches them up.
    awaited: Mutex<VecDeque<(u64, oneshot::Sender<Value>)>>,
}

impl Connection for Arc<Driver> {
    type Config = Arc<Routes>;

    async fn log_in(
        socket: Socket,
        login: &RedisConnectionInfo,
        routes: Arc<Routes>,
        lost: CancellationToken,
    ) -> Result<(Self, Task)> {
        let driver = Arc::new(Driver {
            write_buffer: WriteBuffer::default(),
            log: BrokerLog::default(),
            lost,
            failure: OnceLock::new(),
            queued: AtomicU64::new(0),
            awaited: Mutex::default(),
        });
        let mut hello = redis::cmd("HELLO");
        hello.arg(3);
        if let Some(password) = login.password() {
            hello.arg("AUTH").arg(login.username().unwrap_or("default")).arg(password);
        }
        // Queued before anything is read, since a server may refuse a client without being asked.
        let reply = driver.send(&hello);
        let task = Task::spawn(driver.clone().run(socket, routes));
        match reply.await? {
            Value::ServerError(error) => Err(not_connected(&error.into())),
            _ => Ok((driver.clone(), task)),
        }
    }

    /// The command is queued before this returns.
    fn send(&self, command: &Cmd) -> impl Future<Output = Result<Value>> + Send {
        let reply = self.round_trip(|out| out.extend_from_slice(&command.get_packed_command()));
        async {
            reply.await.ok_or_else(|| self.failure.get().cloned().unwrap_or_else(disconnected))
        }
    }
}

impl Driver {
    /// Appends a PUBLISH whose reply nobody waits for. `out` is the locked [`WriteBuffer`].
    pub(super) fn publish(&self, out: &mut BytesMut, to: &Subject, payload: &[u8]) {
        wire::publish(out, to, payload);
        self.queued.fetch_add(1, Relaxed);
    }

    /// Queues the one command that `write` appends. The future yields its reply, or `None` if the
    /// session is lost first.
    pub(super) fn round_trip<W: FnOnce(&mut BytesMut)>(
        &self,
        write: W,
    ) -> impl Future<Output = Option<Value>> + use<'_, W> {
        let (sender, reply) = oneshot::channel();
        self.write_buffer.push(|out| {
            write(out);
            self.awaited.lock().push_back((self.queued.fetch_add(1, Relaxed), sender));
        });
        async {
            // A server that refuses a login says why and hangs up, so the reply is polled first.
            tokio::select! {
                biased;
                reply = reply => reply.ok(),
                () = self.lost.cancelled() => None,
            }
        }
    }

    async fn run(self: Arc<Self>, socket: Socket, routes: Arc<Routes>) {
        let _ended = self.lost.drop_guard_ref();
        let (reader, writer) = tokio::io::split(socket);
        tokio::select! {
            read = self.read(reader, &routes) => {
                self.failure.get_or_init(|| read.err().unwrap_or_else(hung_up));
            }
            _ = self.write_buffer.write_to(writer) => {}
            () = self.lost.cancelled() => {}
        }
    }

    async fn read(&self, socket: ReadHalf<Socket>, routes: &Routes) -> Result<()> {
        let mut answered = 0;
        read_frames(socket, BytesMut::new(), |input| {
            let Some((frame, length)) = wire::decode(input)? else {
                return Ok(None);
            };
            match frame {
                Frame::Message { glob: None, channel, payload } => {
                    routes.deliver(channel, payload, Via::One(None));
                }
                Frame::Message { glob: Some(by), channel, payload } => {
                    let is_meant = |pattern: &str| glob(pattern).as_bytes() == by;
                    routes.deliver(channel, payload, Via::One(Some(&is_meant)));
                }
                Frame::Reply(reply) => {
                    self.answer(answered, reply)?;
                    answered += 1;
                }
                Frame::Other => {}
            }
            Ok(Some(length))
        })
        .await
    }

    fn answer(&self, command: u64, reply: &[u8]) -> Result<()> {
        let awaited = self.awaited.lock().pop_front_if(|(number, _)| *number == command);
        match (awaited, reply) {
            (Some((_, sender)), _) => {
                let value = redis::parse_redis_value(reply).map_err(|_| wire::not_redis())?;
                // The command's future may have been dropped.
                let _ = sender.send(value);
            }
            (None, [b'-', error @ ..]) => {
                let error = String::from_utf8_lossy(error.trim_ascii_end());
                self.log.warn(format_args!("the broker reports: {error}"));
            }
            (None, _) => {}
        }
        Ok(())
    }
}
