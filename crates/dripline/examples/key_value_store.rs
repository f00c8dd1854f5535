//! A key-value store, described by a service file as dripline-python reads it.
//!
//! ```text
//! cargo run -p dripline --example key_value_store [amqp://localhost:5672 [FILE]]
//! ```
//!
//! On a real broker it serves until Ctrl-C: try `dl-agent set gain 2.5`.

use dripline::{Client, Config, Reading, Result};

#[tokio::main]
async fn main() -> Result<()> {
    let mut args = std::env::args().skip(1);
    let broker = args.next().unwrap_or_else(|| "mem://".into());
    let own_file = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/store.yaml");
    let file = args.next().unwrap_or_else(|| own_file.into());

    let loader = Config::loader().file(&file);
    let config = loader.set("dripline_mesh.broker", broker.as_str()).load()?;
    let service = config.service(config.name()?)?.start().await?;
    if broker.starts_with("mem:") {
        operate(config.client().start().await?).await?;
    } else {
        println!("ready");
        tokio::signal::ctrl_c().await?;
    }
    service.shutdown().await;
    Ok(())
}

async fn operate(client: Client) -> Result<()> {
    let gain: Reading<f64> = client.set("gain", 2.5).await?.parse()?;
    println!("gain is now {}", gain.value_raw);

    let holder = client.with_key(client.lock("valve").await?);
    if let Err(error) = client.set("valve", "open").await {
        println!("without the key: {error}");
    }
    holder.set("valve", "open").await?;
    holder.unlock("valve").await?;

    let valve: Reading<String, u8> = client.get("valve").await?;
    println!("valve is {}, calibrated {:?}", valve.value_raw, valve.value_cal);
    Ok(())
}
