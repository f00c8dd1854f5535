//! dripline-cpp's own programs, if `$DRIPLINE_CPP_BIN` names their folder.

use std::{
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use dripline::{Client, Endpoint, ErrorKind, Health, HeartbeatMonitor, Sensor, Service};
use serde_json::{Value, json};

use super::{agent, fixtures, live::small_chunks};
use crate::{
    lab::{self, Lab, MAX_WAIT, Process, Server},
    report::{Direction::*, Group},
};

pub(super) async fn run(lab: &Lab, rabbit: &Server, group: &Group) -> Result<()> {
    let Some(folder) = std::env::var_os("DRIPLINE_CPP_BIN") else {
        let why = "$DRIPLINE_CPP_BIN does not name a folder with its dl-agent, dl-mon and \
                   run_simple_service";
        group.skip("its own programs call and serve", why);
        return Ok(());
    };
    let original = &Original { lab, rabbit, folder: std::path::absolute(Path::new(&folder))? };
    let rule = "its service answers our calls, in chunks too, and keeps our lock";
    group.case(WeCall, rule, we_call(original)).await;
    let rule = "its service answers our broadcast, and its heartbeats reach our monitor";
    group.case(WeCall, rule, presence(original)).await;
    let rule = "its dl-mon shows our heartbeats and logged readings";
    group.case(WeCall, rule, watched(original)).await;

    // As released, 2.10.8 takes every call for a dry run, and so finds nobody missing.
    if original.agent(&["get", "nobody"]).await?.status == Some(0) {
        group.skip("its dl-agent calls", "this one never sends");
        return Ok(());
    }
    let rule = "its dl-agent gets, sets, commands and broadcasts, in chunks too";
    group.case(PeerCalls, rule, it_calls(original)).await;
    let rule = "its dl-agent locks and unlocks our endpoint";
    group.case(PeerCalls, rule, it_locks(original)).await;
    let rule = "its dl-agent ranks the sources of settings and logins as ours does";
    let theirs = original.folder.join("dl-agent");
    let ranking = agent::configuration(lab, rabbit, Some(&theirs));
    group.case(Other, rule, ranking).await;
    Ok(())
}

struct Original<'a> {
    lab: &'a Lab,
    rabbit: &'a Server,
    folder: PathBuf,
}

impl Original<'_> {
    fn program(&self, name: &str) -> Result<Command> {
        let command = Command::new(self.folder.join(name));
        agent::confined(self.lab, command, self.rabbit.port())
    }

    async fn agent(&self, arguments: &[&str]) -> Result<lab::Output> {
        let mut command = self.program("dl-agent")?;
        command.args(arguments).args(["--json-print", "-qq", "-t", "60"]);
        self.lab.output(&mut command, b"").await
    }

    /// The return code and payload that its dl-agent prints.
    async fn ask(&self, line: &str) -> Result<(i64, Value)> {
        let output = self.agent(&Vec::from_iter(line.split(' '))).await?;
        let text = output.text();
        let reply = text.lines().find(|line| line.starts_with("{\""));
        let mut reply: Value = serde_json::from_str(reply.with_context(|| text.clone())?)?;
        let code = reply["return_code"].as_i64().context("no return code")?;
        output.expect(code as i32 / 100)?;
        Ok((code, reply["payload"].take()))
    }

    /// Its example service, once that answers, with its name and a client of ours.
    async fn service(&self) -> Result<(Process, String, Client)> {
        let (name, mut command) = (self.lab.unique("cpp"), self.program("run_simple_service")?);
        command.args([&format!("name={name}"), "--heartbeat-interval-s", "1"]);
        let mut service = self.lab.spawn(&mut command)?;
        service.log_stdout();
        let client = Client::builder(self.rabbit.url()).timeout(MAX_WAIT);
        let client = client.start().await?;
        lab::until("it answers", async || client.ping(&name).await.is_ok()).await?;
        Ok((service, name, client))
    }
}

async fn we_call(original: &Original<'_>) -> Result<()> {
    let (_service, name, client) = original.service().await?;
    let echo = &format!("{name}.echo");
    for repeats in [1, 5000] {
        let payload = json!({"text": "µ€".repeat(repeats), "values": [1, -2.5, true, null]});
        assert_eq!(client.cmd::<Value>(echo, &payload).await?, payload);
    }
    let unknown = client.cmd::<()>(&format!("{name}.nothing"), ()).await;
    assert_eq!(unknown.err().and_then(|error| error.code()), Some(310));

    let holder = client.with_key(client.lock(&name).await?);
    ensure!(client.is_locked(&name).await?);
    let refused = [
        client.cmd::<Value>(echo, 1).await.err(),
        client.unlock(&name).await.err(),
        holder.lock(&name).await.err(),
    ];
    let refused = refused.map(|error| error.map(|error| error.kind()));
    assert_eq!(refused, [Some(ErrorKind::Denied); 3]);
    assert_eq!(holder.cmd::<Value>(echo, 1).await?, json!({"values": [1]}));
    holder.unlock(&name).await?;
    client.lock(&name).await?;
    client.force_unlock(&name).await?;
    ensure!(!client.is_locked(&name).await?);
    Ok(())
}

async fn presence(original: &Original<'_>) -> Result<()> {
    let (_service, name, client) = original.service().await?;
    let mut alerts = client.subscribe(&[format!("heartbeat.{name}")]).await?;
    let heartbeat = alerts.next().await.context("no heartbeat")?;
    let (mut monitor, now) = (HeartbeatMonitor::default(), std::time::SystemTime::now());
    monitor.observe(&heartbeat, now)?;
    assert_eq!(Vec::from_iter(monitor.report(now)), [(&*name, Health::Ok)]);
    lab::until("it answers a broadcast", async || {
        let replies = client.broadcast("ping").collect(Duration::from_secs(1));
        let replies = replies.await.unwrap_or_default();
        replies.iter().any(|r| r.sender().service_name() == name)
    })
    .await
}

async fn watched(original: &Original<'_>) -> Result<()> {
    let (lab, often) = (original.lab, Duration::from_millis(200));
    let mut monitor = lab.spawn(original.program("dl-mon")?.args(["-a", "#"]))?;
    monitor.log_stdout();
    let (name, value) = (lab.unique("seen"), lab.unique("reading"));
    let sensor = Sensor::key_value_store(&name, value.as_str()).log_interval(often);
    let service = Service::builder(original.rabbit.url(), sensor).heartbeat_interval(often);
    let _service = service.start().await?;
    let wanted = [format!("heartbeat.{name}"), format!("sensor_value.{name}"), value];
    let shown = async || wanted.iter().all(|text| monitor.log().contains(text));
    lab::until("it has shown them", shown).await
}

async fn it_calls(original: &Original<'_>) -> Result<()> {
    let [own, gain, apart] = ["own", "gain", "apart"].map(|stem| original.lab.unique(stem));
    let sensor = Sensor::key_value_store(&gain, 1.5).calibration(|raw: f64| 2.0 * raw);
    let child = Endpoint::new(&apart).cmd("add", |_, (a, b): (i64, i64)| async move { Ok(a + b) });
    let service = Service::builder(original.rabbit.url(), fixtures::simple(&own))
        .settings(small_chunks())
        .endpoint(sensor)
        .endpoint(child.asynchronous());
    let service = service.start().await?;
    // It prints only the first 5,000 bytes of a reply, so the chunks are small instead.
    let long = "µ€".repeat(200);
    for (line, code, payload) in [
        (format!("set {gain} 2.25"), 0, json!(null)),
        (format!("get {gain}"), 0, json!({"value_raw": 2.25, "value_cal": 4.5})),
        (format!("get {gain} -s nothing"), 310, json!(null)),
        (format!("cmd {apart} -s add 5 3"), 0, json!(8)),
        (format!("cmd {apart} -s add 5 x"), 304, json!(null)),
        (format!("cmd {own} -s error"), 999, json!(null)),
        (format!("cmd {own} -s echo text={long} --max-payload 64"), 0, json!({"text": long})),
        ("cmd broadcast -s ping".into(), 0, json!(null)),
        (format!("cmd {own} -s set_condition 100"), 0, json!(null)),
    ] {
        assert_eq!(original.ask(&line).await?, (code, payload), "{line}");
    }
    assert_eq!(service.stats().bad_messages, 0);
    Ok(())
}

async fn it_locks(original: &Original<'_>) -> Result<()> {
    let name = original.lab.unique("locked");
    let service = Service::builder(original.rabbit.url(), Sensor::key_value_store(&name, 0));
    let _service = service.start().await?;
    let (_, locked) = original.ask(&format!("cmd {name} -s lock")).await?;
    let key = locked["key"].as_str().context("no key")?;
    for (line, code) in [
        (format!("set {name} 1"), 307),
        (format!("set {name} 1 -k {key}"), 0),
        (format!("cmd {name} -s unlock -k {key}"), 0),
        (format!("cmd {name} -s lock"), 0),
        (format!("cmd {name} -s unlock force=true"), 0),
        (format!("cmd {name} -s unlock"), 1),
    ] {
        assert_eq!(original.ask(&line).await?.0, code, "{line}");
    }
    Ok(())
}
