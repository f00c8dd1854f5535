//! An endpoint and a call to it.
//!
//! `cargo run -p ensq-rpc --example ensq_hello [nsq://localhost:4150]`

use ensq_rpc::{Caller, Endpoint};

#[tokio::main]
async fn main() -> ensq_rpc::Result<()> {
    let broker = std::env::args().nth(1).unwrap_or("mem://".into());
    let endpoint = Endpoint::builder(&broker)
        .serve("greet", |_context, name: String| async move { Ok(format!("Hello, {name}!")) })
        .start()
        .await?;

    let caller = Caller::builder(&broker).start().await?;
    let greeting: String = caller.call("greet", "world").await?;
    println!("{greeting}");

    endpoint.shutdown().await;
    Ok(())
}
