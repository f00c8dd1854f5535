//! HTTP: the two ends of an echo, for postman's sidecars to stand between, and a shop's customer.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bytes::Bytes;
use http::{Request, Response, header};
use http_body_util::{BodyExt, Full};
use hyper::{body::Incoming, client, server, service::service_fn};
use hyper_util::rt::TokioIo;
use mesh_bench::{
    load::{Caller, call_in_tasks},
    samples,
};
use tokio::net::{TcpListener, TcpStream};

/// One connection, on which the same request is made again and again.
struct Connection {
    sender: client::conn::http1::SendRequest<Full<Bytes>>,
    request: Request<Full<Bytes>>,
    /// What the body of each answer must end in.
    expected: Bytes,
}

pub(crate) async fn serve(port: u16, delay: Duration) -> Result<()> {
    let listener = TcpListener::bind(("127.0.0.1", port)).await?;
    println!("ready");
    let echo = service_fn(move |request: Request<Incoming>| async move {
        let body = request.into_body().collect().await?.to_bytes();
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        let response = Response::builder().header(header::CONTENT_TYPE, "application/json");
        anyhow::Ok(response.body(Full::new(body))?)
    });
    loop {
        let (socket, _) = listener.accept().await?;
        socket.set_nodelay(true)?;
        let builder = server::conn::http1::Builder::new();
        tokio::spawn(builder.serve_connection(TokioIo::new(socket), echo));
    }
}

pub(crate) async fn call(port: u16, path: &str, size: usize) -> Result<()> {
    let body = samples::json(size);
    call_in_tasks(async || Connection::open(port, path, body.clone(), body.clone()).await).await
}

/// Posts products whose name and tags the action's schema has to trim and to put in lower case.
pub(crate) async fn add_products(port: u16) -> Result<()> {
    let product = r#"{"name":" Teapot ","price":19.5,"tags":["Kitchen","Sale"]}"#;
    let expected = r#""name":"Teapot","price":19.5,"tags":["kitchen","sale"]}"#;
    let open = async || Connection::open(port, "/api/items", product.into(), expected.into()).await;
    // The gateway makes its routes some time after the service has started.
    let give_up = Instant::now() + Duration::from_secs(50);
    while let Err(error) = async { open().await?.call().await }.await {
        ensure!(Instant::now() < give_up, error);
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    call_in_tasks(open).await
}

impl Connection {
    async fn open(port: u16, path: &str, body: Bytes, expected: Bytes) -> Result<Self> {
        let request = Request::post(path)
            .header(header::HOST, "localhost")
            .header(header::CONTENT_TYPE, "application/json")
            .header("x-user", "ada")
            .body(Full::new(body))?;
        let socket = TcpStream::connect(("127.0.0.1", port)).await?;
        socket.set_nodelay(true)?;
        let (sender, connection) = client::conn::http1::handshake(TokioIo::new(socket)).await?;
        tokio::spawn(connection);
        Ok(Self { sender, request, expected })
    }
}

impl Caller for Connection {
    async fn call(&mut self) -> Result<()> {
        self.sender.ready().await?;
        let (head, body) = self.sender.send_request(self.request.clone()).await?.into_parts();
        let body = body.collect().await?.to_bytes();
        ensure!(body.ends_with(&self.expected), "{} and the wrong body: {body:?}", head.status);
        Ok(())
    }
}
