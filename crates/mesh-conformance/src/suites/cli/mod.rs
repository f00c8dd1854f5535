//! The `mesh` program, run as a process against real brokers.

mod calls;
mod doctor;
mod explaining;
mod observing;
mod stock;

use std::process::Command;

use anyhow::{Result, ensure};
use mesh_cli::Protocol;
use serde_json::{Value, json};
pub(super) use stock::stock_node;

use crate::{
    lab::{self, Kind, Lab, Output, Process},
    report::{Direction::Other, Report},
};

pub(super) async fn run(lab: &Lab, report: &Report) -> Result<()> {
    let group = report.group("mesh", "-", "itself");
    group.case(Other, "demo runs all five protocols", observing::demo(lab)).await;
    group.case(Other, "decode reads hex, raw bytes and rubbish", observing::decode(lab)).await;
    group.case(Other, "mistakes draw the nearest real name", observing::usage(lab)).await;
    group.case(Other, "serve --metrics answers /health", explaining::health(lab)).await;
    for protocol in Protocol::ALL {
        let fixture = MeshFixture::new(lab, protocol).await?;
        let group = report.group(&format!("mesh {protocol}"), fixture.kind.label(), "itself");
        calls::run(&fixture, &group).await;
        observing::run(&fixture, &group).await;
        explaining::run(&fixture, &group).await;
    }
    doctor::run(lab, report).await;
    stock::run(lab, report).await
}

/// A mesh on the run's shared broker.
pub(super) struct MeshFixture {
    pub(super) lab: Lab,
    pub(super) protocol: Protocol,
    pub(super) kind: Kind,
    pub(super) url: String,
}

impl MeshFixture {
    pub(super) async fn new(lab: &Lab, protocol: Protocol) -> Result<Self> {
        let kind = match protocol {
            Protocol::Moleculer | Protocol::Kaa => Kind::Nats,
            Protocol::Postman | Protocol::Dripline => Kind::Amqp,
            Protocol::Ensq => Kind::Nsq,
        };
        let mut url = format!("{protocol}+{}", lab.shared(kind).await?.url());
        if protocol == Protocol::Moleculer {
            url += &lab.unique("?namespace=cli");
        }
        Ok(Self { lab: lab.clone(), protocol, kind, url })
    }

    /// A target that nobody serves yet.
    pub(super) fn target(&self) -> String {
        self.protocol.echo_target(&self.lab.unique("cli"))
    }

    /// A payload that an echo service sends back.
    fn payload(&self, text: &str) -> String {
        json!({ self.protocol.echo_field(): text }).to_string()
    }

    /// The text in the echo of a [`payload`](Self::payload).
    fn echoed(&self, output: Output) -> Result<Value> {
        let reply: Value = serde_json::from_slice(&output.expect(0)?.stdout)?;
        Ok(reply[self.protocol.echo_field()].clone())
    }

    /// Starts `mesh serve` on a new target.
    async fn serve(&self, how: &[&str]) -> Result<(Process, String)> {
        let target = self.target();
        let process = self.lab.spawn(mesh(&["serve", &self.url, &target])?.args(how))?;
        Ok((process.ready().await?, target))
    }

    /// Runs `mesh <verb> <url> <args>` to its end.
    async fn run(&self, verb: &str, args: &[&str]) -> Result<Output> {
        self.lab.output(mesh(&[verb, &self.url])?.args(args), b"").await
    }
}

pub(super) fn mesh(args: &[&str]) -> Result<Command> {
    let mut command = lab::program("mesh")?;
    command.args(args).env_remove("MESH_URL");
    Ok(command)
}

/// Checks for this exit status and a single line on stderr that holds `cause`.
pub(super) fn refusal(output: Output, status: i32, cause: &str) -> Result<()> {
    let Output { stderr, .. } = output.expect(status)?;
    ensure!(
        stderr.lines().count() == 1 && stderr.contains(cause),
        "expected {cause:?} in one line: {stderr}"
    );
    Ok(())
}
