//! Starting, checking and stopping.

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use super::{Mesh, code, instrument_file, logger_file, stop};
use crate::{
    lab,
    report::{Direction::Other, Group},
};

pub(super) async fn run(mesh: &Mesh, group: &Group) {
    let rule = "without a file it is dlpy_service, and a second of that name exits with 100";
    group.case(Other, rule, no_file(mesh)).await;
    let rule = "version 4's files run, and arguments override them";
    group.case(Other, rule, version_4(mesh)).await;
    let rule = "--check lists the endpoints, names a mistake's line, and connects to nothing";
    group.case(Other, rule, check(mesh)).await;
    let rule = "a dead instrument stops the start, and SIGTERM lets a command finish";
    group.case(Other, rule, stopping(mesh)).await;
}

async fn no_file(mesh: &Mesh) -> Result<()> {
    let mut heartbeats = mesh.client.subscribe(&["heartbeat.dlpy_service"]).await?;
    let mut command = mesh.program("dl-serve")?;
    command.args([
        "-b",
        "127.0.0.1",
        "-p",
        &mesh.port.to_string(),
        "--heartbeat-interval-s",
        "0.1",
    ]);
    let service = mesh.start(&mut command).await?;
    ensure!(heartbeats.next().await.is_some(), "no heartbeat came");
    let refusal = mesh.refusal(&mut command).await?;
    ensure!(refusal.contains("running already"), refusal);
    stop(service).await.map(drop)
}

async fn version_4(mesh: &Mesh) -> Result<()> {
    let login = json!({"amqp": {"broker": "127.0.0.1", "username": "guest", "password": "guest"}});
    let file = format!(
        "dripline: {{broker-port: {}}}\nruntime-config:\n  auth_file: absent.json\n  endpoints:\n\
         \x20   - {{name: old_serial, module: KeyValueStore, calibration: '2*{{}}'}}",
        mesh.port
    );
    let mut command = mesh.program("dl-serve")?;
    command.arg("-c").arg(mesh.lab.file("old.yaml", file)?);
    command.arg("--auth-file").arg(mesh.lab.file("auth.json", login.to_string())?);
    let service = mesh.start(command.args(["name=old", "endpoints.0.initial_value=1.5"])).await?;
    let reading = async || mesh.client.get::<Value>("old_serial").await;
    assert_eq!(reading().await?, json!({"value_raw": 1.5, "value_cal": 3.0}));

    let mut agent = mesh.program("dl-agent")?;
    agent.args(["-b", "127.0.0.1", "-p", &mesh.port.to_string(), "set", "old_serial", "'007'"]);
    mesh.lab.output(&mut agent, b"").await?.expect(0)?;
    assert_eq!(reading().await?, json!({"value_raw": "007"}));
    assert_eq!(mesh.attribute("old.name").await?, "old");
    stop(service).await.map(drop)
}

async fn check(mesh: &Mesh) -> Result<()> {
    // One listener stands for the broker, the instrument and the database.
    let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    listener.set_nonblocking(true)?;
    let port = listener.local_addr()?.port();
    let checked = async |file: &str, status| {
        let mut command = mesh.program("dl-serve")?;
        command.args(["--check", "-b", "127.0.0.1", "-p", &port.to_string(), "-c"]);
        mesh.lab.output(command.arg(mesh.lab.file("lab.yaml", file)?), b"").await?.expect(status)
    };
    let meter = instrument_file("meter", port)
        + "auth_file: absent.json\nendpoints:\n- name: volt\n  module: SimpleSCPIEntity\n\
           \x20 base_str: VOLT\n  calibration: 'times3({})'\n";
    let output = checked(&meter, 0).await?;
    assert_eq!(output.text(), "meter  EthernetSCPIService\nvolt   SimpleSCPIEntity\n");
    let warning = "lab.yaml, line 12: endpoint \"volt\": calibration: the function times3 is not";
    ensure!(
        output.stderr.contains(warning) && output.stderr.contains("absent.json"),
        output.stderr
    );
    checked(&logger_file("logger", "#", port), 0).await?;

    let error = checked(&(meter + "  log_intervall: 1"), 100).await?.stderr;
    let mistake = "lab.yaml, line 13: endpoint \"volt\": log_intervall: unknown key; did you mean";
    ensure!(error.contains(mistake), error);
    ensure!(listener.accept().is_err(), "it has connected");
    Ok(())
}

async fn stopping(mesh: &Mesh) -> Result<()> {
    let port = lab::free_port()?;
    let file = instrument_file("patient", port).replace("timeout: 3", "timeout: 60");
    let refusal = mesh.refusal(&mut mesh.command(&file)?).await?;
    ensure!(refusal.contains("cannot connect to the instrument at 127.0.0.1"), refusal);

    let (instrument, service) = (mesh.instrument(port).await?, mesh.serve(&file).await?);
    let slow = mesh.client.cmd::<String>("patient.send_to_device", ["SLOW 7;SLOW?"]);
    let interrupt = async {
        lab::until("the command arrives", async || instrument.log().contains("SLOW")).await?;
        service.signal("TERM")?;
        lab::until("it is stopping", async || service.log().contains("stopping")).await?;
        // A new connection makes the instrument answer.
        anyhow::Ok(tokio::net::TcpStream::connect(("127.0.0.1", port)).await?)
    };
    let (reply, _) = tokio::try_join!(async { Ok(slow.await?) }, interrupt)?;
    assert_eq!(reply, "7");
    service.finish(b"").await?.expect(0)?;
    assert_ne!(code(mesh.client.ping("patient").await), Some(0));
    Ok(())
}
