//! Messages that no member would send, published straight to the broker.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use dripline::wire;
use mesh_cli::Protocol;
use mesh_core::{
    Limits,
    transport::{
        amqp::{Amqp, Message},
        nsq::{Address, Name},
        pubsub::{PubSub, Subject},
    },
};
use serde_json::json;

use super::{Gate, limits::capped, scale::announce};
use crate::{
    faults::fixture::ProtocolFixture,
    lab::{Kind, Lab, until},
};

pub(super) async fn garbage(fixture: ProtocolFixture, port: u16) -> Result<()> {
    let (name, gate) = (&fixture.name, Gate::default());
    gate.open();
    let service = fixture.as_node("one").serve(gate.clone()).await?;
    let addresses: Vec<_> = match fixture.protocol {
        Protocol::Moleculer => ["REQ", "RES", "EVENT", "INFO", "DISCOVER", "PING", "PONG"]
            .map(|kind| format!("MOL-{name}.{kind}.one"))
            .into(),
        Protocol::Postman => vec![format!("postman.req.{name}"), format!("postman.request.{name}")],
        Protocol::Kaa => vec![format!("kaa.v1.service.{}", fixture.target())],
        Protocol::Dripline | Protocol::Ensq => vec![name.clone()],
    };
    let bodies = [&[0][..], b"{", &[0xFF; 300], &[b'['; 100_000]].map(Bytes::copy_from_slice);
    for address in &addresses {
        publish(&fixture, port, address, &bodies).await?;
    }
    let sent = (addresses.len() * bodies.len()) as u64;
    let counted = async || service.stats().bad_messages >= sent;
    until(&format!("{sent} bad messages are counted"), counted).await?;
    fixture.echoes(&*fixture.join().await?, "next").await?;
    // One that went back to its queue would have been counted again.
    assert_eq!((service.stats().bad_messages, gate.arrived()), (sent, 1));
    Ok(())
}

/// Begins more Moleculer uploads and nodes than a service has memory for.
pub(super) async fn unfinished_streams(lab: &Lab, fixture: ProtocolFixture) -> Result<()> {
    let (service, bus) = (capped(lab, &fixture.as_node("one")).await?, pubsub(&fixture).await?);
    let (subject, chunk) =
        (Subject::new(format!("MOL-{}.REQ.one", fixture.name))?, "x".repeat(50_000));
    let caller = fixture.join().await?;
    // First one stream whose start never comes, then many.
    for n in 0..800 {
        let id = n.max(20).to_string();
        let packet = json!({ "ver": "4", "sender": "stranger", "id": id, "action": fixture.target(),
            "stream": true, "seq": n + 2, "params": chunk });
        bus.publish(&subject, None, packet.to_string().into()).await?;
        if n % 8 == 7 {
            bus.flush().await?;
            fixture.echoes(&*caller, "meanwhile").await?;
        }
        if n == 23 {
            announce(&fixture, 12).await?;
        }
    }
    for limit in ["stream_buffer_bytes", "reassembly_bytes", "known_nodes"] {
        let log = service.log();
        ensure!(log.contains(limit), service.failure(&format!("never named {limit}")));
    }
    Ok(())
}

/// Begins more dripline messages than a service has memory for.
pub(super) async fn unfinished_chunks(lab: &Lab, fixture: ProtocolFixture) -> Result<()> {
    let (service, amqp) =
        (capped(lab, &fixture.with("message_wait=60s")).await?, amqp(&fixture).await?);
    let kind = wire::Kind::Request { operation: wire::Operation::Cmd, lockout_key: None };
    let (sender, body) = (wire::SenderInfo::local("stranger"), Bytes::from(vec![b'1'; 100_000]));
    for _ in 0..800 {
        let message = wire::Message::new(kind.clone(), &fixture.name, sender.clone(), body.clone());
        let first = message.encode("requests", 50_000).next();
        amqp.publish(first.context("no chunk")?).await?;
    }
    amqp.flush().await?;
    fixture.echoes(&*fixture.join().await?, "next").await?;
    let named = async || service.log().contains("reassembly_bytes");
    let named = until("the limit is named", named).await;
    named.map_err(|_| service.failure("never named reassembly_bytes"))
}

async fn publish(
    fixture: &ProtocolFixture,
    port: u16,
    address: &str,
    bodies: &[Bytes],
) -> Result<()> {
    let bodies = bodies.iter().cloned();
    match fixture.kind {
        Kind::Amqp => {
            let amqp = amqp(fixture).await?;
            let exchange = match fixture.protocol {
                Protocol::Dripline => "requests",
                _ => "",
            };
            for body in bodies {
                amqp.publish(Message::new(exchange, address, body)).await?;
            }
            amqp.flush().await?;
        }
        Kind::Nsq => {
            let nsq = mesh_brokers::nsq((&fixture.broker).into(), &Limits::default()).await?;
            let (nsqd, topic) = (Address::new("127.0.0.1", port), Name::new(address)?);
            for body in bodies {
                nsq.publish(&nsqd, &topic, body).await?;
            }
        }
        _ => {
            let (bus, subject) = (pubsub(fixture).await?, Subject::new(address)?);
            for body in bodies {
                bus.publish(&subject, None, body).await?;
            }
            bus.flush().await?;
        }
    }
    Ok(())
}

async fn amqp(fixture: &ProtocolFixture) -> Result<Arc<dyn Amqp>> {
    Ok(mesh_brokers::amqp((&fixture.broker).into(), &Limits::default()).await?)
}

async fn pubsub(fixture: &ProtocolFixture) -> Result<Arc<dyn PubSub>> {
    Ok(mesh_brokers::pubsub((&fixture.broker).into(), &Limits::default()).await?)
}
