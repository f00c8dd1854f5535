//! HTTP as it is on the wire. A library would tidy away the differences that the cases look for.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use mesh_core::kit::Task;
use parking_lot::Mutex;
use serde_json::Value;
use tokio::{
    io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
    sync::watch,
    task::JoinSet,
};

use crate::lab::until;

/// A request or a response. Its head is read as Latin-1, which keeps every byte.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Http {
    pub(super) start: String,
    /// `Name: value`, sorted.
    pub(super) headers: Vec<String>,
    pub(super) body: Vec<u8>,
}

impl Http {
    /// Reads one message. A body may be cut short, as the answer to HEAD is.
    pub(super) async fn read(mut from: impl AsyncBufRead + Unpin) -> Result<Self> {
        let mut message = Self { start: line(&mut from).await?, ..Self::default() };
        while let Some((name, value)) = line(&mut from).await?.split_once(':') {
            message.headers.push(format!("{name}: {}", value.trim()));
        }
        message.headers.sort();
        if let Some(length) = message.header("Content-Length") {
            from.take(length.parse()?).read_to_end(&mut message.body).await?;
        } else if message.header("Transfer-Encoding").is_some() {
            loop {
                let length = u64::from_str_radix(&line(&mut from).await?, 16)?;
                (&mut from).take(length).read_to_end(&mut message.body).await?;
                line(&mut from).await?;
                if length == 0 {
                    break;
                }
            }
        }
        Ok(message)
    }

    /// A word of the first line: a request's method or target, or a response's status.
    pub(super) fn word(&self, index: usize) -> &str {
        self.start.split(' ').nth(index).unwrap_or_default()
    }

    pub(super) fn status(&self) -> u16 {
        self.word(1).parse().unwrap_or_default()
    }

    pub(super) fn header(&self, name: &str) -> Option<&str> {
        let mut all = self.headers.iter().filter_map(|entry| entry.split_once(": "));
        all.find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    /// The headers but those of `names`.
    pub(super) fn without(&self, names: &[&str]) -> Vec<String> {
        let is_named =
            |entry: &str| names.iter().any(|name| entry.starts_with(&format!("{name}:")));
        self.headers.iter().filter(|entry| !is_named(entry)).cloned().collect()
    }

    pub(super) fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    pub(super) fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }
}

pub(super) fn latin1(bytes: &[u8]) -> String {
    bytes.iter().copied().map(char::from).collect()
}

/// A message with this first line and these headers, to which the length is added.
pub(super) fn compose(start: &str, headers: &[&str], body: &[u8]) -> Vec<u8> {
    let headers: String = headers.iter().map(|entry| format!("{entry}\r\n")).collect();
    let head = format!("{start}\r\n{headers}Content-Length: {}\r\n\r\n", body.len());
    [head.as_bytes(), body].concat()
}

/// Sends `request` on a connection of its own, and reads the response.
pub(super) async fn exchange(port: u16, request: &[u8]) -> Result<Http> {
    let mut stream = TcpStream::connect(("127.0.0.1", port)).await?;
    stream.write_all(request).await?;
    Http::read(BufReader::new(stream)).await
}

/// `line` is a method and a target.
pub(super) async fn send(port: u16, line: &str, headers: &[&str], body: &[u8]) -> Result<Http> {
    let headers = [&["Host: localhost", "Connection: close"], headers].concat();
    exchange(port, &compose(&format!("{line} HTTP/1.1"), &headers, body)).await
}

pub(super) async fn get(port: u16, target: &str) -> Result<Http> {
    send(port, &format!("GET {target}"), &[], b"").await
}

/// A server that notes each request. One for `/held` is answered only after [`Self::release`].
pub(super) struct Backend {
    pub(super) port: u16,
    state: Arc<State>,
    _accepting: Task,
}

#[derive(Default)]
struct State {
    requests: Mutex<Vec<Http>>,
    connections: Mutex<usize>,
    response: Mutex<Option<Vec<u8>>>,
    next_response: Mutex<Option<Vec<u8>>>,
    released: watch::Sender<bool>,
}

impl Backend {
    /// Until told otherwise, it answers 200 with the request's body.
    pub(super) async fn start() -> Result<Self> {
        Self::start_on(0).await
    }

    pub(super) async fn start_on(port: u16) -> Result<Self> {
        let listener = TcpListener::bind(("127.0.0.1", port)).await?;
        let (port, state) = (listener.local_addr()?.port(), Arc::<State>::default());
        let shared = state.clone();
        let _accepting = Task::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                *shared.connections.lock() += 1;
                connections.spawn(serve_connection(stream, shared.clone()));
            }
        });
        Ok(Self { port, state, _accepting })
    }

    /// An empty `response` closes the connection instead.
    pub(super) fn answer_with(&self, response: impl Into<Vec<u8>>) {
        *self.state.response.lock() = Some(response.into());
    }

    /// Answers only the next request with `response`.
    pub(super) fn answer_once_with(&self, response: Vec<u8>) {
        *self.state.next_response.lock() = Some(response);
    }

    pub(super) fn release(&self) {
        self.state.released.send_replace(true);
    }

    pub(super) fn requests(&self) -> Vec<Http> {
        self.state.requests.lock().clone()
    }

    /// Waits for the request of this number, counted from 1.
    pub(super) async fn request(&self, number: usize) -> Result<Http> {
        let arrived = async || self.state.requests.lock().len() >= number;
        until("the backend has the request", arrived).await?;
        Ok(self.state.requests.lock()[number - 1].clone())
    }

    pub(super) fn connections(&self) -> usize {
        *self.state.connections.lock()
    }
}

async fn serve_connection(stream: TcpStream, state: Arc<State>) -> Result<()> {
    let mut stream = BufReader::new(stream);
    loop {
        let request = Http::read(&mut stream).await?;
        state.requests.lock().push(request.clone());
        if request.word(1) == "/held" {
            state.released.subscribe().wait_for(|&released| released).await?;
        }
        let response = state.next_response.lock().take().or(state.response.lock().clone());
        let response = response.unwrap_or_else(|| compose("HTTP/1.1 200 OK", &[], &request.body));
        ensure!(!response.is_empty(), "told to hang up");
        stream.write_all(&response).await?;
    }
}

async fn line(from: &mut (impl AsyncBufRead + Unpin)) -> Result<String> {
    let mut line = Vec::new();
    from.read_until(b'\n', &mut line).await?;
    let line = line.strip_suffix(b"\r\n").context("the HTTP message ends early")?;
    Ok(latin1(line))
}
