//! Validation and cache keys against Moleculer's own code, on inputs that a Node.js script makes up.

use anyhow::{Context as _, Result, ensure};
use moleculer_v4::{
    Action, Cacher, Call, Context, Limits, MoleculerError, Node, Payload, Service, wire::Version,
};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};

use crate::lab::{self, Lab, MAX_WAIT};

const SCHEMAS: usize = 1_000;
const KEYS: usize = 1_000;

#[derive(Deserialize)]
struct Schema {
    schema: String,
    cases: Vec<Case>,
}

/// Params as JSON text, and either what the handler gets or what the caller is told.
#[derive(Deserialize)]
struct Case {
    text: String,
    value: Option<Value>,
    failures: Option<Vec<Value>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Keyed {
    text: String,
    meta: String,
    headers: String,
    paths: Option<Vec<String>>,
    max_params_length: usize,
    /// Those of 0.14 and 0.15, for an action called `ACTION`.
    keys: [String; 2],
}

/// The variable `MESH_SEED` chooses other inputs.
async fn generate<T: DeserializeOwned>(lab: &Lab, what: &str, count: usize) -> Result<Vec<T>> {
    let seed = std::env::var("MESH_SEED").unwrap_or("1".into());
    let mut script = lab::node("moleculer/generated.js")?;
    let mut script = lab.spawn(script.args([what, &seed, &count.to_string()]))?;
    let mut all = Vec::new();
    while all.len() < count {
        all.push(serde_json::from_value(script.receive().await?)?);
    }
    Ok(all)
}

fn payload(json: &str) -> Result<Payload> {
    Ok(Payload::from_json(json.to_owned(), &Limits::default())?)
}

pub(super) async fn params(lab: &Lab) -> Result<()> {
    let (mut differences, mut passed, mut refused) = (Vec::new(), 0, 0);
    for schemas in generate::<Schema>(lab, "params", SCHEMAS).await?.chunks(100) {
        let echo = |_: Context, params: Payload| async { Ok(params) };
        let actions = schemas.iter().enumerate();
        let actions =
            actions.map(|(n, one)| Action::new(format!("a{n}"), echo).params(&one.schema));
        let service = actions.fold(Service::new("s"), Service::action_with);
        let builder = Node::builder(format!("mem://{}", lab.unique("params"))).timeout(MAX_WAIT);
        let node = builder.id("here").service(service).start().await?;
        for (n, Schema { schema, cases }) in schemas.iter().enumerate() {
            let action = format!("s.a{n}");
            for case in cases {
                let ours = match node.call::<Value>(&action, payload(&case.text)?).await {
                    Ok(value) => Ok(value),
                    Err(error) => {
                        Err(error.detail::<MoleculerError>().context("no class")?.data().clone())
                    }
                };
                let theirs = case.outcome(&action)?;
                *(if theirs.is_ok() { &mut passed } else { &mut refused }) += 1;
                if ours != theirs {
                    let [ours, theirs] = [ours, theirs].map(|outcome| json!(outcome));
                    differences.push(format!(
                        "{schema}\n  params {}\n  here {ours}\n  Node.js {theirs}",
                        case.text
                    ));
                }
            }
        }
    }
    differences.sort_by_key(String::len);
    let shortest = differences[..differences.len().min(8)].join("\n");
    ensure!(differences.is_empty(), "{} outcomes differ, such as\n{shortest}", differences.len());
    ensure!(passed > SCHEMAS && refused > SCHEMAS, "{passed} passed and {refused} were refused");
    tracing::info!(passed, refused, "the validators agree");
    Ok(())
}

impl Case {
    /// What Moleculer makes of the validator's answer.
    fn outcome(&self, action: &str) -> Result<Result<Value, Value>> {
        let Some(mut failures) = self.failures.clone() else {
            return Ok(Ok(payload(&json!(self.value).to_string())?.parse()?));
        };
        for failure in &mut failures {
            (failure["nodeID"], failure["action"]) = ("here".into(), action.into());
        }
        Ok(Err(payload(&json!(failures).to_string())?.parse()?))
    }
}

pub(super) async fn keys(lab: &Lab) -> Result<()> {
    let mut all = generate::<Keyed>(lab, "keys", KEYS).await?;
    all.sort_by_key(|call| call.max_params_length);
    for calls in all.chunk_by(|a, b| a.max_params_length == b.max_params_length) {
        for (index, version) in [Version::V4, Version::V5].into_iter().enumerate() {
            let actions = calls.iter().enumerate().map(|(n, call)| {
                let action = Action::new(format!("a{n}"), |_, (): ()| async { Ok(true) });
                action.property("cache", json!({"keys": call.paths}))
            });
            let cacher =
                Cacher::memory().keys(version).max_params_length(calls[0].max_params_length);
            let builder = Node::builder(format!("mem://{}", lab.unique("keys"))).timeout(MAX_WAIT);
            let service = actions.fold(Service::new("s"), Service::action_with);
            let node = builder.cacher(cacher).service(service).start().await?;
            for (n, keyed) in calls.iter().enumerate() {
                let action = format!("s.a{n}");
                let mut call: Call<'_, bool> = node.call(&action, payload(&keyed.text)?);
                for (name, value) in payload(&keyed.meta)?.entries() {
                    call = call.meta(&name, value);
                }
                for (name, value) in payload(&keyed.headers)?.entries() {
                    call = call.header(&name, value);
                }
                call.await?;
                let key = keyed.keys[index].replacen("ACTION", &action, 1);
                let found = node.cache().get(&key).await?;
                ensure!(found == Some(true), "no {key:?} for {} and {:?}", keyed.text, keyed.paths);
            }
        }
    }
    Ok(())
}
