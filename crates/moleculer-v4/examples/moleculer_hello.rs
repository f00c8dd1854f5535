//! A service and a call. The argument is a broker's URL, such as `nats://localhost`.

use moleculer_v4::{Node, Service};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
struct Add {
    a: f64,
    b: f64,
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let broker = std::env::args().nth(1).unwrap_or("mem://hello".into());
    let math = Service::new("math").action("add", |_ctx, p: Add| async move { Ok(p.a + p.b) });
    let service = Node::builder(&broker).service(math).start().await?;

    let caller = Node::builder(&broker).start().await?;
    let sum: f64 = caller.call("math.add", &Add { a: 5.0, b: 3.0 }).await?;
    println!("5 + 3 = {sum}");
    tokio::join!(caller.shutdown(), service.shutdown());
    Ok(())
}
