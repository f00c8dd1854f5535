//! A service and a call: `cargo run -p kaa-ism --example kaa_hello [nats://localhost:4222]`

use kaa_ism::{
    Replica,
    catalogue::cdtp::{ConfigRequest, ConfigResponse},
};

#[tokio::main(flavor = "current_thread")]
async fn main() -> kaa_ism::Result<()> {
    let url = std::env::args().nth(1).unwrap_or_else(|| "mem://".into());

    let provider = Replica::builder(&url, "hello-provider").start().await?;
    let answer = |_, _: ConfigRequest| async { Ok(ConfigResponse::default().content("{}")) };
    provider.serve(answer).await?;

    let consumer = Replica::builder(&url, "hello-consumer").start().await?;
    let request = ConfigRequest::default().endpoint_id("pump-4");
    let response = consumer.call("hello-provider", &request).await?;
    println!("{response:#?}");

    provider.shutdown().await;
    Ok(())
}
