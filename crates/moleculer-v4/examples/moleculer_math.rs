//! A service, a caller, and the errors that a caller can get.
//!
//! `cargo run -p moleculer-v4 --example moleculer_math [nats://localhost:4222]`

use moleculer_v4::{MoleculerError, Node, Result, Service};
use serde::{Deserialize, Serialize};
use serde_json::json;

#[derive(Serialize, Deserialize)]
struct Pair {
    a: f64,
    b: f64,
}

#[tokio::main]
async fn main() -> Result<()> {
    let url = std::env::args().nth(1).unwrap_or("mem://".into());
    let math = Service::new("math")
        .action("add", |_ctx, p: Pair| async move { Ok(p.a + p.b) })
        .action("divide", |_ctx, p: Pair| async move {
            if p.b == 0.0 {
                Err(MoleculerError::client("cannot divide by zero").with_type("DIVIDE_BY_ZERO"))?;
            }
            Ok(p.a / p.b)
        });
    let server = Node::builder(&url).service(math).start().await?;
    let client = Node::builder(&url).start().await?;

    let sum: f64 = client.call("math.add", &Pair { a: 5.0, b: 3.0 }).await?;
    println!("5 + 3 = {sum}");

    for (action, params) in [
        ("math.divide", json!({"a": 1, "b": 0})),
        ("math.add", json!({"a": 1, "b": "two"})),
        ("math.ad", json!({})),
    ] {
        if let Err(error) = client.call::<f64>(action, params).await {
            let class = error.detail::<MoleculerError>().map(MoleculerError::name);
            println!("{}: {error}", class.unwrap_or("Error"));
        }
    }
    tokio::join!(client.shutdown(), server.shutdown());
    Ok(())
}
