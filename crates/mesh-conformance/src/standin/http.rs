//! Just enough HTTP for JSON answers to GET.

use std::{net::SocketAddr, sync::Arc};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
};

/// Answers each request with the status and body that `route` gives for its path and query.
pub(crate) async fn serve(
    listener: TcpListener,
    route: impl Fn(&str) -> (u16, Value) + Send + Sync + 'static,
) {
    let route = Arc::new(route);
    while let Ok((socket, _)) = listener.accept().await {
        let route = route.clone();
        tokio::spawn(async move {
            let mut socket = BufReader::new(socket);
            let mut head = String::new();
            while socket.read_line(&mut head).await? > "\r\n".len() {}
            let (status, body) = route(head.split(' ').nth(1).unwrap_or_default());
            let body = body.to_string();
            let length = body.len();
            let response = format!(
                "HTTP/1.1 {status} -\r\nConnection: close\r\nContent-Length: {length}\r\n\r\n{body}"
            );
            socket.write_all(response.as_bytes()).await
        });
    }
}

pub(crate) fn not_found() -> (u16, Value) {
    (404, json!({"message": "NOT_FOUND"}))
}

/// The status and body that `server` answers with.
pub(crate) async fn get(server: SocketAddr, path: &str) -> Result<(u16, Value)> {
    let mut socket = TcpStream::connect(server).await?;
    let request = format!("GET {path} HTTP/1.0\r\n\r\n");
    socket.write_all(request.as_bytes()).await?;
    let mut response = String::new();
    socket.read_to_string(&mut response).await?;
    let (head, body) = response.split_once("\r\n\r\n").context("no HTTP body")?;
    ensure!(head.starts_with("HTTP/1."), "no HTTP response: {head}");
    let status = head.split(' ').nth(1).context("no HTTP status")?;
    Ok((status.parse()?, serde_json::from_str(body)?))
}

/// The value of `name` in the query of `path`, unescaped.
pub(crate) fn parameter(path: &str, name: &str) -> Option<String> {
    let query = path.split('#').next()?.split_once('?')?.1;
    let mut pairs = query.split('&').filter_map(|pair| pair.split_once('='));
    let value = pairs.find(|(key, _)| *key == name)?.1;
    let value = percent_encoding::percent_decode_str(value);
    Some(value.decode_utf8_lossy().into_owned())
}
