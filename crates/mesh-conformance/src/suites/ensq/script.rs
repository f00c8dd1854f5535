//! Fake servers whose every byte a case chooses.

use std::{net::SocketAddr, sync::Arc};

use anyhow::{Result, ensure};
use mesh_core::{
    kit::Task,
    transport::{
        Inbox,
        nsq::{Address, Message, Name, Nsq},
    },
};
use serde_json::Value;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
};

use super::{client, subscribe};
use crate::standin::http;

/// A fake nsqd.
pub(super) struct FakeNsqd(pub(super) TcpListener);

/// nsqd's end of one connection.
pub(super) struct FakeConnection(BufReader<TcpStream>);

impl FakeNsqd {
    pub(super) async fn new() -> Result<Self> {
        Ok(Self(TcpListener::bind("127.0.0.1:0").await?))
    }

    pub(super) fn address(&self) -> Address {
        Address::new("127.0.0.1", self.0.local_addr().map_or(0, |local| local.port()))
    }

    pub(super) fn url(&self) -> String {
        format!("nsq://{}", self.address())
    }

    /// Takes the next connection, and answers its IDENTIFY with this frame.
    pub(super) async fn accept(&self, answer: &[u8]) -> Result<FakeConnection> {
        let mut line = FakeConnection(BufReader::new(self.0.accept().await?.0));
        line.expect("  V2IDENTIFY").await?;
        line.send(answer).await?;
        Ok(line)
    }

    /// Our client, connected with these URL options, and the connection that it publishes on.
    pub(super) async fn connect(&self, options: &str) -> Result<(Arc<dyn Nsq>, FakeConnection)> {
        let (url, ok) = (format!("{}?{options}", self.url()), frame(0, "OK"));
        tokio::try_join!(async { Ok(client(&url).await?) }, self.accept(&ok))
    }

    /// A subscription of `nsq` with a prefetch of 9, and its connection.
    pub(super) async fn consumer(&self, nsq: &dyn Nsq) -> Result<(Inbox<Message>, FakeConnection)> {
        tokio::try_join!(subscribe(nsq, "t", "c", 9), self.accept_consumer())
    }

    pub(super) async fn accept_consumer(&self) -> Result<FakeConnection> {
        let mut line = self.accept(&frame(0, "OK")).await?;
        line.expect("SUB t c").await?;
        line.send(&frame(0, "OK")).await?;
        line.expect("RDY 9").await?;
        Ok(line)
    }

    /// The outcome of a publish that is answered on `line` with these frames.
    pub(super) async fn publish(
        &self,
        nsq: &dyn Nsq,
        line: &mut FakeConnection,
        answer: &[u8],
    ) -> Result<mesh_core::Result<()>> {
        let (nsqd, topic) = (self.address(), Name::new("t")?);
        let answering = async {
            ensure!(line.expect("PUB t").await? == b"x", "another body");
            line.send(answer).await
        };
        let publishing = async { Ok(nsq.publish(&nsqd, &topic, "x".into()).await) };
        Ok(tokio::try_join!(publishing, answering)?.0)
    }
}

impl FakeConnection {
    /// Reads a command, which must be `wanted`, and gives its body if it has one. A TOUCH, which
    /// depends on how long the case takes, is passed over.
    pub(super) async fn expect(&mut self, wanted: &str) -> Result<Vec<u8>> {
        let mut command = String::new();
        while self.0.read_line(&mut command).await? > 0 && command.starts_with("TOUCH ") {
            command.clear();
        }
        ensure!(command == format!("{wanted}\n"), "got {command:?}, not {wanted:?}");
        let mut body = Vec::new();
        if wanted.contains("PUB ") || wanted.ends_with("IDENTIFY") {
            body.resize(self.0.read_u32().await? as usize, 0);
            self.0.read_exact(&mut body).await?;
        }
        Ok(body)
    }

    pub(super) async fn send(&mut self, bytes: &[u8]) -> Result<()> {
        Ok(self.0.write_all(bytes).await?)
    }
}

pub(super) fn frame(kind: u32, data: impl AsRef<[u8]>) -> Vec<u8> {
    let data = data.as_ref();
    [&(4 + data.len() as u32).to_be_bytes(), &kind.to_be_bytes(), data].concat()
}

/// Runs a fake nsqlookupd or auth server, until the task is dropped.
pub(super) async fn fake_http_server(
    route: impl Fn(&str) -> (u16, Value) + Send + Sync + 'static,
) -> Result<(Task, SocketAddr)> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    Ok((Task::spawn(http::serve(listener, route)), address))
}
