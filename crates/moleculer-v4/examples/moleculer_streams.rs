//! An upload of bytes and a download of objects.
//!
//! `cargo run -p moleculer-v4 --example moleculer_streams [nats://localhost:4222]`

use futures_util::{StreamExt, TryStreamExt, stream};
use moleculer_v4::{ByteStream, Context, Node, ObjectStream, Result, Service};
use serde::Deserialize;
use tokio::io::{self, AsyncReadExt};

#[derive(Deserialize)]
struct File {
    name: String,
}

async fn save(ctx: Context, mut upload: ByteStream) -> Result<String> {
    let file: File = ctx.meta().parse()?;
    let bytes = io::copy(&mut upload, &mut io::sink()).await?;
    Ok(format!("{} has {bytes} bytes", file.name))
}

async fn squares(_: Context, count: u64) -> Result<ObjectStream<u64>> {
    let squares = stream::iter(1..=count).map(|n| Ok(n.saturating_mul(n)));
    Ok(ObjectStream::new(squares))
}

#[tokio::main]
async fn main() -> Result<()> {
    let url = std::env::args().nth(1).unwrap_or("mem://".into());
    let data = Service::new("data").action("save", save).action("squares", squares);
    let server = Node::builder(&url).service(data).start().await?;
    let client = Node::builder(&url).start().await?;

    let upload = ByteStream::from_reader(io::repeat(0xFF).take(1_000_000));
    let saved: String = client.call("data.save", upload).meta("name", "a.bin").await?;
    println!("{saved}");

    let mut download: ObjectStream<u64> = client.call("data.squares", 5).await?;
    while let Some(square) = download.try_next().await? {
        println!("{square}");
    }
    tokio::join!(client.shutdown(), server.shutdown());
    Ok(())
}
