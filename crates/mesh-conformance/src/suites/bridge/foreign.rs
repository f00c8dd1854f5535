//! Foreign programs on both sides of a bridge.

use std::process::Command;

use anyhow::Result;
use mesh_cli::Protocol;
use serde_json::json;

use super::{MeshFixture, route, start};
use crate::{
    lab::{self, Kind, Lab, free_port, until},
    report::{Direction::Other, Report},
    suites::cli::stock_node,
};

pub(super) async fn run(lab: &Lab, report: &Report) -> Result<()> {
    let moleculer = MeshFixture::new(lab, Protocol::Moleculer).await?;
    let dripline = MeshFixture::new(lab, Protocol::Dripline).await?;
    let postman = MeshFixture::new(lab, Protocol::Postman).await?;
    let (probe, adder) = (lab.unique("probe"), lab.unique("adder"));
    let mut python = lab::python("dripline/service.py")?;
    python.env("PYTHONPATH", lab::root().join("tests/peers"));
    python.args([&lab.shared(Kind::Amqp).await?.port().to_string(), &probe]);
    let _probe = lab.spawn(&mut python)?.ready().await?;
    let mut node = stock_node(&moleculer).await?;

    let to_lab = |action, target: &str, method| {
        let route = route((&moleculer.url, action), (&dripline.url, target));
        format!("{}, method = {method:?} }}\n", route.trim_end_matches([' ', '}', '\n']))
    };
    let routes = [
        to_lab("lab.read", &probe, "get"),
        to_lab("lab.echo", &format!("{probe}.echo"), "cmd"),
        to_lab("lab.fail", &format!("{probe}.fail"), "cmd"),
        to_lab("lab.absent", &lab.unique("absent"), "get"),
        route((&postman.url, &adder), (&moleculer.url, "math.add")),
    ];
    let _bridge = start(lab, &routes.concat()).await?;

    let group = report.group("mesh bridge", "all", "Moleculer 0.14 to Python dripline");
    let mut call =
        async |action, params| node.ask(&json!({ "action": action, "params": params })).await;
    let replies = async {
        assert_eq!(call("lab.read", json!({})).await?["result"], json!({ "value_raw": 1.5 }));
        assert_eq!(call("lab.echo", json!({ "a": ["é"] })).await?["result"], json!({ "a": ["é"] }));
        Ok(())
    };
    group.case(Other, "an action reads a sensor and runs a command", replies).await;
    let errors = async {
        for (return_code, code) in [(304, 422), (307, 403), (999, 500)] {
            let error = &call("lab.fail", json!({ "code": return_code })).await?["error"];
            assert_eq!(
                (&error["code"], &error["message"]),
                (&json!(code), &json!("failed as asked"))
            );
        }
        assert_eq!(call("lab.absent", json!({})).await?["error"]["code"], 404);
        Ok(())
    };
    group.case(Other, "return codes become Moleculer errors", errors).await;

    let group = report.group("mesh bridge", "all", "curl to Moleculer 0.14");
    group.case(Other, "a sidecar's caller reaches an action", curl(lab, &adder)).await;
    Ok(())
}

async fn curl(lab: &Lab, service: &str) -> Result<()> {
    let (port, broker) = (free_port()?, lab.shared(Kind::Amqp).await?.url());
    let config = format!(
        "service.name = {:?}\nbroker.uri = {broker:?}\nhttp.listen_port = {port}\n\
         http.fwd_host = \"http://127.0.0.1:{}\"\ndashboard.enabled = false\n",
        lab.unique("sidecar"),
        free_port()?,
    );
    let mut sidecar =
        lab.spawn(lab::program("postman")?.arg("-config").arg(lab.file("p.toml", config)?))?;
    sidecar.log_stdout();
    let listens = async || tokio::net::TcpStream::connect(("127.0.0.1", port)).await.is_ok();
    until("the sidecar listens", listens).await?;
    let mut curl = Command::new("curl");
    curl.args([
        "-sS",
        "--noproxy",
        "*",
        "-w",
        " %{http_code} %{content_type}",
        "-d",
        r#"{"a":5,"b":3}"#,
    ]);
    let output = lab.output(curl.arg(format!("http://127.0.0.1:{port}/{service}")), b"").await?;
    assert_eq!(output.expect(0)?.text(), "8 200 application/json");
    Ok(())
}
