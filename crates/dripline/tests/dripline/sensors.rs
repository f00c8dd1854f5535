//! Readings, calibration and logging.

use std::time::Duration;

use dripline::{Endpoint, Error, Reading, Sensor, Service, Subscription};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::timeout;

use crate::support::*;

const NEVER: Duration = Duration::MAX;

/// A sensor that is read every second, gives these values and then nothing. `"fault"` fails.
fn scripted(values: Value) -> Sensor {
    let values = Mutex::new(values.as_array().unwrap().clone().into_iter());
    let read = move || {
        let value = values.lock().next();
        std::future::ready(match value {
            Some(value) if value == "fault" => Err(Error::failed("no signal")),
            value => Ok(value),
        })
    };
    Sensor::new("s", read).log_interval(SECOND)
}

async fn watched(sensor: impl Into<Endpoint>) -> (Lab, Subscription) {
    let lab = Lab::of(sensor).await;
    let alerts = lab.client.subscribe(&["*.s"]).await.unwrap();
    (lab, alerts)
}

/// The raw values that are published within the next `seconds`.
async fn raw_values(alerts: &mut Subscription, seconds: u32) -> Value {
    let mut values = Vec::new();
    let gather = async {
        while let Some(alert) = alerts.next().await {
            values.push(alert.parse::<Reading>().unwrap().value_raw);
        }
    };
    timeout(seconds * SECOND, gather).await.unwrap_err();
    values.into()
}

#[tokio::test(start_paused = true)]
async fn only_changes_are_logged() {
    let off = f64::INFINITY;
    for (values, (absolute, fraction, interval), logged) in [
        (json!(["shut", "shut", "open"]), (0.0, 0.0, NEVER), json!(["shut", "open"])),
        (json!([0, 0, -1, 1]), (off, 0.5, NEVER), json!([0, -1, 1])),
        (json!([10, 10.5, 12]), (1.0, 0.5, NEVER), json!([10, 12])),
        (json!([-0.1, 0.1, 2]), (1.0, off, NEVER), json!([-0.1, 2])),
        // Measured from the last published value, so that a slow drift is seen.
        (json!([0, 0.6, 1.2, 1.8]), (1.0, off, NEVER), json!([0, 1.2])),
        (json!([1, 2, 3, 4, 5]), (off, off, 5 * SECOND / 2), json!([1, 4])),
        (json!([1, 1, "fault", 1]), (0.0, 0.0, Duration::ZERO), json!([1, 1, 1])),
    ] {
        let sensor = scripted(values).log_on_change(absolute, fraction, interval);
        let (_lab, mut alerts) = watched(sensor).await;
        assert_eq!(raw_values(&mut alerts, 10).await, logged);
    }
}

#[tokio::test(start_paused = true)]
async fn the_calibrated_value_is_checked_unless_the_raw_one_is_named() {
    for (field, logged) in [("value_cal", json!([1, 2])), ("value_raw", json!([1]))] {
        let sensor = scripted(json!([1, 2])).calibration(|raw: f64| 10.0 * raw);
        let sensor = sensor.log_on_change(5.0, f64::INFINITY, NEVER);
        let (_lab, mut alerts) = watched(sensor.check_field(field)).await;
        assert_eq!(raw_values(&mut alerts, 10).await, logged);
    }
}

#[tokio::test(start_paused = true)]
async fn a_failed_function_leaves_the_calibration_out_and_a_table_refuses() {
    let store = |name| Sensor::key_value_store(name, Value::Null);
    let table = store("table").calibration_table([("shut", 0), ("1", 7)]);
    let lab = Lab::with(store("log").calibration(f64::log2), |s| s.endpoint(table)).await;
    assert_eq!(lab.client.get::<Value>("log").await.unwrap(), Value::Null);
    for (name, raw, expected) in [
        ("log", json!(8), Ok(Some(json!(3.0)))),
        ("log", json!(-1), Ok(None)),
        ("log", json!("text"), Ok(None)),
        ("table", json!("shut"), Ok(Some(json!(0)))),
        ("table", json!(1.0), Ok(Some(json!(7)))),
        ("table", json!("ajar"), Err(304)),
    ] {
        lab.client.set(name, &raw).await.unwrap();
        let reading = lab.client.get::<Value>(name).await;
        let calibrated = reading.map(|reading| reading.get("value_cal").cloned());
        assert_eq!(calibrated.map_err(|e| e.code().unwrap()), expected, "{raw}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_set_is_logged_and_answered_with_the_reading() {
    let sensor = Sensor::key_value_store("s", 1).log_on_set();
    let (lab, mut alerts) = watched(sensor.log_routing_key_prefix("setting")).await;
    let reply = lab.client.set("s", 2).await.unwrap();
    assert_eq!(reply.parse::<Value>().unwrap(), json!({"value_raw": 2}));
    let alert = alerts.next().await.unwrap();
    assert_eq!(alert.routing_key, "setting.s");
    assert_eq!(alert.payload, reply.into_message().payload);
}

#[tokio::test(start_paused = true)]
async fn requests_change_the_schedule() {
    let (lab, mut alerts) = watched(Sensor::key_value_store("s", 1)).await;
    let client = &lab.client;
    assert_eq!(code(client.cmd::<()>("s.start_logging", ()).await), 304);
    assert_eq!(code(client.set("s.log_interval", 0.05).await), 304);
    assert_eq!(code(client.set("s.log_on_set", true).await), 304);
    client.set("s.log_interval", json!({"seconds": 2})).await.unwrap();
    assert_eq!(client.get::<Value>("s.log_interval").await.unwrap(), json!({"values": [2.0]}));
    assert_eq!(raw_values(&mut alerts, 5).await, json!([1, 1, 1]));
    client.cmd::<()>("s.stop_logging", ()).await.unwrap();
    client.cmd::<()>("s.scheduled_log", ()).await.unwrap();
    assert_eq!(raw_values(&mut alerts, 5).await, json!([1]));
    client.cmd::<()>("s.start_logging", ()).await.unwrap();
    assert_eq!(raw_values(&mut alerts, 3).await, json!([1, 1]));
}

#[tokio::test(start_paused = true)]
async fn scheduled_readings_wait_their_turn_and_are_not_saved_up() {
    let (endpoint, gate) = holding(scripted(json!([1, 2, 3, 4, 5, 6])).into());
    let (lab, mut alerts) = watched(endpoint).await;
    let _held = lab.start("s.hold").await;
    assert_eq!(raw_values(&mut alerts, 5).await, json!([]));
    gate.add_permits(1);
    assert_eq!(raw_values(&mut alerts, 1).await, json!([1, 2]));
}

#[tokio::test(start_paused = true)]
async fn scheduling_can_be_off_and_cannot_be_too_fast() {
    let lab = Lab::with(scripted(json!([1])), |s| s.enable_scheduling(false)).await;
    let mut alerts = lab.client.subscribe(&["#"]).await.unwrap();
    assert_eq!(raw_values(&mut alerts, 5).await, json!([]));
    let hasty = scripted(json!([])).log_interval(SECOND / 20);
    let error = Service::builder(broker(), hasty).start().await.unwrap_err();
    assert!(error.to_string().contains("at least 100 ms"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn text_that_reads_as_a_number_is_calibrated() {
    let store = |name| Sensor::key_value_store(name, Value::Null);
    let lab = Lab::with(store("float").calibration(|v: f64| 2.0 * v), |service| {
        let whole = store("whole").calibration(|v: u8| v + 1);
        let table = store("table").calibration_table([(1, "on")]);
        service.endpoint(whole).endpoint(table).endpoint(store("text").calibration(|v: String| v))
    })
    .await;
    for (name, raw, calibrated) in [
        ("float", "+1.50000E+00", json!(3.0)),
        ("float", " -2\r", json!(-4.0)),
        ("float", "OVLD", Value::Null),
        ("float", "nan", Value::Null),
        ("whole", "+7.000E+00", json!(8)),
        ("whole", "7.5", Value::Null),
        ("table", "+1", json!("on")),
        ("text", "007", json!("007")),
    ] {
        lab.client.set(name, raw).await.unwrap();
        let reading: Value = lab.client.get(name).await.unwrap();
        assert_eq!((&reading["value_raw"], &reading["value_cal"]), (&json!(raw), &calibrated));
    }
}

#[tokio::test(start_paused = true)]
async fn a_dead_band_holds_for_numeric_text_and_a_negative_one_logs_everything() {
    let texts = json!(["+1.000E+01", "+1.001E+01", "+1.002E+01", "+2.000E+01"]);
    for (values, limit, logged) in [
        (texts, 0.5, json!(["+1.000E+01", "+2.000E+01"])),
        (json!([1, 1, 1]), -1.0, json!([1, 1, 1])),
    ] {
        let sensor = scripted(values).log_on_change(limit, f64::INFINITY, NEVER);
        let (_lab, mut alerts) = watched(sensor.check_field("any_name")).await;
        assert_eq!(raw_values(&mut alerts, 10).await, logged);
    }
}
