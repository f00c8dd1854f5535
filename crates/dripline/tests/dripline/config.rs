//! Configuration files, credentials and their precedence.

use std::path::PathBuf;

use dripline::{Config, ConfigLoader, ReturnCode};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::*;

struct Home(TempDir);

impl Home {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.0.path().join(name);
        std::fs::write(&path, content).unwrap();
        path
    }

    fn loader(&self, variables: &[(&str, &str)]) -> ConfigLoader {
        let home = ("HOME", self.0.path().to_str().unwrap());
        Config::loader().environment(variables.iter().copied().chain([home]))
    }
}

fn login(loader: ConfigLoader) -> String {
    let config = loader.load().unwrap();
    let server = config.broker().clone().into_dial().unwrap().servers.remove(0);
    let [user, password] = [server.user, server.password].map(Option::unwrap_or_default);
    assert!(!format!("{config:?}").contains("secret"));
    format!("{}:{}", user.expose(), password.expose())
}

#[test]
fn later_sources_win_key_by_key() {
    let home = Home::new();
    let broker = |loader: ConfigLoader| loader.load().unwrap().broker().to_string();
    assert_eq!(broker(home.loader(&[])), "amqp://localhost:5672");
    home.write(".dripline_mesh.yaml", "broker: home\nbroker_port: 1\n");
    assert_eq!(broker(home.loader(&[])), "amqp://home:1");
    let file = home.write("c.yaml", "dripline_mesh:\n  broker_port: 'ENV{A}ENV{B}'\n");
    let loader = home.loader(&[("A", "2"), ("B", "3")]).file(&file);
    assert_eq!(broker(loader.clone()), "amqp://home:23");
    assert_eq!(broker(loader.set("dripline_mesh.broker", "::1")), "amqp://[::1]:23");
    let unset = home.loader(&[]).file(&file).load().unwrap_err().to_string();
    assert_eq!(unset, "dripline_mesh: broker_port: the environment variable A is not set");
}

#[test]
fn credentials_go_from_the_auth_file_to_the_options() {
    let home = Home::new();
    let groups = r#"{"slack": {}, "dripline": {"username": "filed", "password": "secret1"}}"#;
    let auth_file = home.write("auth.json", groups);
    let with_file = |variables| home.loader(variables).set("auth_file", auth_file.to_str());
    assert_eq!(login(home.loader(&[]).password("secret0")), "guest:secret0");
    assert_eq!(login(with_file(&[])), "filed:secret1");
    let loader = with_file(&[("DRIPLINE_USER", "env"), ("DRIPLINE_PASSWORD", "secret2")]);
    assert_eq!(login(loader.clone()), "env:secret2");
    let loader = loader.password_file(home.write("password", "\u{feff}secret 3\r\n"));
    assert_eq!(login(loader.clone()), "env:secret 3");
    assert_eq!(login(loader.username("given").password("secret4")), "given:secret4");
}

#[test]
fn a_password_is_taken_as_it_was_typed() {
    let home = Home::new();
    let filed = |name, content| {
        let path = home.write(name, content);
        login(home.loader(&[]).set("auth_file", path.to_str()))
    };
    for typed in ["0123", "0x1F", "1.50", "1e3", "True", "123456789012345678901234"] {
        let content = format!("other: [1]\ndripline:\n  password: {typed}\n");
        assert_eq!(filed("auth.yaml", content), format!("guest:{typed}"));
    }
    let number = r#"{"dripline": {"password": 1234}}"#;
    assert_eq!(filed("auth.json", number.into()), "guest:1234");

    let inline = home.write("c.yaml", "auth_groups: {dripline: {password: {value: 0123}}}");
    let error = home.loader(&[]).file(inline).load().unwrap_err();
    assert_eq!(error.to_string(), "password: value: it must be a string; put it in quotes");

    let from_file = |content| home.loader(&[]).password_file(home.write("password", content));
    assert_eq!(login(from_file("\n a b \r\n \t\r\n")), "guest: a b ");
    for content in ["", " \n", "a\nb"] {
        let error = from_file(content).load().unwrap_err().to_string();
        assert!(error.ends_with("exactly one line of text"), "{error}");
    }
}

#[test]
fn a_bad_file_is_named_with_its_line_and_not_quoted() {
    let home = Home::new();
    for (name, content) in [
        ("auth.json", "{\"dripline\":\n{\"password\": \"secret\" x}}"),
        ("auth.yaml", "dripline:\n  password: \"secret\" x\n"),
    ] {
        let path = home.write(name, content);
        let loader = home.loader(&[]).set("auth_file", path.to_str());
        let error = loader.load().unwrap_err().to_string();
        assert!(error.contains(name) && error.contains("line 2"), "{error}");
        assert!(!error.contains("secret"), "{error}");
    }
}

#[test]
fn return_codes_come_from_a_list_or_a_file() {
    let home = Home::new();
    let list = json!([{"name": "quench", "value": 1001, "description": "The magnet quenched"}]);
    let file = home.write("codes.yaml", list.to_string());
    for codes in [list, file.to_str().into()] {
        let config = home.loader(&[]).set("dripline_mesh.return_codes", codes);
        let config = config.load().unwrap();
        assert_eq!(config.return_code("quench"), Some(ReturnCode::new(1001)));
        assert_eq!(config.describe(ReturnCode::new(1001)), Some("The magnet quenched"));
    }
}

#[tokio::test(start_paused = true)]
async fn a_python_service_file_runs_as_windows_saves_it() {
    let text = "\u{feff}runtime-config:\r
  name: store\r
  heartbeat_interval_s: '5'\r
  endpoints:\r
    - {name: gain, module: KeyValueStore, initial_value: 1, get_on_set: on,\r
       calibration: {1: low, 2: high}}\r
    - {name: valve, module: KeyValueStore, initial_value: off, calibration: {off: 0, on: 1},\r
       log_interval: {minutes: 5}}\r
";
    let home = Home::new();
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let loader = home.loader(&[]).file(home.write("store.yaml", utf16));
    let config = loader.set("dripline_mesh.broker", broker()).load().unwrap();
    let service = config.service(config.name().unwrap()).unwrap();
    let _service = service.start().await.unwrap();
    let client = config.client().start().await.unwrap();
    let mut alerts = client.subscribe(&["#"]).await.unwrap();

    let gain: Value = client.set("gain", 2).await.unwrap().parse().unwrap();
    assert_eq!(gain, json!({"value_raw": 2, "value_cal": "high"}));
    let valve: Value = alerts.next().await.unwrap().parse().unwrap();
    assert_eq!(valve, json!({"value_raw": "off", "value_cal": 0}));
    assert_eq!(alerts.next().await.unwrap().routing_key, "heartbeat.store");
}

#[test]
fn what_needs_python_or_is_misspelt_is_refused_by_name() {
    let home = Home::new();
    for (keys, expected) in [
        ("module: EthernetSCPI", "the module \"EthernetSCPI\" is Python code"),
        ("module: KeyValueStore, calibration: '{}*{}'", "calibration: {} may stand only once"),
        ("module: KeyValueStore, log_intervall: 1", "did you mean \"log_interval\"?"),
        ("module: KeyValueStore, log_interval: {minute: 1}", "did you mean \"minutes\"?"),
        ("module: KeyValueStore, log_on_set: true", "log_on_set needs get_on_set"),
    ] {
        let file = home.write("c.yaml", format!("endpoints: [{{name: e, {keys}}}]"));
        let config = home.loader(&[]).file(file).load().unwrap();
        let error = config.service("own").unwrap_err().to_string();
        assert!(error.starts_with("endpoint \"e\": ") && error.contains(expected), "{error}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_file_may_lack_a_name_and_have_formulas_and_quoted_text() {
    let text = r#"
endpoints:
  - {name: serial, module: KeyValueStore, initial_value: "'007'", max_absolute_change: -1}
  - {name: gain, module: KeyValueStore, initial_value: 1, calibration: '2*{}',
     max_fractional_change: .inf}
  - {name: mask, module: KeyValueStore, initial_value: 010, calibration: "'a' if {} else 'b'"}
"#;
    let home = Home::new();
    let loader = home.loader(&[]).file(home.write("c.yaml", text));
    let loader = loader.set("endpoints.1.initial_value", "+1.50000E+00");
    let config = loader.set("dripline_mesh.broker", broker()).load().unwrap();
    assert_eq!(config.name().unwrap(), "dlpy_service");
    let _service = config.service("own").unwrap().start().await.unwrap();
    let client = config.client().start().await.unwrap();
    let get = async |name| client.get::<Value>(name).await.unwrap();
    assert_eq!(get("serial").await, json!({"value_raw": "007"}));
    assert_eq!(get("gain").await, json!({"value_raw": "+1.50000E+00", "value_cal": 3.0}));
    assert_eq!(get("mask").await, json!({"value_raw": 8, "value_cal": "a"}));
    client.set("serial", "'008'").await.unwrap();
    assert_eq!(get("serial").await, json!({"value_raw": "008"}));
}

#[test]
fn the_files_of_version_4_are_read() {
    let home = Home::new();
    let groups = r#"{"amqp": {"broker": "filed", "username": "u", "password": "secret"},
                     "postgresql": {"username": "db", "password": ""}}"#;
    home.write("auth.json", groups);
    let load = |text: &str| home.loader(&[]).file(home.write("c.yaml", text));
    let old = load("runtime-config: {auth_file: ~/auth.json}");
    assert_eq!(login(old.clone()), "u:secret");
    let config = old.clone().load().unwrap();
    assert!(config.broker().to_string().ends_with("filed:5672"));
    let database = config.login("postgres").unwrap().map(|part| part.unwrap().expose().to_owned());
    assert_eq!(database, ["db", ""]);
    let given = old.set("dripline_mesh.broker", "given").load().unwrap();
    assert!(given.broker().to_string().ends_with("given:5672"));

    let section = "dripline: {broker: rabbit, broker-port: 1, auth-file: ~/auth.json,
                              alerts-exchange: loud, heartbeat-interval-s: 5}";
    assert_eq!(login(load(section)), "u:secret");
    let config = load(section).load().unwrap();
    assert!(config.broker().to_string().ends_with("rabbit:1"));
    assert_eq!(config.settings().alerts_exchange, "loud");
    assert_eq!(Value::from(config.keys().clone()), json!({"heartbeat_interval_s": 5}));
}

#[test]
fn a_mistake_has_the_file_and_line_of_its_key() {
    let home = Home::new();
    let store = "endpoints:\n  - name: e\n    module: KeyValueStore\n";
    for (name, text, line) in [
        ("c.yaml", "name: s\ndripline_mesh:\n  broker_port: many\n".into(), 3),
        ("c.yaml", "dripline:\n\n  broker-port: many\n".into(), 3),
        ("c.yaml", "runtime-config:\n  name: s\n  heartbeat_interval_s: soon\n".into(), 3),
        ("c.yaml", format!("{store}    log_interval: 0.05\n"), 4),
        ("c.yaml", format!("{store}    initial_value: ENV{{UNSET}}\n"), 4),
        ("c.yaml", format!("{store}\n    colour: red\n"), 5),
        ("c.yaml", format!("{store}  - module: KeyValueStore\n"), 4),
        ("c.yaml", format!("{store}  - module: KeyValueStore\n    name: a.b\n"), 5),
        ("c.json", "{\n\t\"endpoints\": [\n\t\t{\"name\": \"e\",\n\"module\": \"X\"}]}".into(), 4),
    ] {
        let file = home.write(name, &text);
        let error = home.loader(&[]).file(&file).load().and_then(|c| c.service("s")).unwrap_err();
        let origin = error.detail::<dripline::Origin>().map(ToString::to_string);
        assert_eq!(origin, Some(format!("{}, line {line}", file.display())), "{text}: {error}");
    }
}
