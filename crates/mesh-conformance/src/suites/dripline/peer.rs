//! The Python programs in `tests/peers/dripline`.

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use super::replay::Caller;
use crate::lab::{self, Lab, Process, Server};

/// A member that sends what it is given, and checks what it receives against dripline-cpp's rules.
#[derive(Debug)]
pub(super) struct Peer(Process);

impl Peer {
    pub(super) async fn start(lab: &Lab, rabbit: &Server) -> Result<Self> {
        script(lab, rabbit, "dripline/peer.py", &[]).await.map(Self)
    }

    pub(super) async fn ask(&mut self, order: Value) -> Result<Value> {
        self.0.ask(&order).await
    }

    /// Returns once its bindings are gone.
    pub(super) async fn leave(mut self) -> Result<()> {
        let status = self.0.wait().await?;
        ensure!(status.success(), self.0.failure("failed"));
        Ok(())
    }
}

impl Caller for Peer {
    async fn bind(&mut self, exchange: &str, key: &str) -> Result<()> {
        self.ask(json!({"bind": [exchange, key]})).await.map(drop)
    }

    async fn publish(&mut self, lines: &[Value]) -> Result<bool> {
        Ok(self.ask(json!({"publish": lines})).await?["returned"] == false)
    }

    async fn receive(&mut self) -> Result<Value> {
        let message = self.ask(json!({"receive": true})).await?;
        let faults = &message["faults"];
        ensure!(*faults == json!([]), "we broke the reference's rules: {faults}");
        Ok(message)
    }
}

/// Starts the foreign service under this name.
pub(super) async fn service(lab: &Lab, rabbit: &Server, name: &str) -> Result<Process> {
    script(lab, rabbit, "dripline/service.py", &[name]).await
}

async fn script(lab: &Lab, rabbit: &Server, path: &str, arguments: &[&str]) -> Result<Process> {
    let mut command = lab::python(path)?;
    command.env("PYTHONPATH", lab::root().join("tests/peers"));
    command.arg(rabbit.port().to_string()).args(arguments);
    lab.spawn(&mut command)?.ready().await
}
