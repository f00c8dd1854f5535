//! The sidecar as its operator meets it: configuration, listeners, logs and dashboard.

use anyhow::Result;
use postman::wire;
use serde_json::json;
use tokio::net::TcpStream;

use super::{
    http::{self, Backend},
    rig::{Make::Ours, Rig, listening},
    vectors::compare_forwarded,
};
use crate::{
    lab::{self, free_port},
    report::{Direction::Other, Group},
    vectors::{VectorFile, bytes},
};

pub(super) async fn run(rig: &Rig, group: &Group) {
    let rule = "a file from Windows is read, listen_to_hosts is honoured and no password is logged";
    group.case(Other, rule, configuration(rig)).await;
    let rule = "a failed start names its cause and exits with 1";
    group.case(Other, rule, failed_starts(rig)).await;
    let rule = "the dashboard counts both directions, escapes names and shows no password";
    group.case(Other, rule, dashboard(rig)).await;
    let rule = "the backend gets what the Go program sent it for the same messages";
    group.case(Other, rule, forwarding(rig)).await;
}

async fn configuration(rig: &Rig) -> Result<()> {
    let (port, dashboard, broker) = (free_port()?, free_port()?, &rig.broker);
    let config = format!(
        "\u{feff}[broker]\r\nuri = '{broker}'\r\n[dashboard]\r\nlisten_port = {dashboard}\r\n\
         [http]\r\nlisten_to_hosts = ['127.0.0.2']\r\nlisten_port = {port}\r\nfwd_port = 80\r\n"
    );
    let mut command = lab::program("postman")?;
    command.args(["-v=3", "--config"]).arg(rig.lab.file("a.toml", config)?);
    let mut process = rig.lab.spawn(&mut command)?;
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

async fn failed_starts(rig: &Rig) -> Result<()> {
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
        (Some(start(taken.port, &rig.broker)), "see http.listen_port"),
        (Some(start(0, &format!("amqp://u:hunter2@127.0.0.1:{closed}"))), "refused"),
        (Some(start(0, &rig.broker.replace(":guest", ":hunter2"))), "login"),
    ] {
        let path = match config {
            Some(config) => rig.lab.file("a.toml", config)?,
            None => rig.lab.folder("empty")?.join("a.toml"),
        };
        let mut command = lab::program("postman")?;
        command.args(["-v", "3", "-config"]).arg(path);
        let output = rig.lab.output(&mut command, b"").await?.expect(1)?;
        assert!(output.stderr.contains(cause), "{}", output.stderr);
        assert!(!(output.text() + &output.stderr).contains("hunter2"));
    }
    Ok(())
}

async fn dashboard(rig: &Rig) -> Result<()> {
    let pair = rig.pair(Ours, Ours).await?;
    let (caller, service, marked_up) = (&pair.caller, &pair.service, "<b>\"&");
    tokio::try_join!(pair.get("/"), pair.get("/"))?;
    let request = wire::Request { service: marked_up.into(), ..Default::default() };
    rig.raw(&rig.lab.unique("postman.resp.")).await?.call(&service.name, request).await?;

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

async fn forwarding(rig: &Rig) -> Result<()> {
    let backend = Backend::start().await?;
    let service = rig.plan(Ours).backend(backend.port).start().await?;
    let raw = rig.raw(&rig.lab.unique("postman.resp.")).await?;
    let queue = format!("postman.req.{}", service.name);
    let vectors = VectorFile::committed("postman/forwarding.jsonl")?.vectors;
    for (index, vector) in vectors.iter().enumerate() {
        raw.publish(&queue, bytes(vector, "request_message_hex")?.into()).await?;
        compare_forwarded(vector, &backend.request(index + 1).await?)?;
    }
    Ok(())
}
