//! The URLs that programs in other languages are given, and certificates that people make.

use std::process::Command;

use anyhow::{Context, Result, ensure};
use mesh_cli::Protocol;
use mesh_core::{ErrorKind, Limits};

use super::{cases, failure, pubsub, with_login};
use crate::{
    faults::fixture::{ProtocolFixture, echo},
    lab::{Kind, Lab, Setup, find, free_port},
    report::Report,
};

pub(super) async fn run(lab: &Lab, report: &Report) {
    cases! { report.group("operations", "-", "URLs");
        "a path that would be ignored is refused, suggesting namespace" => paths(),
        "NATS URLs in a list share the login, as in Node.js" => nats_list(lab),
        "AMQP URLs are separated by semicolons, and take AMQP's own options" => amqp_list(lab),
        "a self-signed certificate works as ca, or the error says what is wrong with it" => self_signed(lab),
    }
}

async fn paths() -> Result<()> {
    let port = free_port()?;
    for scheme in ["nats", "mqtt", "redis"] {
        let outcome = pubsub(&format!("{scheme}://127.0.0.1:{port}/dev")).await;
        failure(outcome, ErrorKind::Invalid, "namespace=")?;
    }
    let nsq = format!("nsq://127.0.0.1:{port}/dev");
    failure(mesh_brokers::nsq(nsq.into(), &Limits::default()).await, ErrorKind::Invalid, "path")?;
    Ok(())
}

async fn nats_list(lab: &Lab) -> Result<()> {
    let config = "authorization { user: u, password: p, timeout: 30 }";
    let server = lab.private(Setup::new(Kind::Nats).config(config)).await?;
    let bus = pubsub(&format!("nats://u:p@127.0.0.1:{},{}", free_port()?, server.url())).await?;
    let info = bus.server_info().context("no server")?;
    ensure!(info.product == "nats-server" && info.address.ends_with(&server.port().to_string()));
    Ok(())
}

async fn amqp_list(lab: &Lab) -> Result<()> {
    let up = with_login(&lab.shared(Kind::Amqp).await?.url(), "guest:guest");
    let options = "heartbeat=60&frameMax=8192&channel_max=0&connection_timeout=30000&locale=en_US\
                   &auth_mechanism=amqplain";
    let list = format!("amqp://guest:guest@127.0.0.1:{}/?{options};{up}/", free_port()?);
    for protocol in super::ON_AMQP {
        let mut fixture =
            ProtocolFixture::new(lab, protocol, Kind::Amqp, format!("{list}?heartbeat=60"));
        if protocol == Protocol::Moleculer {
            // The options of a fixture follow a `?` of their own.
            fixture = fixture.via(list.clone()).with("heartbeat=60").with("discovery=60s");
        }
        let (_service, caller) = (fixture.serve(echo).await?, fixture.join().await?);
        fixture.echoes(&*caller, "listed").await?;
    }
    Ok(())
}

async fn self_signed(lab: &Lab) -> Result<()> {
    let openssl = find("openssl").context("openssl is missing")?;
    for constraint in ["CA:TRUE", "CA:FALSE"] {
        let folder = lab.folder("self-signed")?;
        let args = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN=x \
             -keyout key -out pem -addext subjectAltName=DNS:broker.test \
             -addext basicConstraints={constraint}"
        );
        let mut command = Command::new(&openssl);
        lab.output(command.args(args.split(' ')).current_dir(&folder), b"").await?.expect(0)?;
        let (pem, key) = (folder.join("pem"), folder.join("key"));
        let config = format!("tls {{ cert_file: {pem:?}, key_file: {key:?}, timeout: 30 }}");
        let server = lab.private(Setup::new(Kind::Nats).config(config)).await?;
        let url = format!("tls://127.0.0.1:{}?ca={}", server.port(), pem.display());
        let outcome = pubsub(&format!("{url}&server_name=broker.test")).await;
        if constraint == "CA:TRUE" {
            failure(outcome, ErrorKind::Tls, "basicConstraints=CA:FALSE")?;
        } else {
            outcome?;
            failure(pubsub(&url).await, ErrorKind::Tls, "server_name")?;
        }
    }
    Ok(())
}
