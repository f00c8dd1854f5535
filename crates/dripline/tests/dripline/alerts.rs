//! Alerts, heartbeats and monitors.

use dripline::{Client, Error, Health, HeartbeatMonitor, wire::Message};
use serde_json::{Value, json};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn heartbeats_start_after_a_full_interval_and_keep_their_id() {
    let lab = Lab::of("e").await;
    let start = tokio::time::Instant::now();
    let mut alerts = lab.client.subscribe(&["heartbeat.e"]).await.unwrap();
    let first = alerts.next().await.unwrap();
    assert_eq!(start.elapsed(), 60 * SECOND);
    assert_eq!(first.parse::<Value>().unwrap()["name"], "e");
    assert_eq!(alerts.next().await.unwrap().payload, first.payload);

    let (mut monitor, sent) = (HeartbeatMonitor::default(), first.time().unwrap());
    monitor.expect("silent");
    monitor.observe(&first, sent + 100 * SECOND).unwrap();
    let later = sent + 400 * SECOND;
    let expected_at = later - monitor.silence("silent", later).unwrap();
    for (age, heard, silent) in [
        (120, Health::Ok, Health::Unknown),
        (121, Health::Warning, Health::Warning),
        (301, Health::Critical, Health::Critical),
    ] {
        let health = |name, now| monitor.report(now).find(|(known, _)| *known == name).unwrap().1;
        assert_eq!(health("e", sent + age * SECOND), heard);
        assert_eq!(health("silent", expected_at + age * SECOND), silent);
    }
}

#[tokio::test(start_paused = true)]
async fn a_consumer_gets_its_alerts_in_order_and_outlives_its_errors() {
    let relay = |client: Client, alert: Message| async move {
        let number: u8 = alert.parse()?;
        if number == 2 {
            return Err(Error::failed("not this one"));
        }
        client.status_message("notice", &number.to_string()).await
    };
    let lab = Lab::with("e", |s| s.on_alert(&["a.*", "b"], relay)).await;
    let mut relayed = lab.client.subscribe(&["status_message.e.notice"]).await.unwrap();
    for (key, number) in [("a.x", 1), ("b", 2), ("c", 3), ("b", 4)] {
        lab.client.alert(key, number).await.unwrap();
    }
    lab.service.shutdown().await;
    lab.client.shutdown().await;
    assert_eq!(relayed.next().await.unwrap().payload, "\"1\"");
    assert_eq!(relayed.next().await.unwrap().payload, "\"4\"");
    assert_eq!(relayed.next().await, None);
}

#[tokio::test(start_paused = true)]
async fn a_monitor_sees_whole_messages_and_takes_none() {
    let lab = Lab::of(echo("e")).await;
    let mut traffic = lab.client.monitor(&["#"], &[]).await.unwrap();
    let long = json!({"text": "é".repeat(20_000)});
    assert_eq!(lab.client.cmd::<Value>("e.echo", &long).await.unwrap(), long);
    for kind in ["request", "reply"] {
        let seen = traffic.next().await.unwrap();
        assert_eq!((seen.kind.as_str(), seen.parse().unwrap()), (kind, long.clone()));
    }
}
