//! A TCP relay on loopback that injects faults into the connections passing through it.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::Result;
use mesh_core::kit::Task;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{ReadHalf, WriteHalf},
    },
    sync::{Notify, broadcast, watch},
    task::JoinSet,
    time::sleep,
};

use crate::lab::free_port;

/// Passes connections on to one port. Dropping it closes them all.
#[derive(Debug)]
pub struct Relay {
    port: u16,
    shared: Arc<Shared>,
    _accepting: Task,
}

/// How bytes travel, both ways, on present and future connections.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Flow {
    /// Bytes pass unhindered.
    #[default]
    Clear,
    /// No bytes pass, and neither end is told. Nothing is lost if the flow clears in time.
    Frozen,
    /// Each read is held back this long.
    Delayed(Duration),
    /// Bytes pass at about this many a second.
    Throttled(u32),
    /// Bytes pass in writes of at most this many.
    Sliced(usize),
}

/// How the present connections end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Break {
    /// They are closed in the ordinary way.
    Cut,
    /// They are reset.
    Reset,
    /// They are closed towards the client alone. The server finds out by its own heartbeat, or by
    /// [`Relay::reset_abandoned`].
    OneSided,
}

#[derive(Debug)]
struct Shared {
    flow: watch::Sender<Flow>,
    breaks: broadcast::Sender<Break>,
    abandoned: Arc<Notify>,
    ended: AtomicUsize,
}

impl Relay {
    /// Listens on a free port, and passes each connection on to `target` on loopback.
    pub async fn start(target: u16) -> Result<Self> {
        let port = free_port()?;
        let listener = TcpListener::bind(("127.0.0.1", port)).await?;
        let shared = Arc::new(Shared {
            flow: watch::Sender::default(),
            breaks: broadcast::Sender::new(16),
            abandoned: Arc::default(),
            ended: 0.into(),
        });
        let _accepting = Task::spawn(accept(listener, target, shared.clone()));
        Ok(Self { port, shared, _accepting })
    }

    /// The port to connect to.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Its URL, for a broker of this scheme.
    pub fn url(&self, scheme: &str) -> String {
        format!("{scheme}://127.0.0.1:{}", self.port)
    }

    /// Changes how bytes travel.
    pub fn set(&self, flow: Flow) {
        self.shared.flow.send_replace(flow);
    }

    /// Ends the present connections. New ones are accepted as before.
    pub fn end(&self, how: Break) {
        let _ = self.shared.breaks.send(how);
    }

    /// Resets the servers' ends that [`Break::OneSided`] has left open, as a client's host does
    /// once the server can reach it again.
    pub fn reset_abandoned(&self) {
        self.shared.abandoned.notify_waiters();
    }

    /// How many of its connections have ended.
    pub fn ended(&self) -> usize {
        self.shared.ended.load(Relaxed)
    }

    /// How many connections it carries.
    pub fn connections(&self) -> usize {
        self.shared.breaks.receiver_count()
    }
}

async fn accept(listener: TcpListener, target: u16, shared: Arc<Shared>) {
    let mut connections = JoinSet::new();
    while let Ok((client, _)) = listener.accept().await {
        while connections.try_join_next().is_some() {}
        let (carried, shared) = (
            carry(
                client,
                target,
                shared.flow.subscribe(),
                shared.breaks.subscribe(),
                shared.abandoned.clone(),
            ),
            shared.clone(),
        );
        connections.spawn(async move {
            // Either end may reset its connection.
            let _ = carried.await;
            shared.ended.fetch_add(1, Relaxed);
        });
    }
}

async fn carry(
    mut client: TcpStream,
    target: u16,
    flow: watch::Receiver<Flow>,
    mut breaks: broadcast::Receiver<Break>,
    abandoned: Arc<Notify>,
) -> io::Result<()> {
    let mut server = TcpStream::connect(("127.0.0.1", target)).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let ((from_client, to_client), (from_server, to_server)) = (client.split(), server.split());
    let how = tokio::select! {
        ended = async {
            tokio::try_join!(pass(from_client, to_server, flow.clone()), pass(from_server, to_client, flow.clone()))
        } => return ended.map(drop),
        how = breaks.recv() => how.unwrap_or(Break::Cut),
    };
    drop(breaks);
    match how {
        Break::Cut => Ok(()),
        Break::Reset => client.set_zero_linger().and(server.set_zero_linger()),
        Break::OneSided => {
            drop(client);
            let mut nowhere = tokio::io::sink();
            tokio::select! {
                ended = tokio::io::copy(&mut server, &mut nowhere) => ended.map(drop),
                () = abandoned.notified() => server.set_zero_linger(),
            }
        }
    }
}

async fn pass(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    mut flow: watch::Receiver<Flow>,
) -> io::Result<()> {
    let mut buffer = vec![0; 16 * 1024];
    loop {
        let read = from.read(&mut buffer).await;
        let now = *flow.wait_for(|flow| *flow != Flow::Frozen).await.map_err(io::Error::other)?;
        let mut bytes = &buffer[..read?];
        if bytes.is_empty() {
            return to.shutdown().await;
        }
        match now {
            Flow::Delayed(delay) => sleep(delay).await,
            Flow::Throttled(rate) => sleep(Duration::from_secs(bytes.len() as u64) / rate).await,
            Flow::Sliced(max) => {
                while bytes.len() > max && *flow.borrow() == now {
                    to.write_all(&bytes[..max]).await?;
                    bytes = &bytes[max..];
                    tokio::task::yield_now().await;
                }
            }
            Flow::Clear | Flow::Frozen => {}
        }
        to.write_all(bytes).await?;
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::{Instant, timeout};

    use super::*;

    /// A relay, and the two ends of a connection through it.
    async fn ends() -> (Relay, TcpStream, TcpStream) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let relay = Relay::start(listener.local_addr().unwrap().port()).await.unwrap();
        let client = TcpStream::connect(("127.0.0.1", relay.port())).await.unwrap();
        (relay, client, listener.accept().await.unwrap().0)
    }

    #[tokio::test]
    async fn slow_flows_lose_nothing() {
        let (relay, mut client, mut server) = ends().await;
        let least = Duration::from_millis(50);
        for (flow, least) in [
            (Flow::Delayed(least), least),
            (Flow::Throttled(100), least),
            (Flow::Sliced(2), Duration::ZERO),
        ] {
            relay.set(flow);
            let (start, mut read) = (Instant::now(), [0; 5]);
            client.write_all(b"hello").await.unwrap();
            server.read_exact(&mut read).await.unwrap();
            assert!(&read == b"hello" && start.elapsed() >= least, "{flow:?}");
        }
    }

    #[tokio::test]
    async fn a_frozen_flow_holds_bytes_until_it_clears() {
        let (relay, mut client, mut server) = ends().await;
        relay.set(Flow::Frozen);
        client.write_u8(7).await.unwrap();
        assert!(timeout(Duration::from_millis(50), server.read_u8()).await.is_err());
        relay.set(Flow::Clear);
        assert_eq!(server.read_u8().await.unwrap(), 7);
    }

    #[tokio::test]
    async fn each_break_looks_as_it_should() {
        use io::ErrorKind::{ConnectionReset, UnexpectedEof};
        for (how, at_client, at_server) in [
            (Break::Cut, UnexpectedEof, Some(UnexpectedEof)),
            (Break::Reset, ConnectionReset, Some(ConnectionReset)),
            (Break::OneSided, UnexpectedEof, None),
        ] {
            let (relay, mut client, mut server) = ends().await;
            relay.end(how);
            assert_eq!(client.read_u8().await.unwrap_err().kind(), at_client);
            let wait =
                if at_server.is_some() { crate::lab::MAX_WAIT } else { Duration::from_millis(50) };
            let seen = timeout(wait, server.read_u8()).await.ok();
            assert_eq!(seen.map(|read| read.unwrap_err().kind()), at_server);
        }
    }
}
