//! Reading service files, and the mistakes in them.

use dl_serve::Modules;
use dripline::Origin;
use serde_json::json;

use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_tutorials_store_runs_although_a_function_is_unknown() {
    let store = Running::stock(
        "runtime-config:
  auths_file: a slip that a service ignores
  endpoints:
    - {name: apples, module: KeyValueStore, initial_value: 0.75, calibration: '2*{}',
       get_on_set: True, log_on_set: True}
    - {name: pears, module: KeyValueStore, initial_value: 1.75, calibration: 'times3({})'}
    - {name: bare}",
    )
    .await;
    let mut alerts = store.client.subscribe(&["sensor_value.#"]).await.unwrap();
    let reading = json!({"value_raw": 2, "value_cal": 4});
    assert_eq!(store.set("apples", 2).await, Ok(reading.clone()));
    assert_eq!(alerts.next().await.unwrap().parse::<serde_json::Value>().unwrap(), reading);
    assert_eq!(store.get("pears").await, Ok(json!({"value_raw": 1.75})));
    assert_eq!(store.cmd("pears.throw_something", json!({})).await, Err(200));
    assert_eq!([store.get("dlpy_service").await, store.get("bare").await], [Err(306), Err(306)]);
}

#[test]
fn the_examples_files_are_valid() {
    let supply = build(&Modules::stock(), include_str!("../../examples/supply.yaml")).unwrap().0;
    assert_eq!(supply.endpoints().last(), Some(("supply_output", "FormatEntity")));
    let logger = build(&Modules::stock(), include_str!("../../examples/logger.yaml"));
    assert_eq!(logger.is_ok(), cfg!(feature = "postgres"));
}

#[test]
fn a_mistake_names_its_file_line_and_key() {
    let scpi = "module: EthernetSCPIService\nresponse_terminator: x\n";
    let entity = format!("{scpi}endpoints:\n- name: e\n  module: FormatEntity\n");
    let mut mistakes = vec![
        ("\nmodule: MuxerService".into(), 2, "module: \"MuxerService\" is unknown"),
        ("module: Servise".into(), 1, "docs/dl-serve.md; did you mean \"Service\"?"),
        ("module: KeyValueStore".into(), 1, "put it under `endpoints`"),
        ("nodename: old\nproviders: []".into(), 2, "providers: this is a file of dripline 2"),
        ("name: a.b".into(), 1, "name: the endpoint name \"a.b\" has a dot"),
        ("endpoints:\n- name: e\n- name: e".into(), 3, "endpoint \"e\": name: it is taken"),
        (
            "endpoints:\n- name: e\n  module: FormatEntity".into(),
            3,
            "needs a service of the module",
        ),
        ("module: EthernetSCPIService".into(), 1, "\"response_terminator\" is missing"),
        (format!("{scpi}socket_info: (host, 70000)"), 3, "socket_info: it must be"),
        (format!("{scpi}cmd_at_reconnect: []"), 3, "cmd_at_reconnect: it must be a list"),
        (format!("{scpi}socket_timeout: soon"), 3, "socket_timeout: \"soon\" is not a duration"),
        (format!("{entity}  get_reply_float: true"), 6, "get_reply_float: unknown key"),
        (format!("{entity}  set_str: '{{}} {{}}'"), 6, "set_str: {} may stand only once"),
        (format!("{entity}  extract_raw_regex: a"), 6, "it needs a group (?P<value_raw>...)"),
        (format!("{entity}  extract_raw_regex: (a"), 6, "extract_raw_regex: unclosed group"),
        (format!("{entity}  log_on_set: true"), 6, "log_on_set needs get_on_set"),
        ("module: HeartbeatMonitor\nalert_key_parser_re: x".into(), 2, "(?P<service_name>...)"),
        ("module: AlertConsumer\nalert_keys: ['']".into(), 2, "alert_keys: the pattern is empty"),
    ];
    if cfg!(feature = "postgres") {
        let logger = include_str!("../../examples/logger.yaml");
        mistakes.extend([
            (
                logger.replace("name: readings\ne", "name: reading\ne"),
                7,
                "did you mean \"readings\"",
            ),
            (logger.replace("127.0.0.1", "host:port"), 6, "database_server: it must be host"),
            (logger.replace("[value_cal]", "[{column: a}]"), 13, "each item must be a name, or"),
        ]);
    }
    for (text, line, expected) in mistakes {
        let error = build(&Modules::stock(), &text).unwrap_err();
        let origin = error.detail::<Origin>().map(ToString::to_string).unwrap_or_default();
        assert!(origin.ends_with(&format!("service.yaml, line {line}")), "{origin}: {error}");
        assert!(error.to_string().contains(expected), "{error}");
    }
}
