//! What lapin needs in order to run on a socket that it did not open.

use std::{
    io,
    net::SocketAddr,
    time::{Duration, Instant},
};

use async_rs::{
    Runtime, Tokio,
    traits::Reactor,
    util::{DummyIO, RuntimeParts},
};
use futures_util::Stream;
use lapin::{AsyncTcpStream, Connection, ConnectionProperties, uri::AMQPUri};
use parking_lot::Mutex;
use tokio_util::compat::{Compat, TokioAsyncReadCompatExt};

use super::frame_filter::FrameFilter;

/// Runs the AMQP handshake over `filter`.
pub(super) async fn handshake(
    uri: AMQPUri,
    name: Option<&str>,
    filter: FrameFilter,
) -> lapin::Result<Connection> {
    let runtime = Runtime::new(RuntimeParts::new(Tokio::current(), Timers(Tokio::current())));
    let filter = Mutex::new(Some(filter));
    let connect = async move |_, _| match filter.lock().take() {
        Some(filter) => Ok(AsyncTcpStream::Plain(filter.compat())),
        None => Err(io::Error::from(io::ErrorKind::ConnectionAborted).into()),
    };
    let mut properties = ConnectionProperties::default();
    if let Some(name) = name {
        properties = properties.with_connection_name(name.into());
    }
    Connection::connector(uri, runtime, connect, properties).await
}

/// A lapin reactor that provides timers only. It opens no socket, since lapin is given a
/// [`FrameFilter`].
#[derive(Clone, Debug)]
struct Timers(Tokio);

impl Reactor for Timers {
    type TcpStream = Compat<FrameFilter>;
    type Sleep = <Tokio as Reactor>::Sleep;

    fn register<H: io::Read + io::Write + Send + 'static>(
        &self,
        _socket: H,
    ) -> io::Result<impl futures_io::AsyncRead + futures_io::AsyncWrite + Send + Unpin + 'static>
    {
        Err::<DummyIO, _>(io::ErrorKind::Unsupported.into())
    }

    fn sleep(&self, period: Duration) -> Self::Sleep {
        self.0.sleep(period)
    }

    fn interval(&self, period: Duration) -> impl Stream<Item = Instant> + Send + 'static {
        self.0.interval(period)
    }

    fn tcp_connect_addr(
        &self,
        _address: SocketAddr,
    ) -> impl Future<Output = io::Result<Self::TcpStream>> + Send + 'static {
        std::future::ready(Err(io::ErrorKind::Unsupported.into()))
    }
}
