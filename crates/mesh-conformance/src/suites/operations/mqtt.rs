//! Mosquitto: size limits, access lists, and the two versions of MQTT.

use anyhow::{Context, Result, ensure};
use mesh_cli::Protocol;
use mesh_core::{
    ErrorKind::{Denied, TooLarge},
    kit::Task,
    transport::{LinkState, pubsub::Subject},
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

use super::{cases, failure, next, pubsub, send, too_large_alone, until_carried};
use crate::{
    faults::fixture::ProtocolFixture,
    lab::{Kind, Lab, Setup},
    report::Report,
};

pub(super) async fn run(lab: &Lab, report: &Report) {
    cases! { report.group("operations", Kind::Mqtt.label(), "-");
        "a message over max_packet_size is TooLarge, and harms no other" => packet_size(lab),
        "a message that the broker refuses fails with its reason" => refused(lab),
        "a broker without MQTT 5 is spoken to in 3.1.1" => older(lab),
    }
}

async fn packet_size(lab: &Lab) -> Result<()> {
    let server = lab.private(Setup::new(Kind::Mqtt).config("max_packet_size 2000000")).await?;
    let fixture = ProtocolFixture::new(lab, Protocol::Moleculer, Kind::Mqtt, server.url())
        .with_long_timeouts();
    too_large_alone(&fixture, 3_000_000).await?;
    let (bus, longest) = (pubsub(&format!("{}?qos=1", server.url())).await?, "s".repeat(1024));
    let mut inbox = bus.subscribe(&longest, None).await?;
    bus.publish(&Subject::new(longest)?, None, vec![0; bus.max_payload()].into()).await?;
    ensure!(next(&mut inbox).await?.payload.len() > 1_990_000);
    Ok(())
}

async fn refused(lab: &Lab) -> Result<()> {
    let rules =
        lab.file("acl", "topic readwrite open\ntopic readwrite large\ntopic read shut\n")?;
    let config = format!("acl_file {}\nmessage_size_limit 1000", rules.display());
    let server = lab.private(Setup::new(Kind::Mqtt).config(config)).await?;
    for qos in 0..=2 {
        let bus = pubsub(&format!("{}?qos={qos}", server.url())).await?;
        for _ in 0..25 {
            failure(send(&*bus, "shut", "x").await, Denied, "not authorized")?;
        }
        let large = bus.publish(&Subject::new("large")?, None, vec![0; 2000].into()).await;
        failure(large, TooLarge, "packet too large")?;
        until_carried(&*bus, "open", &mut bus.subscribe("open", None).await?).await?;
        assert_eq!(*bus.link().borrow(), LinkState::Up(0));
    }
    Ok(())
}

/// A proxy before Mosquitto turns MQTT 5 away, first as the standard says and then by hanging up.
async fn older(lab: &Lab) -> Result<()> {
    let upstream = lab.shared(Kind::Mqtt).await?.port();
    for refusal in [&b"\x20\x02\x00\x01"[..], b""] {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let url = format!("mqtt://{}", listener.local_addr()?);
        let proxy = async move {
            loop {
                let (mut client, mut hello) = (listener.accept().await?.0, [0; 1024]);
                let length = client.read(&mut hello).await?;
                if hello[2..].starts_with(b"\0\x04MQTT\x05") {
                    client.write_all(refusal).await?;
                    continue;
                }
                let mut server = TcpStream::connect(("127.0.0.1", upstream)).await?;
                server.write_all(&hello[..length]).await?;
                return tokio::io::copy_bidirectional(&mut client, &mut server).await;
            }
        };
        let _proxy = Task::spawn(async { drop(proxy.await) });
        let (bus, topic) = (pubsub(&url).await?, lab.unique("older"));
        assert_eq!(bus.server_info().context("no server")?.product, "MQTT 3.1.1");
        until_carried(&*bus, &topic, &mut bus.subscribe(&topic, None).await?).await?;
    }
    Ok(())
}
