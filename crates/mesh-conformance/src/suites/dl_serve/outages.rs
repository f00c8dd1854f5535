//! A small lab, in which the instrument, the database and the broker each go away and come back.

use anyhow::{Result, ensure};
use dripline::Reading;
use serde_json::{Value, json};

use super::{Mesh, code, create_table, instrument_file, logger_file, postgres::Postgres, stop};
use crate::lab::{self, Kind, Lab, Setup};

const ENTITIES: &str = "heartbeat_interval_s: 0.2
endpoints:
  - {name: volt, module: SimpleSCPIEntity, base_str: VOLT, calibration: '2*{}'}
  - {name: count, module: SimpleSCPIGetEntity, base_str: COUNT, calibration: '{}/2', log_interval: 0.1}
  - {name: slow, module: SimpleSCPISetEntity, base_str: SLOW}
  - {name: output, module: FormatEntity, get_str: 'OUTP?', set_str: 'OUTP {};*OPC?',
     set_value_map: {on: 1, off: 0}, calibration: {1: on, 0: off}, get_on_set: true}
  - {name: note, module: KeyValueStore, initial_value: first}";

const MONITOR: &str = r"name: monitor
module: HeartbeatMonitor
alert_keys: ['heartbeat.#']
alert_key_parser_re: 'heartbeat\.(?P<service_name>\w+)'
time_between_checks_s: 0.5
warning_threshold_s: 1
critical_threshold_s: 2
endpoints:
  - {name: meter_tracker, module: HeartbeatTracker, service_name: meter}
  - {name: absent_tracker, module: HeartbeatTracker, service_name: absent}";

const CONSUMER: &str = "{name: consumer, module: AlertConsumer, alert_keys: ['status_message.#']}";

pub(super) async fn run(lab: &Lab, postgres: &mut Postgres) -> Result<()> {
    let rabbit = lab.private(Setup::new(Kind::Amqp)).await?;
    let (mesh, port) = (Mesh::new(lab, &rabbit).await?, lab::free_port()?);
    postgres.start().await?;
    postgres.sql(&create_table("lab")).await?;
    let instrument = mesh.instrument(port).await?;
    let logger = mesh.serve(&logger_file("lab", "#", postgres.port)).await?;
    let (monitor, consumer) = (mesh.serve(MONITOR).await?, mesh.serve(CONSUMER).await?);
    let meter = mesh.serve(&(instrument_file("meter", port) + ENTITIES)).await?;
    let all_is_well = async |when: &str| {
        let volt = async || mesh.client.get::<Value>("volt").await.ok();
        let reading = json!({"value_raw": "+1.50000E+00", "value_cal": 3.0});
        lab::until("the meter answers", async || volt().await.as_ref() == Some(&reading)).await?;
        let output: Reading<String> = mesh.client.set("output", "ON").await?.parse()?;
        assert_eq!(output.value_cal.as_deref(), Some("on"));
        let so_far = mesh.until("lab.counts", Value::is_object).await?["received"].as_u64();
        mesh.until("lab.counts", |counts| counts["inserted"].as_u64() > so_far).await?;
        mesh.until("meter_tracker.status", |status| status == "Status.OK").await?;
        let told = async || {
            mesh.client.status_message("notice", when).await.is_ok()
                && consumer.log().contains(when)
        };
        lab::until("the consumer has the alert", told).await
    };
    all_is_well("at first").await?;
    mesh.client.set("note", "kept").await?;

    // The reply to this set comes only once the next command has been dialled for.
    assert_eq!(code(mesh.client.set("slow", 1).await), Some(202));
    assert_eq!(mesh.client.get::<Value>("volt").await?["value_raw"], "+1.50000E+00");
    assert_eq!(instrument.log().matches("SLOW 1;*OPC?").count(), 1);
    drop(instrument);
    let is_away = async || code(mesh.client.get::<Value>("volt").await) == Some(201);
    lab::until("the instrument is missed", is_away).await?;
    let is_failed_reading = |line: &str| line.contains("count") && line.contains("cannot connect");
    lab::until("a scheduled reading fails", async || meter.log().lines().any(is_failed_reading))
        .await?;
    let _instrument = mesh.instrument(port).await?;
    all_is_well("after the instrument's outage").await?;

    postgres.crash().await?;
    mesh.until("lab.counts", |counts| counts["buffered"].as_u64() >= Some(5)).await?;
    postgres.start().await?;
    all_is_well("after the database's outage").await?;

    rabbit.kill().await?;
    let is_missed = async || monitor.log().contains("CRITICAL: no heartbeat of meter");
    lab::until("the monitor misses the meter", is_missed).await?;
    rabbit.start().await?;
    all_is_well("after the broker's outage").await?;
    assert_eq!(mesh.client.get::<Value>("note").await?["value_raw"], "kept");
    assert_eq!(mesh.attribute("absent_tracker.status").await?, "Status.CRITICAL");

    stop(meter).await?;
    mesh.until("meter_tracker.status", |status| status == "Status.CRITICAL").await?;
    let log = stop(logger).await?;
    let rows = "SELECT count(DISTINCT timestamp) FROM lab WHERE value_cal = value_raw / 2";
    let rows = postgres.sql(rows).await?;
    assert_eq!(postgres.sql("SELECT count(*) FROM lab").await?, rows);
    ensure!(log.contains(&format!("received={rows} inserted={rows} refused=0 dropped=0")), log);
    stop(monitor).await.and(stop(consumer).await).map(drop)
}
