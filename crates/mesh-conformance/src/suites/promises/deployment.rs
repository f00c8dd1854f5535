//! A service as an orchestrator runs it: by its environment, its health check and SIGTERM.

use std::process::Command;

use anyhow::{Result, ensure};

use crate::{
    faults::fixture::ProtocolFixture,
    lab::{self, Lab, until},
};

/// The body of the answer, and its status on the last line.
async fn get(lab: &Lab, address: &str, path: &str) -> Result<String> {
    let mut curl = Command::new("curl");
    curl.args(["--silent", "--noproxy", "*", "--write-out", "%{http_code}"]);
    Ok(lab.output(curl.arg(format!("http://{address}{path}")), b"").await?.text())
}

pub(super) async fn graceful_stop(lab: &Lab, fixture: ProtocolFixture) -> Result<()> {
    let mut command = lab::program("typed-service")?;
    command.args([fixture.protocol.name(), &fixture.name]).env("MESH_URL", fixture.url());
    let (mut service, caller) = (lab.spawn(&mut command)?, fixture.join().await?);
    let address = service.line().await?;
    assert_eq!(get(lab, &address, "/health").await?, "ok\n200");
    let stop = async {
        assert_eq!(service.line().await?, "handling");
        let metrics = get(lab, &address, "/metrics").await?;
        ensure!(metrics.contains("\nmesh_running_handlers 1\n"), "{metrics}");
        ensure!(metrics.contains("\nmesh_ready 1\n"), "{metrics}");
        ensure!(metrics.contains("mesh_handler_seconds"), "{metrics}");
        service.signal("TERM")?;
        let stopping = async || {
            get(lab, &address, "/health").await.is_ok_and(|a| a == "the service is stopping\n503")
        };
        until("its health check fails", stopping).await?;
        service.send(&"answer now".into()).await?;
        let status = service.wait().await?;
        ensure!(status.success(), service.failure("did not exit cleanly"));
        Ok(())
    };
    tokio::try_join!(fixture.echoes(&*caller, "in flight"), stop).map(drop)
}
