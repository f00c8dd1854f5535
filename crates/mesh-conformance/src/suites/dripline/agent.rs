//! `dl-agent` as a process.

use std::{path::Path, process::Command};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::{
    peer::{self, Peer},
    recording::{self, Step, header, payload},
    replay::Caller,
};
use crate::{
    lab::{self, Lab, Server},
    report::{Direction::*, Group},
    vectors::{self, VectorFile},
};

/// Runs each recorded command line. What it sends, prints and exits with must be as recorded.
pub(super) async fn recorded(
    lab: &Lab,
    rabbit: &Server,
    file: &VectorFile,
    group: &Group,
) -> Result<()> {
    let mut peer = Peer::start(lab, rabbit).await?;
    for step in recording::steps(file).filter(|step| step.lines[0]["argv"].is_array()) {
        let rule = format!("{} {} is sent", file.name, step.name);
        group.case(WeCall, &rule, command_line(lab, rabbit, &mut peer, step)).await;
    }
    peer.leave().await
}

pub(super) async fn run(lab: &Lab, rabbit: &Server, group: &Group) {
    let rule = "each failure has its exit status, and one line that names the cause";
    group.case(WeCall, rule, failures(lab, rabbit)).await;
    let rule = "the mesh file, -c, name=value and options, and the sources of a login, in order";
    group.case(WeCall, rule, configuration(lab, rabbit, None)).await;
    let rule = "a dry run sends nothing, and control characters are not printed raw";
    group.case(Other, rule, output(lab, rabbit)).await;
}

/// One of our programs, [`confined`].
pub(super) fn program(lab: &Lab, name: &str, port: u16) -> Result<Command> {
    confined(lab, lab::program(name)?, port)
}

/// Points a program at this port, away from the configuration of whoever runs the cases.
pub(super) fn confined(lab: &Lab, mut command: Command, port: u16) -> Result<Command> {
    command.env_clear().env("HOME", lab.folder("home")?);
    command.args(["-b", "127.0.0.1", "-p", &port.to_string()]);
    Ok(command)
}

async fn command_line(lab: &Lab, rabbit: &Server, peer: &mut Peer, step: Step<'_>) -> Result<()> {
    let role = recording::name(&step.lines[0]).1;
    let recorded = &step.whole(role)?[0];
    let status = recorded["exit_code"].as_i64().context("no exit_code")? as i32;
    let argv: Vec<String> = serde_json::from_value(recorded["argv"].clone())?;
    let mut command = program(lab, "dl-agent", rabbit.port())?;
    command.args(["--json-print", "-t", "60"]).args(argv);
    if step.name == "unroutable" {
        return lab.output(&mut command, b"").await?.expect(status).map(drop);
    }

    let exchange = vectors::text(recorded, "exchange")?;
    peer.bind(exchange, vectors::text(recorded, "routing_key")?).await?;
    let agent = lab.spawn(&mut command)?;
    let ours = peer.receive().await?;
    let mut replies = step.chunks("reply");
    replies.retain(|_| role == "request");
    for reply in &mut replies {
        reply["routing_key"] = ours["properties"]["reply_to"].clone();
        reply["properties"]["correlation_id"] = ours["properties"]["correlation_id"].clone();
    }
    peer.publish(&replies).await?;
    let output = agent.finish(b"").await?.expect(status)?;

    compare_sent(step, role, &ours, recorded)?;
    match step.whole("reply")?.first().filter(|_| role == "request") {
        Some(reply) => compare_printed(&serde_json::from_slice(&output.stdout)?, reply),
        None => Ok(()),
    }
}

fn compare_sent(step: Step, role: &str, ours: &Value, recorded: &Value) -> Result<()> {
    assert_eq!(ours["routing_key"], recorded["routing_key"]);
    let headers = recorded["headers"].as_object().context("no headers")?;
    for name in headers.keys().filter(|name| *name != "timestamp" && *name != "sender_info") {
        assert_eq!(ours["headers"][name], headers[name], "{name}");
    }
    let mut expected = payload(recorded)?;
    // The reference's quirks, which we do not copy.
    match step.name {
        "value_typing" => {
            (expected["values"][8], expected["values"][9]) = ("10V".into(), "0x10".into())
        }
        "values_option" => expected = json!({"values": [1, 2, 9]}),
        "payload_option" => expected = json!({"a": 1}),
        "keyword_taken_as_option" => expected["timeout"] = 5.into(),
        _ => {
            let chunks = step.chunks(role);
            let sizes = chunks.iter().map(|chunk| Ok(recording::body(chunk)?.len()));
            assert_eq!(ours["sizes"], sizes.collect::<Result<Value>>()?);
        }
    }
    recording::expect_same(&payload(ours)?, &expected)
}

fn compare_printed(printed: &Value, reply: &Value) -> Result<()> {
    let keys = printed.as_object().context("it printed no object")?.keys();
    assert_eq!(
        keys.map(String::as_str).collect::<Vec<_>>().join(" "),
        "correlation_id encoding message_id message_type payload reply_to return_code \
         return_message routing_key sender_info specifier timestamp"
    );
    for name in ["return_code", "return_message", "message_type", "timestamp"] {
        assert_eq!(printed[name], *header(reply, name), "{name}");
    }
    let id = vectors::text(&reply["properties"], "message_id")?;
    assert_eq!(printed["message_id"].as_str(), id.split('/').next());
    recording::expect_same(&printed["payload"], &payload(reply)?)
}

async fn failures(lab: &Lab, rabbit: &Server) -> Result<()> {
    let mut peer = Peer::start(lab, rabbit).await?;
    peer.bind("requests", "mute").await?;
    for (port, arguments, status, cause) in [
        (lab::free_port()?, "get e", 1, "refused"),
        (rabbit.port(), "get e --password hunter2", 1, "login"),
        (rabbit.port(), "get nobody", 4, "no endpoint \"nobody\""),
        (rabbit.port(), "get mute -t 0.2", 4, "timeout"),
        (rabbit.port(), "get e -k 0123456789abcdef", 4, "32 hexadecimal digits"),
        (rabbit.port(), "set e", 4, "needs a value"),
        (rabbit.port(), "get e -c absent.yaml", 4, "absent.yaml"),
    ] {
        let mut command = program(lab, "dl-agent", port)?;
        let output = lab.output(command.args(arguments.split(' ')), b"").await?;
        let said = output.expect(status)?.stderr;
        let is_clear = said.lines().count() == 1 && said.contains(cause);
        ensure!(is_clear && !said.contains("hunter2"), "{arguments}: {said}");
    }
    peer.leave().await
}

/// Runs our `dl-agent`, or else the `original`, which takes a line end for part of a password.
pub(super) async fn configuration(
    lab: &Lab,
    rabbit: &Server,
    original: Option<&Path>,
) -> Result<()> {
    let name = lab.unique("foreign");
    let _service = peer::service(lab, rabbit, &name).await?;
    let (good, bad) = (rabbit.port(), lab::free_port()?);
    let home = lab.folder("home")?;
    for (file, content) in [
        (
            ".dripline_mesh.yaml",
            format!("broker: 127.0.0.1\nbroker_port: {bad}\nmax_connection_attempts: 1\n"),
        ),
        ("good.yaml", "dripline_mesh: {broker_port: 'ENV{PORT}'}\n".into()),
        (
            "auth.json",
            json!({"dripline": {"username": "guest", "password": "hunter2"}}).to_string(),
        ),
        ("password", original.map_or("guest\n", |_| "guest").into()),
    ] {
        std::fs::write(home.join(file), content)?;
    }
    let login = "-c good.yaml --auth-file auth.json";
    for (arguments, password, status) in [
        ("-v".into(), None, 1),
        ("-c good.yaml".into(), None, 0),
        (format!("-c good.yaml dripline_mesh.broker_port={bad}"), None, 1),
        (format!("dripline_mesh.broker_port={bad} -p {good}"), None, 0),
        (login.into(), None, 1),
        (login.into(), Some("guest"), 0),
        (format!("{login} --password-file password"), Some("hunter2"), 0),
        (format!("{login} --password-file password --password hunter2"), None, 1),
    ] {
        let mut command =
            original.map_or_else(|| lab::program("dl-agent"), |p| Ok(Command::new(p)))?;
        command.current_dir(&home).env_clear().env("HOME", &home);
        command.env("PORT", good.to_string());
        command.envs(password.map(|password| ("DRIPLINE_PASSWORD", password)));
        command.args(["get", &name, "-vv", "-t", "60"]).args(arguments.split(' '));
        let output = lab.output(&mut command, b"").await?;
        let output = output.expect(status).context(arguments)?;
        ensure!(!output.stderr.contains("hunter2"), "{}", output.stderr);
    }
    Ok(())
}

async fn output(lab: &Lab, rabbit: &Server) -> Result<()> {
    let name = lab.unique("foreign");
    let _service = peer::service(lab, rabbit, &name).await?;
    let run = async |status, arguments: &[&str]| {
        let mut command = program(lab, "dl-agent", rabbit.port())?;
        command.args(["-t", "60"]).args(arguments);
        anyhow::Ok(lab.output(&mut command, b"").await?.expect(status)?.text())
    };
    let dry = run(0, &["set", &name, "-1e-3", "--dry-run-msg", "--pretty-print"]).await?;
    assert_eq!(serde_json::from_str::<Value>(&dry)?["payload"], json!({"values": [-0.001]}));
    ensure!(run(0, &["get", &name]).await?.contains("\"value_raw\": 1.5"));
    assert_eq!(run(0, &["set", &name, "a\u{9b}2J", "--suppress-output"]).await?, "");
    ensure!(run(0, &["get", &name]).await?.contains(r#""a\u009b2J""#));
    let failed = run(10, &["cmd", &name, "-s", "fail", "code=1001"]).await?;
    ensure!(failed.contains("Return Code: 1001"), "{failed}");
    Ok(())
}
