//! Simulates many Moleculer nodes on one NATS connection. Real ones would all learn of each other,
//! and a thousand of those would measure the machine's memory.

use std::time::Duration;

use anyhow::{Context, Result};
use async_nats::{Client, Message};
use futures_util::StreamExt;
use mesh_bench::samples::{ACTION, CALLER};
use mesh_core::Limits;
use moleculer_v4::wire::{
    Body, Codec, Heartbeat, Info, Kind, Packet, Response, Serializer, Version,
};
use serde_json::json;

struct SimulatedNodes {
    client: Client,
    codec: Codec,
    names: Vec<String>,
}

pub(crate) async fn run(url: &str, nodes: usize) -> Result<()> {
    let simulated = SimulatedNodes {
        client: async_nats::connect(url).await?,
        codec: Codec::new(Serializer::Json, &Limits::default()),
        names: (0..nodes).map(|n| format!("crowd-{n:04}")).collect(),
    };
    let mut newcomers = simulated.client.subscribe("MOL.DISCOVER").await?;
    let mut requests = simulated.client.subscribe("MOL.REQ.*").await?;
    simulated.client.flush().await?;
    println!("ready");
    let mut beats = tokio::time::interval(Duration::from_secs(10));
    loop {
        tokio::select! {
            request = requests.next() => simulated.echo(request.context("disconnected")?).await?,
            Some(_) = newcomers.next() => simulated.introduce().await?,
            _ = beats.tick() => simulated.beat().await?,
        }
    }
}

impl SimulatedNodes {
    async fn introduce(&self) -> Result<()> {
        for name in &self.names {
            let mut info = Info::default();
            (info.seq, info.instance_id) = (1, name.as_str().into());
            info.services = self.codec.payload(&json!([
                { "name": "bench", "actions": { ACTION: { "name": ACTION } } },
                { "name": name, "actions": { format!("{name}.own"): {} } },
            ]))?;
            let subject = format!("MOL.INFO.{CALLER}");
            self.send(subject, name, Body::Info(info)).await?;
        }
        Ok(())
    }

    async fn beat(&self) -> Result<()> {
        for name in &self.names {
            let beat = Body::Heartbeat(Heartbeat::default());
            self.send("MOL.HEARTBEAT".into(), name, beat).await?;
        }
        Ok(())
    }

    async fn echo(&self, message: Message) -> Result<()> {
        let packet = self.codec.decode(Kind::Request, &message.payload)?;
        let Body::Request(request) = packet.body else {
            return Ok(());
        };
        let mut response = Response::default();
        (response.id, response.success, response.data) = (request.id, true, request.params);
        let name = message.subject.trim_start_matches("MOL.REQ.");
        let subject = format!("MOL.RES.{}", packet.sender);
        self.send(subject, name, Body::Response(response)).await
    }

    async fn send(&self, subject: String, name: &str, body: Body) -> Result<()> {
        let packet = self.codec.encode(&Packet::new(Version::V4, name, body))?;
        Ok(self.client.publish(subject, packet).await?)
    }
}
