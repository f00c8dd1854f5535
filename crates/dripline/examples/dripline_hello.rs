//! A service and a call.
//!
//! ```text
//! cargo run -p dripline --example dripline_hello [amqp://localhost:5672]
//! ```

use dripline::{Client, Endpoint, Result, Service};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let broker = std::env::args().nth(1).unwrap_or_else(|| "mem://".into());
    let greeter = Endpoint::new("greeter")
        .cmd("greet", |_, name: String| async move { Ok(format!("Hello, {name}!")) });
    let service = Service::builder(&broker, greeter).start().await?;

    let client = Client::builder(&broker).start().await?;
    println!("{}", client.cmd::<String>("greeter.greet", "world").await?);
    client.shutdown().await;
    service.shutdown().await;
    Ok(())
}
