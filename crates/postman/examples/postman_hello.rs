//! A service and a call. The argument is a broker's URL, such as `amqp://localhost`.

use postman::{
    Bytes, Instance,
    http::{Request, Response},
    service_fn,
};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let broker = std::env::args().nth(1).unwrap_or("mem://hello".into());
    let shout = async |request: Request<Bytes>| {
        Ok(Response::new(request.body().to_ascii_uppercase().into()))
    };
    let service = Instance::builder(&broker, "shout").start().await?;
    service.serve(service_fn(shout)).await?;

    let caller = Instance::builder(&broker, "web").start().await?;
    let response = caller.call("shout", Request::post("/").body("hello")?).await?;
    println!("{} {}", response.status(), String::from_utf8_lossy(response.body()));
    service.shutdown().await;
    Ok(())
}
