//! The two ends of an HTTP echo, for postman's sidecars to stand between.

use std::time::Duration;

use anyhow::{Result, ensure};
use http::{Request, Response, header};
use http_body_util::{BodyExt, Full};
use hyper::{body::Incoming, client, server, service::service_fn};
use hyper_util::rt::TokioIo;
use mesh_bench::samples;
use tokio::net::{TcpListener, TcpStream};

use crate::load::{in_tasks, take_jobs};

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
    let request = Request::post(path)
        .header(header::HOST, "localhost")
        .header(header::CONTENT_TYPE, "application/json")
        .body(Full::new(body.clone()))?;
    let connect = async || {
        let socket = TcpStream::connect(("127.0.0.1", port)).await?;
        socket.set_nodelay(true)?;
        let (mut sender, connection) = client::conn::http1::handshake(TokioIo::new(socket)).await?;
        tokio::task::spawn_local(connection);
        let (request, sent) = (request.clone(), body.clone());
        Ok(async move || {
            sender.ready().await?;
            let (head, body) = sender.send_request(request.clone()).await?.into_parts();
            let body = body.collect().await?.to_bytes();
            ensure!(body == sent, "{} and no echo: {body:?}", head.status);
            Ok(())
        })
    };
    take_jobs(async |job, tally| in_tasks(job, tally, &connect).await).await
}
