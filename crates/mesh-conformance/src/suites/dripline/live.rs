//! The library against a foreign member, beyond what was recorded.

use std::time::Duration;

use anyhow::{Context, Result};
use dripline::{Client, ErrorKind, Operation, Reading, Sensor, Service, Settings};
use futures_util::future::try_join_all;
use serde_json::{Value, json};

use super::{
    fixtures,
    peer::{self, Peer},
    recording::{self, header, payload},
    replay::Caller,
};
use crate::{
    lab::{self, Lab, MAX_WAIT, Server},
    report::{Direction::*, Group},
};

pub(super) async fn run(lab: &Lab, rabbit: &Server, group: &Group) {
    let rule = "get, set, cmd and error codes, with bodies cut inside characters";
    group.case(WeCall, rule, calls(lab, rabbit)).await;
    let rule = "a broadcast collects our services and theirs";
    group.case(WeCall, rule, broadcast(lab, rabbit)).await;
    let rule = "our heartbeats and scheduled logs are the recorded ones";
    group.case(WeCall, rule, alerts(lab, rabbit)).await;
    let rule = "a stray reply and impossible chunk counts stop nothing";
    group.case(PeerCalls, rule, bad_messages(lab, rabbit)).await;
    let rule = "the peer's rules catch each message that the reference dropped";
    group.case(Other, rule, peer_refuses_violations(lab, rabbit)).await;
    let rule = "20 clients in 64-byte chunks, among heartbeats, get their own replies";
    group.case(Other, rule, many_clients(lab, rabbit)).await;
    let rule = "with the exchanges renamed, the usual ones are not declared";
    group.case(Other, rule, renamed(lab, rabbit)).await;
}

async fn client(rabbit: &Server, settings: Settings) -> Result<Client> {
    let builder = Client::builder(rabbit.url()).settings(settings);
    Ok(builder.timeout(MAX_WAIT).start().await?)
}

pub(super) fn small_chunks() -> Settings {
    let mut settings = Settings::default();
    (settings.max_payload_size, settings.message_wait) = (64, MAX_WAIT);
    settings
}

async fn calls(lab: &Lab, rabbit: &Server) -> Result<()> {
    let name = lab.unique("foreign");
    let _service = peer::service(lab, rabbit, &name).await?;
    let client = client(rabbit, small_chunks()).await?;
    client.set(&name, 2.25).await?;
    assert_eq!(client.get::<Reading<f64>>(&name).await?.value_raw, 2.25);

    let (echo, long) = (format!("{name}.echo"), json!({"text": "µ€".repeat(2500)}));
    assert_eq!(client.cmd::<Value>(&echo, &long).await?, long);
    let traced = client.call(Operation::Cmd, &echo).correlation_id("trace");
    assert_eq!(traced.await?.into_message().correlation_id, "trace");

    let failed = client.cmd::<()>(&format!("{name}.fail"), json!({"code": 1001})).await;
    assert_eq!(failed.err().and_then(|error| error.code()), Some(1001));
    let unknown = client.ping("nobody").await.err().context("nobody answered")?;
    assert_eq!((unknown.kind(), unknown.may_have_run()), (ErrorKind::NotFound, false));
    Ok(())
}

async fn broadcast(lab: &Lab, rabbit: &Server) -> Result<()> {
    let names = [lab.unique("foreign"), lab.unique("ours")];
    let _foreign = peer::service(lab, rabbit, &names[0]).await?;
    let ours = Service::builder(rabbit.url(), names[1].as_str());
    let ours = ours.start().await?;
    let second = Service::builder(rabbit.url(), names[0].as_str()).start().await;
    assert_eq!(second.err().map(|e| e.kind()), Some(ErrorKind::Denied));
    lab::until("both services answer one ping", async || {
        let ping = ours.client().broadcast("ping");
        let replies = ping.collect(Duration::from_secs(1)).await.unwrap_or_default();
        (names.iter()).all(|name| replies.iter().any(|r| r.sender().service_name() == name))
    })
    .await
}

async fn alerts(lab: &Lab, rabbit: &Server) -> Result<()> {
    let file = recording::committed(super::ALERTS)?;
    let mut peer = Peer::start(lab, rabbit).await?;
    peer.bind("alerts", "sensor_value.steady").await?;
    let readings = parking_lot::Mutex::new([10.0, 10.5, 12.0].into_iter());
    let steady = Sensor::new("steady", move || std::future::ready(Ok(readings.lock().next())))
        .calibration(|raw: f64| raw)
        .log_interval(Duration::from_millis(100))
        .log_on_change(1.0, 0.5, Duration::MAX);
    let service = Service::builder(rabbit.url(), "logger").endpoint(steady);
    let _service = service.heartbeat_interval(Duration::from_millis(100)).start().await?;

    let lines = file.vectors.iter();
    for recorded in lines.filter(|line| line["routing_key"] == "sensor_value.steady") {
        recording::expect_same(&payload(&peer.receive().await?)?, &payload(recorded)?)?;
    }
    peer.bind("alerts", "heartbeat.logger").await?;
    let heartbeat = payload(&peer.receive().await?)?;
    let id: dripline::LockoutKey = heartbeat["id"].as_str().context("no id")?.parse()?;
    assert_eq!(heartbeat, json!({"name": "logger", "id": id.to_string()}));
    peer.leave().await
}

async fn bad_messages(lab: &Lab, rabbit: &Server) -> Result<()> {
    let name = lab.unique("sturdy");
    let service = Service::builder(rabbit.url(), name.as_str()).start().await?;
    let mut peer = Peer::start(lab, rabbit).await?;
    let recorded = recording::committed("builtin.jsonl")?.vectors;
    let address = recorded[1]["routing_key"].as_str().context("no reply")?;
    peer.bind("requests", address).await?;

    let (ping, reply) = (&recorded[0], &recorded[1]);
    for (line, place, code) in [
        (reply, "/0/1", None),
        (ping, "/5/2", None),
        (ping, "/0/0", None),
        (ping, "/0/4000000000", Some(303)),
        (ping, "/0/1", Some(0)),
    ] {
        let mut line = line.clone();
        line["routing_key"] = name.as_str().into();
        line["properties"]["message_id"] = (lab.unique("id") + place).into();
        peer.publish(&[line]).await?;
        if let Some(code) = code {
            assert_eq!(header(&peer.receive().await?, "return_code"), code);
        }
    }
    assert_eq!(service.stats().bad_messages, 3);
    peer.leave().await
}

/// Checks that the peer does refuse a message that breaks the rules.
async fn peer_refuses_violations(lab: &Lab, rabbit: &Server) -> Result<()> {
    let mut peer = Peer::start(lab, rabbit).await?;
    let key = lab.unique("judged");
    peer.bind("requests", &key).await?;
    let mut lines = recording::committed("edge_cases.jsonl")?.vectors;
    // The peer reads no void header.
    lines.retain(|line| line["no_reply"] == true && header(line, "lockout_key").is_string());
    assert_eq!(lines.len(), 8);
    for mut line in lines {
        // The probes' signed integers, empty key and timestamp would each be a violation of its
        // own.
        for name in ["message_type", "message_operation"] {
            if line["headers"][name]["type"] == "I" {
                line["headers"][name]["type"] = "i".into();
            }
        }
        line["headers"]["lockout_key"]["value"] = dripline::LockoutKey::NONE.to_string().into();
        line["headers"]["timestamp"]["value"] = "2026-12-21T09:53:03.182812Z".into();
        line["routing_key"] = key.as_str().into();
        if recording::name(&line).0 == "message_id_reused" {
            peer.publish(std::slice::from_ref(&line)).await?;
            peer.receive().await?;
        }
        peer.publish(std::slice::from_ref(&line)).await?;
        let judged = peer.ask(json!({"receive": true})).await?;
        assert_ne!(judged["faults"], json!([]), "{}", line["name"]);
    }
    peer.leave().await
}

async fn many_clients(lab: &Lab, rabbit: &Server) -> Result<()> {
    let name = lab.unique("busy");
    let service = Service::builder(rabbit.url(), fixtures::simple(&name));
    let service = service.settings(small_chunks());
    let _service = service.heartbeat_interval(Duration::from_millis(10)).start().await?;
    let target = &format!("{name}.echo");
    let mut clients = Vec::new();
    for _ in 0..20 {
        clients.push(client(rabbit, small_chunks()).await?);
    }
    let calls = clients.iter().enumerate().map(|(id, client)| async move {
        for call in 0..50 {
            let payload = json!({"call": [id, call], "text": "µΩ°".repeat(10)});
            assert_eq!(client.cmd::<Value>(target, &payload).await?, payload);
        }
        anyhow::Ok(())
    });
    try_join_all(calls).await.map(drop)
}

async fn renamed(lab: &Lab, rabbit: &Server) -> Result<()> {
    let mut peer = Peer::start(lab, rabbit).await?;
    for usual in ["requests", "alerts"] {
        peer.ask(json!({"delete": usual})).await?;
    }
    let mut settings = Settings::default();
    (settings.requests_exchange, settings.alerts_exchange) = (lab.unique("rq"), lab.unique("al"));
    let name = lab.unique("renamed");
    let service = Service::builder(rabbit.url(), Sensor::key_value_store(&name, 0).log_on_set());
    let _service = service.settings(settings.clone()).start().await?;
    let client = client(rabbit, settings.clone()).await?;
    peer.bind(&settings.alerts_exchange, "#").await?;
    client.set(&name, 1).await?;
    assert_eq!(payload(&peer.receive().await?)?, json!({"value_raw": 1}));
    for (exchange, exists) in
        [("requests", false), ("alerts", false), (&settings.requests_exchange, true)]
    {
        assert_eq!(peer.ask(json!({"exists": exchange})).await?["exists"], exists);
    }
    peer.leave().await
}
