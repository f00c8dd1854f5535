//! TCP sockets, with or without TLS.

use std::io;

use mesh_core::{Error, ErrorKind, Result, transport::DialOptions};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
};

use crate::dial::unreachable;

/// A byte stream to a broker.
pub(crate) type Socket = Box<dyn Duplex>;

pub(crate) trait Duplex: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Duplex for T {}

/// Connects with Nagle's algorithm off, which would otherwise add 40 ms to a round trip.
pub(crate) async fn connect(host: &str, port: u16) -> Result<TcpStream> {
    let tcp = TcpStream::connect((host, port)).await.map_err(|error| from_io_error(&error))?;
    tcp.set_nodelay(true).map_err(|error| from_io_error(&error))?;
    Ok(tcp)
}

/// Returns the error for an I/O failure while connecting. In TLS 1.3 a refused client certificate
/// surfaces only at the first read, so that too can be a TLS error.
pub(crate) fn from_io_error(error: &io::Error) -> Error {
    #[cfg(feature = "tls")]
    if let Some(tls) = error.get_ref().and_then(|inner| inner.downcast_ref::<rustls::Error>()) {
        let hint = crate::tls::hint(tls);
        return Error::new(ErrorKind::Tls, format_args!("TLS failed: {tls}{hint}"));
    }
    match error.kind() {
        io::ErrorKind::ConnectionRefused => unreachable("connection refused"),
        io::ErrorKind::ConnectionReset
        | io::ErrorKind::BrokenPipe
        | io::ErrorKind::UnexpectedEof => hung_up(),
        _ => unreachable(error),
    }
}

/// Returns the error for a server that closes a new connection without a word.
pub(crate) fn hung_up() -> Error {
    unreachable("the server hung up; does it expect TLS, or another client certificate?")
}

/// The TLS settings of a connection, if it has TLS.
#[derive(Clone, Debug)]
pub(crate) struct Security {
    #[cfg(feature = "tls")]
    pub(crate) config: Option<std::sync::Arc<rustls::ClientConfig>>,
}

#[cfg(feature = "tls")]
impl Security {
    pub(crate) fn new(dial: &DialOptions) -> Result<Self> {
        Ok(Self { config: dial.tls.then(|| crate::tls::config(dial)).transpose()? })
    }

    /// Runs the TLS handshake with `host` on `tcp`, if the scheme demands TLS.
    pub(crate) async fn wrap(&self, host: &str, tcp: TcpStream) -> Result<Socket> {
        let Some(config) = &self.config else {
            return Ok(Box::new(tcp));
        };
        let failed = |why: &dyn std::fmt::Display| {
            Error::new(ErrorKind::Tls, format_args!("TLS failed: {why}"))
        };
        let name = host.to_owned().try_into().map_err(|error| failed(&error))?;
        let handshake = tokio_rustls::TlsConnector::from(config.clone()).connect(name, tcp);
        match handshake.await {
            Ok(socket) => Ok(Box::new(socket)),
            Err(error) if error.get_ref().is_some_and(|inner| inner.is::<rustls::Error>()) => {
                Err(from_io_error(&error))
            }
            Err(error) => Err(failed(&error)),
        }
    }
}

#[cfg(not(feature = "tls"))]
impl Security {
    pub(crate) fn new(dial: &DialOptions) -> Result<Self> {
        if dial.tls {
            let message = format_args!("{}:// needs the cargo feature \"tls\"", dial.scheme);
            return Err(Error::new(ErrorKind::Unsupported, message));
        }
        Ok(Self {})
    }

    pub(crate) async fn wrap(&self, _host: &str, tcp: TcpStream) -> Result<Socket> {
        Ok(Box::new(tcp))
    }
}
