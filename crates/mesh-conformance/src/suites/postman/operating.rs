//! The sidecar as its operator uses it: configuration, listeners, logs and dashboard.

use anyhow::Result;
use postman::wire;
use serde_json::json;
use tokio::net::TcpStream;

use super::{
    fixture::{Implementation::Ours, SidecarFixture, listening},
    http::{self, Backend},
    vectors::compare_forwarded,
};
use crate::{
    lab::{self, free_port},
    report::{Direction::Other, Group},
    vectors::{VectorFile, bytes},
};

pub(super) async fn run(fixture: &SidecarFixture, group: &Group) {
    let rule = "a file from Windows is read, listen_to_hosts is honoured and no password is logged";
    group.case(Other, rule, configuration(fixture)).await;
    let rule = "a failed start names its cause and exits with 1";
    group.case(Other, rule, failed_starts(fixture)).await;
    let rule = "the dashboard counts both directions, escapes names and shows no password";
    group.case(Other, rule, dashboard(fixture)).await;
    let rule = "the backend gets what the Go program sent it for the same messages";
    group.case(Other, rule, forwarding(fixture)).await;
}

async fn configuration(fixture: &SidecarFixture) -> Result<()> {
    let (port, dashboard, broker) = (free_port()?, free_port()?, &fixture.broker);
    let config = format!(
        "\u{feff}[broker]\r\nuri = '{broker}'\r\n[dashboard]\r\nlisten_port = {dashboard}\r\n\
         [http]\r\nlisten_to_hosts = ['127.0.0.2']\r\nlisten_port = {port}\r\nfwd_port = 80\r\n"
    );
    let mut command = lab::program("postman")?;
    command.args(["-v=3", "--config"]).arg(fixture.lab.file("a.toml", config)?);
    let mut process = fixture.lab.spawn(&mut command)?;
    listening(&mut process, "127.0.0.2", port).await?;
    assert!(TcpStream::connect(("127.0.0.1", port)).await.is_err());
    assert!(TcpStream::connect(("127.0.0.2", dashboard)).await.is_err());
    assert_eq!(http::get(dashboard, "/health").await?.status(), 200);

    process.signal("TERM")?;
    let output = process.finish(b"").await?.expect(0)?;
    let log = output.text();
    assert!(log.contains("dashboard.listen_to_hosts is not set"), "{log}");
    assert!(log.contains("service.name = my-service"), "{log}");
    assert!(!log.contains("guest") && output.stderr.is_empty(), "{output:?}");
    Ok(())
}

async fn failed_starts(fixture: &SidecarFixture) -> Result<()> {
    let (taken, closed) = (Backend::start().await?, free_port()?);
    let start = |port: u16, broker: &str| {
        format!("dashboard.enabled = false\nhttp.listen_port = {port}\nbroker.uri = '{broker}'")
    };
    for (config, cause) in [
        (None, "a.toml: No such file"),
        (
            Some("\n[http]\nlisten_port = 'x'".to_owned()),
            "a.toml: line 3, column 15: http.listen_port",
        ),
        (Some(start(taken.port, &fixture.broker)), "see http.listen_port"),
        (Some(start(0, &format!("amqp://u:hunter2@127.0.0.1:{closed}"))), "refused"),
        (Some(start(0, &fixture.broker.replace(":guest", ":hunter2"))), "login"),
    ] {
        let path = match config {
            Some(config) => fixture.lab.file("a.toml", config)?,
            None => fixture.lab.folder("empty")?.join("a.toml"),
        };
        let mut command = lab::program("postman")?;
        command.args(["-v", "3", "-config"]).arg(path);
        let output = fixture.lab.output(&mut command, b"").await?.expect(1)?;
        assert!(output.stderr.contains(cause), "{}", output.stderr);
        assert!(!(output.text() + &output.stderr).contains("hunter2"));
    }
    Ok(())
}

async fn dashboard(fixture: &SidecarFixture) -> Result<()> {
    let pair = fixture.pair(Ours, Ours).await?;
    let (caller, service, marked_up) = (&pair.caller, &pair.service, "<b>\"&");
    tokio::try_join!(pair.get("/"), pair.get("/"))?;
    let request = wire::Request { service: marked_up.into(), ..Default::default() };
    fixture.raw(&fixture.lab.unique("postman.resp.")).await?.call(&service.name, request).await?;

    let stats = http::get(caller.dashboard, "/stats/requests").await?.json();
    assert_eq!(stats["outgoing"]["last_minute"], json!({ &service.name: 2 }));
    let page = async |path| http::get(service.dashboard, path).await;
    let stats = page("/stats/requests").await?.json();
    assert_eq!(stats["incoming"]["last_minute"], json!({ &caller.name: 2, marked_up: 1 }));
    assert_eq!(stats["outgoing"]["last_minute"], json!({ &caller.name: 0, marked_up: 0 }));

    let overview = page("/anything").await?.text();
    assert!(overview.contains("&lt;b&gt;&#34;&amp;") && !overview.contains("<b>"));
    assert!(overview.contains(&format!(">{}<", service.process.id())));
    let settings = page("/settings").await?.text();
    assert!(settings.contains("amqp://127.0.0.1") && !settings.contains("guest"));
    assert_eq!(page("/health").await?.json(), json!({ "status": "ok", "backend": "up" }));
    let metrics = page("/metrics").await?.text();
    let handled = |line: &str| line.starts_with("mesh_handled_total") && line.ends_with(" 3");
    assert!(metrics.lines().any(handled), "{metrics}");
    Ok(())
}

async fn forwarding(fixture: &SidecarFixture) -> Result<()> {
    let backend = Backend::start().await?;
    let service = fixture.builder(Ours).backend(backend.port).start().await?;
    let raw = fixture.raw(&fixture.lab.unique("postman.resp.")).await?;
    let queue = format!("postman.req.{}", service.name);
    let vectors = VectorFile::committed("postman/forwarding.jsonl")?.vectors;
    for (index, vector) in vectors.iter().enumerate() {
        raw.publish(&queue, bytes(vector, "request_message_hex")?.into()).await?;
        compare_forwarded(vector, &backend.request(index + 1).await?)?;
    }
    Ok(())
}
