//! HTTP listeners: which addresses, how many connections, and how they end.

use std::{
    convert::Infallible,
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use http::{Request, Response};
use hyper::{body::Incoming, server::conn::http1, service::Service};
use hyper_util::rt::{TokioIo, TokioTimer};
use mesh_core::{Error, Result, kit::Task};
use tokio::{
    net::{TcpListener, TcpSocket, TcpStream},
    sync::{Semaphore, watch},
    time::timeout,
};
use tracing::{debug, info, warn};

use crate::{config::Host, request_line::Escaping};

/// The most open connections. Further clients wait in the listen queue.
const MAX_CONNECTIONS: usize = 10_000;

/// How long a connection may be idle, or take over the head of a request.
const IDLE_TIMEOUT: Duration = Duration::from_secs(120);

/// How long a client may go on sending after its connection has been answered and closed.
const LINGER: Duration = Duration::from_secs(5);

/// A service that answers every HTTP request.
pub(crate) trait HttpService:
    Service<
        Request<Incoming>,
        Response = Response<axum::body::Body>,
        Error = Infallible,
        Future: Send,
    > + Clone
    + Send
    + 'static
{
}

impl<S> HttpService for S where
    S: Service<
            Request<Incoming>,
            Response = Response<axum::body::Body>,
            Error = Infallible,
            Future: Send,
        > + Clone
        + Send
        + 'static
{
}

/// The sockets of one table of the configuration: bound, but not yet accepting.
pub(crate) struct Sockets {
    table: &'static str,
    sockets: Vec<TcpSocket>,
}

/// Open listeners. Dropping this closes them.
pub(crate) struct Listening {
    accepting: Vec<Task>,
    /// Tells the connections to close. Each holds a receiver.
    closing: watch::Sender<bool>,
}

impl Sockets {
    /// No `hosts` means loopback, and an empty list all interfaces.
    pub(crate) async fn bind(
        table: &'static str,
        hosts: &Option<Vec<Host>>,
        port: u16,
    ) -> Result<Self> {
        if hosts.is_none() {
            info!(
                "{table}.listen_to_hosts is not set, so only loopback is served; \
                 set it to [] for all interfaces"
            );
        }
        let mut sockets = Vec::new();
        for (address, optional) in addresses(table, hosts.as_deref(), port).await? {
            match bind(address) {
                Ok(socket) => sockets.push(socket),
                Err(error) if optional && !sockets.is_empty() => debug!("{address}: {error}"),
                Err(error) => return Err(cannot_listen(table, address, &error)),
            }
        }
        Ok(Self { table, sockets })
    }

    pub(crate) fn serve(self, service: impl HttpService) -> Result<Listening> {
        let closing = watch::Sender::new(false);
        let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        let mut accepting = Vec::new();
        for socket in self.sockets {
            let address = socket.local_addr()?;
            let listener = socket.listen(4096);
            let listener = listener.map_err(|error| cannot_listen(self.table, address, &error))?;
            info!("{} listens on http://{address}", self.table);
            let closing = closing.subscribe();
            accepting.push(Task::spawn(accept(listener, service.clone(), room.clone(), closing)));
        }
        Ok(Listening { accepting, closing })
    }
}

impl Listening {
    /// Accepts no more connections, and waits up to `grace` for the requests under way.
    pub(crate) async fn close(self, grace: Duration) {
        drop(self.accepting);
        self.closing.send_replace(true);
        if timeout(grace, self.closing.closed()).await.is_err() {
            warn!("closing connections that outlasted service.shutdown_timeout");
        }
    }
}

/// Each address to bind, and whether to do without it on a machine that has no IPv6.
async fn addresses(
    table: &str,
    hosts: Option<&[Host]>,
    port: u16,
) -> Result<Vec<(SocketAddr, bool)>> {
    let both =
        |v4: Ipv4Addr, v6: Ipv6Addr| vec![((v4, port).into(), false), ((v6, port).into(), true)];
    let hosts = match hosts {
        None => return Ok(both(Ipv4Addr::LOCALHOST, Ipv6Addr::LOCALHOST)),
        Some([]) => return Ok(both(Ipv4Addr::UNSPECIFIED, Ipv6Addr::UNSPECIFIED)),
        Some(hosts) => hosts,
    };
    let mut all = Vec::new();
    for Host(host) in hosts {
        let found = tokio::net::lookup_host((host.as_str(), port)).await;
        let found = found.map_err(|error| {
            Error::invalid(format_args!("{table}.listen_to_hosts: {host}: {error}"))
        })?;
        let is_name = host.parse::<std::net::IpAddr>().is_err();
        all.extend(found.map(|address| (address, is_name && address.is_ipv6())));
    }
    all.sort();
    all.dedup_by_key(|(address, _)| *address);
    Ok(all)
}

fn bind(address: SocketAddr) -> io::Result<TcpSocket> {
    let socket = match address {
        SocketAddr::V4(_) => TcpSocket::new_v4()?,
        SocketAddr::V6(_) => TcpSocket::new_v6()?,
    };
    if address.is_ipv6() {
        socket2::SockRef::from(&socket).set_only_v6(true)?;
    }
    // On Windows the same option would let two programs share the port.
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    Ok(socket)
}

fn cannot_listen(table: &str, address: SocketAddr, error: &io::Error) -> Error {
    Error::invalid(format_args!(
        "cannot listen on {address}: {error}; see {table}.listen_port and {table}.listen_to_hosts"
    ))
}

async fn accept(
    listener: TcpListener,
    service: impl HttpService,
    room: Arc<Semaphore>,
    closing: watch::Receiver<bool>,
) {
    while let Ok(place) = room.clone().acquire_owned().await {
        match listener.accept().await {
            Ok((stream, _)) => {
                let connection = serve_connection(stream, service.clone(), closing.clone());
                tokio::spawn(async move {
                    connection.await;
                    drop(place);
                });
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                // Usually too many open files, which passes as connections end.
                warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(500)).await;
            }
        }
    }
}

async fn serve_connection(
    mut stream: TcpStream,
    service: impl HttpService,
    mut closing: watch::Receiver<bool>,
) {
    // Without it the connection is slower, but works.
    let _ = stream.set_nodelay(true);
    let mut closing = std::pin::pin!(async { drop(closing.wait_for(|&closing| closing).await) });
    {
        let (reader, writer) = stream.split();
        let escaped = tokio::io::join(Escaping::new(reader), writer);
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(IDLE_TIMEOUT)
            .max_headers(postman::wire::MAX_HEADERS)
            .title_case_headers(true)
            .half_close(true)
            .serve_connection(TokioIo::new(escaped), service);
        let mut connection = std::pin::pin!(connection);
        tokio::select! {
            biased;
            _ = &mut connection => {}
            () = &mut closing => {
                connection.as_mut().graceful_shutdown();
                return drop(connection.await);
            }
        }
    }
    // Closing on unread bytes resets the connection, and a client that is still sending a refused
    // body would then never see its 413.
    let mut nowhere = tokio::io::sink();
    tokio::select! {
        _ = timeout(LINGER, tokio::io::copy(&mut stream, &mut nowhere)) => {}
        () = closing => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn chosen(hosts: Option<&[Host]>) -> Vec<String> {
        let all = addresses("http", hosts, 81).await.unwrap();
        all.iter().map(|(address, _)| address.to_string()).collect()
    }

    #[tokio::test]
    async fn only_an_empty_list_means_all_interfaces() {
        assert_eq!(chosen(None).await, ["127.0.0.1:81", "[::1]:81"]);
        assert_eq!(chosen(Some(&[])).await, ["0.0.0.0:81", "[::]:81"]);
        let twice = [Host("127.0.0.2".into()), Host("127.0.0.2".into())];
        assert_eq!(chosen(Some(&twice)).await, ["127.0.0.2:81"]);
    }
}
