//! `EthernetSCPIService` and its entities.

use dl_serve::Modules;
use serde_json::{Value, json};

use crate::support::*;

const VOLT: &str = "endpoints: [{name: volt, module: SimpleSCPIEntity, base_str: VOLT}]";

fn raw(text: &str) -> Result<Value, i64> {
    Ok(json!({ "value_raw": text }))
}

#[tokio::test(flavor = "multi_thread")]
async fn the_simple_entities_send_what_the_reference_sends() {
    let device = Device::answering("+1.50000E+00").await;
    let file = device.file(
        "endpoints:
  - {name: volt, module: SimpleSCPIEntity, base_str: VOLT, calibration: '2*{}'}
  - {name: fresh, module: SimpleSCPIEntity, base_str: 'A{1}', get_on_set: true}
  - {name: reader, module: SimpleSCPIGetEntity, base_str: READ}
  - {name: writer, module: SimpleSCPISetEntity, base_str: OUT}",
    );
    let meter = Running::stock(&file.replace("SCPIService", "SCPIProvider")).await;
    assert_eq!(device.received(), ["*OPC?"]);
    assert_eq!(meter.get("volt").await, Ok(json!({"value_raw": "+1.50000E+00", "value_cal": 3.0})));
    assert_eq!(meter.set("volt", 1e-5).await, Ok(json!("+1.50000E+00")));
    assert_eq!(meter.set("fresh", true).await, raw("+1.50000E+00"));
    assert_eq!(meter.get("reader").await, raw("+1.50000E+00"));
    meter.set("writer", "'007'").await.unwrap();
    let sent = ["VOLT?", "VOLT 1e-05;VOLT?", "A{1} True;A{1}?", "A{1}?", "READ?", "OUT 007;*OPC?"];
    assert_eq!(device.received(), sent);

    assert_eq!([meter.set("reader", 1).await, meter.get("writer").await], [Err(306), Err(306)]);
    for value in [json!("1\n*RST"), json!(null), json!([1]), json!({"a": 1})] {
        assert_eq!(meter.set("volt", value).await, Err(304));
    }
    assert_eq!(meter.get("volt.name").await, Ok(json!({"values": ["volt"]})));
    assert!(device.received().is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn format_entity_maps_formats_and_extracts() {
    let device = Device::answering("T= 4.2 K").await;
    let meter = Running::stock(&device.file(
        r"endpoints:
  - {name: cold, module: FormatEntity, get_str: 'TEMP?', extract_raw_regex: '(?P<value_raw>[\d.]+) K'}
  - {name: odd, module: FormatEntity, get_str: 'TEMP?', extract_raw_regex: '(?P<value_raw>\d+) V'}
  - {name: table, module: FormatEntity, set_str: 'OUT {}', set_value_map: {open: ON, 1: 1.50}}
  - {name: scaled, module: FormatEntity, set_str: 'F {0:.3f},{0}', set_value_map: '{}/4'}
  - {name: lower, module: FormatEntity, set_str: 'M {}'}
  - {name: kept, module: FormatEntity, set_str: 'M {}', set_value_lowercase: false}",
    ))
    .await;
    assert_eq!([meter.get("cold").await, meter.get("odd").await], [raw("4.2"), Err(304)]);
    device.received();
    for (name, value) in [
        ("table", json!("OPEN")),
        ("table", json!(1)),
        ("scaled", json!(1)),
        ("lower", json!("AC")),
        ("kept", json!("AC")),
    ] {
        assert_eq!(meter.set(name, value).await, Ok(json!("T= 4.2 K")));
    }
    assert_eq!(
        [meter.set("table", "ajar").await, meter.set("scaled", "x").await],
        [Err(304), Err(304)]
    );
    assert_eq!([meter.set("cold", 1).await, meter.get("table").await], [Err(306), Err(306)]);
    assert_eq!(device.received(), ["OUT ON", "OUT 1.5", "F 0.250,0.25", "M ac", "M AC"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn send_to_device_passes_commands_through() {
    let device = Device::start(|line| Some(usual(line).unwrap_or(format!(" {line} \n")))).await;
    let meter = Running::stock(&device.file("")).await;
    let send = async |arguments| meter.cmd("meter.send_to_device", arguments).await;
    assert_eq!(send(json!(["A?"])).await, Ok(json!(" A? ")));
    assert_eq!(send(json!({"commands": ["A?", "B?"]})).await, Ok(json!(" A? ; B? ")));
    assert_eq!([send(json!(["A?\nB?"])).await, send(json!([5])).await], [Err(304), Err(304)]);
}

#[tokio::test(flavor = "multi_thread")]
async fn after_a_hang_up_a_get_is_repeated_and_a_set_is_not() {
    let mut replies = [None, Some("2\n"), None, None, None, Some("3\n")].into_iter();
    let script = move |line: &str| usual(line).or_else(|| replies.next()?.map(String::from));
    let device = Device::start(script).await;
    let meter = Running::stock(&device.file(VOLT)).await;
    assert_eq!(meter.get("volt").await, raw("2"));
    assert_eq!(device.received(), ["*OPC?", "VOLT?", "*OPC?", "VOLT?"]);
    assert_eq!(meter.set("volt", 5).await, Err(202));
    assert_eq!(device.received(), ["VOLT 5;VOLT?"]);
    assert_eq!([meter.get("volt").await, meter.get("volt").await], [Err(202), raw("3")]);

    drop(device);
    until(async || meter.get("volt").await == Err(201)).await;
    meter.client.ping("meter").await.unwrap();
}

/// The instrument is behind a gateway, which hands the reply to the next connection.
#[tokio::test(flavor = "multi_thread")]
async fn a_late_reply_never_answers_the_next_command() {
    let late_reply_arrives = async |handshake| {
        let mut owed = String::new();
        let device = Device::start(move |line| match line {
            CONNECTED => Some(std::mem::take(&mut owed)),
            "VOLT?" => Some("fresh\n".into()),
            _ => usual(line).or_else(|| {
                owed = "late\n".into();
                Some(String::new())
            }),
        })
        .await;
        let file = device.file(&format!("socket_timeout: 2\n{handshake}\n{VOLT}"));
        let meter = Running::stock(&file).await;
        assert_eq!(meter.set("volt", 5).await, Err(202));
        assert_eq!(meter.get("volt").await, raw("fresh"));
        assert_eq!(device.received().iter().filter(|line| line.starts_with("VOLT 5")).count(), 1);
    };
    tokio::join!(late_reply_arrives(""), late_reply_arrives("cmd_at_reconnect: null"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_greeting_is_swallowed_and_an_echo_removed() {
    let device = Device::start(|line| match line {
        CONNECTED => Some("Welcome\n".into()),
        "" => Some("\n".into()),
        "WRONG?" => Some("other\n7\n".into()),
        _ => Some(format!("{line}\n7\n")),
    })
    .await;
    let keys = "cmd_at_reconnect: [null, '', 'ID?']\nreconnect_test: 7\nreply_echo_cmd: true";
    let meter = Running::stock(&device.file(&format!("{keys}\n{VOLT}"))).await;
    assert_eq!(meter.get("volt").await, raw("7"));
    assert_eq!(device.received(), ["", "ID?", "VOLT?"]);
    assert_eq!(meter.cmd("meter.send_to_device", json!(["WRONG?"])).await, Err(202));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_failed_connection_test_stops_the_start() {
    let device = Device::answering("unused").await;
    Running::stock(&device.file("reconnect_test: '1'")).await.server.shutdown().await;
    let failed = Running::start(&Modules::stock(), &device.file("reconnect_test: OK")).await;
    let error = failed.err().unwrap().to_string();
    assert!(error.ends_with("it answered \"1\", and reconnect_test is \"OK\""), "{error}");
}
