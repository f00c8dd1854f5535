//! An emit reaches one instance of each group, and a broadcast reaches all.
//!
//! `cargo run -p moleculer-v4 --example moleculer_events [nats://localhost:4222]`

use futures_util::future::{join_all, try_join_all};
use moleculer_v4::{Context, Node, Result, Service};

async fn print(ctx: Context, user: String) -> Result<()> {
    println!("{} got {} for {user}", ctx.node().id(), ctx.name());
    Ok(())
}

#[tokio::main]
async fn main() -> Result<()> {
    let url = std::env::args().nth(1).unwrap_or("mem://".into());
    let listeners = [("mail", 1), ("mail", 2), ("audit", 1)].map(|(name, n)| {
        let service = Service::new(name).event("user.*", print);
        let id = format!("{name}-{n}-of-{}", std::process::id());
        Node::builder(&url).id(id).service(service).start()
    });
    let listeners = try_join_all(listeners).await?;

    let node = Node::builder(&url).start().await?;
    node.emit("user.created", "ada").await?;
    node.emit("user.created", "grace").await?;
    node.broadcast("user.banned", "mallory").await?;

    node.shutdown().await;
    join_all(listeners.iter().map(Node::shutdown)).await;
    Ok(())
}
