//! Serves an axum `Router` over AMQP and calls it, with no sidecar and no HTTP port.
//!
//! `cargo run -p postman --example router [amqp://localhost]`

use axum::{
    Extension, Router,
    extract::Path,
    routing::{get, post},
};
use postman::{Context, Instance, http::Request};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let broker = std::env::args().nth(1).unwrap_or_else(|| "mem://".into());

    let app = Router::new()
        .route("/items/{id}", get(item))
        .route("/audit", post(async |line: String| println!("audit: {line}")));
    let orders = Instance::builder(&broker, "orders").start().await?;
    orders.serve(app).await?;

    let web = Instance::builder(&broker, "web").start().await?;
    for path in ["/items/7", "/nowhere"] {
        let response = web.call("orders", Request::get(path).body("")?).await?;
        println!("GET {path}: {} {:?}", response.status(), response.body());
    }
    let one_way = Request::post("/audit").body("item 7 was read")?;
    web.send("orders", one_way).await?;

    web.shutdown().await;
    orders.shutdown().await;
    Ok(())
}

async fn item(Path(id): Path<u32>, Extension(context): Extension<Context>) -> String {
    format!("item {id}, for {}", context.caller())
}
