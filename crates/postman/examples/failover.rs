//! An unhealthy instance hands its requests to a healthy one, until there is none.
//!
//! `cargo run -p postman --example failover [amqp://localhost]`

use postman::{
    Instance,
    http::{Request, Response},
    service_fn, unhealthy,
};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let broker = std::env::args().nth(1).unwrap_or_else(|| "mem://".into());

    let sick = Instance::builder(&broker, "stock").start().await?;
    sick.serve(service_fn(async |_| Err(unhealthy("the database is down")))).await?;
    let well = Instance::builder(&broker, "stock").start().await?;
    well.serve(service_fn(async |_| Ok(Response::new("12 left".into())))).await?;

    let web = Instance::builder(&broker, "web").start().await?;
    for round in 1..=4 {
        if round == 3 {
            well.shutdown().await;
        }
        match web.call("stock", Request::get("/tea").body("")?).await {
            Ok(response) => println!("call {round}: {:?}", response.body()),
            Err(error) => println!("call {round}: {error}"),
        }
    }

    web.shutdown().await;
    sick.shutdown().await;
    Ok(())
}
