//! The recorded requests, sent to our services.

use anyhow::{Context, Result, ensure};
use dripline::{Client, LockoutKey};
use futures_util::future::join_all;
use serde_json::{Value, json};

use super::{
    fixtures,
    recording::{self, Step, header, payload},
};
use crate::vectors::{self, VectorFile};

/// Where we mean to answer otherwise than the reference, and with what.
const DIFFERENCES: &[(&str, &str, i64)] = &[
    // A key is ignored where it is not needed, and read in every 32-digit form.
    ("lockout", "04_unlocked_malformed_key", 0),
    ("lockout", "17_set_key_8_4_4_16", 0),
    ("lockout", "21_get_malformed_key", 0),
    ("lockout", "23_ping_malformed_key", 0),
    // A refused lock or unlock is "access denied".
    ("lockout", "11_relock_right_key", 307),
    ("lockout", "26_unlock_no_key", 307),
    ("lockout", "27_unlock_wrong_key", 307),
    ("lockout", "28_unlock_force_false", 307),
    ("builtin", "set_condition_not_an_integer", 304),
    ("builtin", "set_condition_no_argument", 304),
    ("builtin", "routing_key_suffix_is_not_a_specifier", 0),
    // Python's code, where the C++ examples each have their own.
    ("builtin", "unknown_command", 306),
    ("builtin", "unknown_command_child", 306),
    ("builtin", "get_not_implemented", 306),
    ("builtin", "set_not_implemented", 306),
    ("edge_cases", "bare_uuid_message_id", 0),
    ("edge_cases", "empty_body", 0),
    ("edge_cases", "unlock_locked_with_null_body", 0),
    ("python_store", "set_empty_values", 303),
];

/// Sends and receives messages in the format of the vectors.
pub(super) trait Caller {
    async fn bind(&mut self, exchange: &str, key: &str) -> Result<()>;
    /// False if no queue took them.
    async fn publish(&mut self, lines: &[Value]) -> Result<bool>;
    /// The next whole message.
    async fn receive(&mut self) -> Result<Value>;
}

/// Plays a file's requests to fresh services on the broker at `url`, and returns each one's rule
/// and outcome. They build on each other, so all are played whichever cases are wanted.
pub(super) async fn replay(
    file: &VectorFile,
    url: &str,
    caller: &mut impl Caller,
) -> Result<Vec<(String, Result<()>)>> {
    let services = fixtures::start(&file.name, url).await?;
    caller.bind("alerts", "sensor_value.#").await?;
    let mut fence = recording::committed("lockout.jsonl")?.vectors.remove(0);
    let is_store = file.name == "python_store.jsonl";
    fence["routing_key"] = if is_store { "store" } else { "simple" }.into();
    let address = vectors::text(&fence["properties"], "reply_to")?;
    caller.bind("requests", address).await?;
    let mut player = Player {
        fence,
        file: file.name.trim_end_matches(".jsonl"),
        client: services[0].client().clone(),
        caller,
        keys: Vec::new(),
    };
    let mut outcomes = Vec::new();
    for step in recording::steps(file).filter(|step| !step.chunks("request").is_empty()) {
        let rule = format!("{} {} is answered", file.name, step.name);
        outcomes.push((rule, player.play(step).await));
    }
    join_all(services.iter().map(|service| service.shutdown())).await;
    Ok(outcomes)
}

struct Player<'a, C> {
    file: &'a str,
    client: Client,
    caller: &'a mut C,
    /// An `is-locked`, which changes nothing and waits its turn.
    fence: Value,
    /// The keys that the recorded service made, each with the one that ours made instead.
    keys: Vec<(Value, Value)>,
}

impl<C: Caller> Player<'_, C> {
    async fn play(&mut self, step: Step<'_>) -> Result<()> {
        let mut requests = step.chunks("request");
        for request in &mut requests {
            let key = header(request, "lockout_key");
            if let Some((_, ours)) = self.keys.iter().find(|(recorded, _)| recorded == key) {
                request["headers"]["lockout_key"]["value"] = ours.clone();
            }
        }
        let request = &requests[0];
        if step.name == "unlock_locked_with_null_body" {
            let key: LockoutKey = header(request, "lockout_key").as_str().unwrap_or("").parse()?;
            self.client.with_key(key).lock("simple").await?;
        }
        if let Some(address) = request["properties"]["reply_to"].as_str() {
            self.caller.bind("requests", address).await?;
        }

        let routed = self.caller.publish(&requests).await?;
        let (replies, alerts) = (self.expected_replies(step)?, step.whole("alert")?);
        let is_silent = replies.is_empty() && request["no_reply"] != true;
        ensure!(routed != is_silent, "routed: {routed}");
        let mut received = Vec::new();
        for _ in 0..replies.len() + alerts.len() {
            received.push(self.caller.receive().await?);
        }
        self.expect_nothing_more().await?;
        for recorded in replies.iter().chain(&alerts) {
            let ours = received.iter().find(|ours| is_counterpart(ours, recorded));
            let ours = ours.with_context(|| format!("we sent {received:?}"))?;
            self.compare(step, ours, recorded)?;
        }
        Ok(())
    }

    fn expected_replies(&self, step: Step) -> Result<Vec<Value>> {
        let recorded = step.whole("reply")?;
        let mut differences = DIFFERENCES.iter();
        let Some((.., code)) = differences.find(|d| (d.0, d.1) == (self.file, step.name)) else {
            return Ok(recorded);
        };
        // The reference may not have answered at all.
        let request = &step.lines[0];
        let mut reply = recorded.into_iter().next().unwrap_or_else(|| {
            let sender = json!({"value": {"service_name": {"value": request["routing_key"]}}});
            json!({
                "routing_key": request["properties"]["reply_to"],
                "properties": {"correlation_id": request["properties"]["correlation_id"]},
                "headers": {"sender_info": sender},
            })
        });
        ensure!(header(&reply, "return_code") != code, "the listed difference is none");
        reply["headers"]["return_code"]["value"] = (*code).into();
        reply["body"] = match step.name {
            "21_get_malformed_key" => r#"{"value":5.0}"#,
            _ => "null",
        }
        .into();
        Ok(vec![reply])
    }

    fn compare(&mut self, step: Step, ours: &Value, recorded: &Value) -> Result<()> {
        let [code, expected] = [ours, recorded].map(|line| header(line, "return_code"));
        ensure!(code == expected, "the return code is {code}, not {expected}");
        let [id, expected_id] = [ours, recorded].map(|line| &line["properties"]["correlation_id"]);
        ensure!(code.is_null() || id == expected_id, "the correlation id is {id}");

        let (ours, mut recorded) = (payload(ours)?, payload(recorded)?);
        if step.name == "06_lock_generated_key" {
            self.keys.push((recorded["key"].take(), ours["key"].clone()));
            recorded["key"] = ours["key"].clone();
        }
        if let Some(key) = recorded.get("key").cloned() {
            recorded["lockout-key"] = key;
        }
        match (step.name, code.as_i64()) {
            // A running oscillator's phase.
            ("async_child_get", _) => recorded["value"] = json!([0.0, 1.0]),
            // Words for people.
            (_, Some(302)) if ours["error"].is_string() => {
                recorded["error"] = ours["error"].clone()
            }
            _ => {}
        }
        recording::expect_same(&ours, &recorded)
    }

    /// The reply to a further request must be the very next message.
    async fn expect_nothing_more(&mut self) -> Result<()> {
        let id = LockoutKey::random().to_string();
        let mut fence = self.fence.clone();
        fence["properties"]["message_id"] = format!("{id}/0/1").into();
        fence["properties"]["correlation_id"] = id.as_str().into();
        self.caller.publish(&[fence]).await?;
        let next = self.caller.receive().await?;
        ensure!(next["properties"]["correlation_id"] == id, "we also sent {next}");
        Ok(())
    }
}

fn is_counterpart(ours: &Value, recorded: &Value) -> bool {
    let service = |line| &header(line, "sender_info")["service_name"]["value"];
    ours["routing_key"] == recorded["routing_key"] && service(ours) == service(recorded)
}
