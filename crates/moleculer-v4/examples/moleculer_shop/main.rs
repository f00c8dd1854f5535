//! A service that takes the place of a Node.js one in a shop with a gateway, a cache and tracing.
//! `docs/moleculer-porting.md` tells how to run the rest of the shop.
//!
//! `TRANSPORTER=nats://localhost:4222 cargo run -p moleculer-v4 --example moleculer_shop`

mod products;

use std::time::Duration;

use moleculer_v4::{Cacher, Node, Result, Tracing};

#[tokio::main]
async fn main() -> Result<()> {
    // These stand for `moleculer.config.js`, and the environment overrides them in the same way.
    let node = Node::from_env()?
        .cacher(Cacher::memory())
        .metrics(true)
        .tracing(Tracing::new().export_event().events(true).interval(Duration::from_secs(1)))
        .service(products::service())
        .start()
        .await?;
    println!("{} is serving", node.id());
    node.run_until_signal().await;
    Ok(())
}
