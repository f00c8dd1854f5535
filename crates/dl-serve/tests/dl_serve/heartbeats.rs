//! `HeartbeatMonitor` and its trackers.

use std::time::Duration;

use dripline::wire::{Kind, Message, SenderInfo};
use serde_json::{Value, json};

use crate::support::*;

fn file(keys: &str) -> String {
    format!(
        "name: monitor\nmodule: HeartbeatMonitor\nalert_keys: ['heartbeat.#']\n{keys}\n\
         alert_key_parser_re: 'heartbeat\\.(?P<service_name>\\w+)'\n\
         endpoints: [{{name: tracker, module: HeartbeatTracker, service_name: pump}}]"
    )
}

async fn status(monitor: &Running) -> Value {
    monitor.get("tracker.status").await.unwrap()["values"][0].take()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_service_that_never_reports_turns_critical() {
    let monitor =
        Running::stock(&file("warning_threshold_s: 0.05\ncritical_threshold_s: 0.1")).await;
    until(async || status(&monitor).await == "Status.CRITICAL").await;
    monitor.set("tracker.is_active", false).await.unwrap();
    assert_eq!(status(&monitor).await, "Status.UNKNOWN");
    assert_eq!(monitor.get("monitor").await, Err(306));
}

#[tokio::test(flavor = "multi_thread")]
async fn age_counts_from_the_heartbeats_timestamp() {
    let a_century = Duration::from_secs(100 * 365 * 86_400).as_secs();
    let monitor = Running::stock(&file(&format!("critical_threshold_s: {a_century}"))).await;
    assert_eq!(status(&monitor).await, "Status.OK");
    let mut old = Message::new(Kind::Alert, "heartbeat.pump", SenderInfo::local("pump"), "{}");
    old.timestamp = "2020-01-01T00:00:00.000000Z".into();
    monitor.client.send(old).await.unwrap();
    until(async || status(&monitor).await == "Status.WARNING").await;
    monitor.client.alert("heartbeat.pump", ()).await.unwrap();
    until(async || status(&monitor).await == "Status.OK").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn unknown_services_are_added_unless_that_is_off() {
    for (adds, expected) in [(true, vec!["hbmon_other", "tracker"]), (false, vec!["tracker"])] {
        let monitor = Running::stock(&file(&format!("add_unknown_heartbeats: {adds}"))).await;
        let last =
            async || monitor.get("tracker.last_timestamp").await.unwrap()["values"][0].as_f64();
        let mut old = Message::new(Kind::Alert, "heartbeat.pump", SenderInfo::local("pump"), "{}");
        old.timestamp = "2020-01-01T00:00:00.000000Z".into();
        monitor.client.alert("heartbeat.other", ()).await.unwrap();
        // Alerts are handled in order, so this one shows that the first has been.
        monitor.client.send(old).await.unwrap();
        until(async || last().await < Some(1.6e9)).await;
        let report = monitor.cmd("monitor.run_checks", json!({})).await.unwrap();
        let entries =
            report.as_object().unwrap().values().flat_map(|list| list.as_array().unwrap());
        let mut names: Vec<_> = entries.map(|entry| entry["name"].as_str().unwrap()).collect();
        names.sort();
        assert_eq!(names, expected);
    }
}
