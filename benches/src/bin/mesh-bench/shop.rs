//! The shop in `tests/peers/shop`, with its `products` service in Node.js or in Rust.

use std::process::Command;

use anyhow::Result;
use mesh_conformance::lab::{self, Process, free_port};

use crate::{
    echo::{Mesh, NODE},
    harness::Harness,
    measure::Candidate,
};

pub(crate) struct Shop {
    /// The gateway. It is the same for both candidates, so its CPU time is left out, like a
    /// broker's.
    pub(crate) gateway: Process,
    pub(crate) candidate: Candidate,
}

impl Shop {
    /// Starts the gateway, the service of `who`, and an HTTP client.
    pub(crate) async fn open(harness: &Harness, who: &str) -> Result<Self> {
        let port = free_port()?;
        let environment = [
            ("TRANSPORTER", Mesh::MOLECULER.url(harness).await?),
            ("NAMESPACE", harness.short_name()),
            ("PORT", port.to_string()),
            ("NODE_ENV", "production".into()),
        ];
        let start = |mut command: Command, id: &str| {
            command.env_clear().envs(environment.clone()).env("NODEID", id);
            let mut process = harness.lab.spawn(&mut command)?;
            process.log_stdout();
            anyhow::Ok(process)
        };
        let gateway = start(runner("api")?, "gateway")?;
        let products = if who == NODE { runner("products")? } else { harness.ours("bench-shop") };
        let products = start(products, "products")?;
        let customer = harness.caller(harness.role(&format!("shopper {port}"))).await?;
        let mut candidate = Candidate::new(who, customer, vec![products.into()]);
        candidate.has_gateway = true;
        Ok(Self { gateway, candidate })
    }
}

fn runner(service: &str) -> Result<Command> {
    let mut runner = lab::node("node_modules/moleculer14/bin/moleculer-runner.js")?;
    runner.current_dir(lab::root().join("tests/peers/shop")).arg(format!("{service}.service.js"));
    Ok(runner)
}
