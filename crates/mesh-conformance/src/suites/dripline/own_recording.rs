//! A recording of somebody's own mesh, whose services we have no counterparts of.

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use dripline::{Endpoint, Service, Settings};
use serde_json::Value;

use super::{
    local::Local,
    recording::{self, Step, header},
    replay::Caller,
};
use crate::{
    lab::Lab,
    report::Group,
    vectors::{self, VectorFile},
};

/// Whether the file has the requests of the bundled one of its name, or the first of them, so that
/// the fixtures can answer as its services did. Ids and times may differ.
pub(super) fn is_bundled_conversation(file: &VectorFile) -> bool {
    let requests = |file: &VectorFile| -> Vec<_> {
        let lines = file.vectors.iter().filter(|line| recording::name(line).1 == "request");
        let essence = |line: &Value| {
            let [specifier, operation] =
                ["specifier", "message_operation"].map(|h| header(line, h));
            [&line["name"], &line["routing_key"], &line["body"], specifier, operation]
                .map(Value::clone)
        };
        lines.map(essence).collect()
    };
    let own = requests(file);
    recording::committed(&file.name).is_ok_and(|bundled| {
        bundled.vectors == file.vectors || (!own.is_empty() && requests(&bundled).starts_with(&own))
    })
}

/// Sends each request that was answered to a stand-in of its service.
pub(super) async fn check(lab: &Lab, file: &VectorFile, group: &Group) {
    // The lines of requests that were under way at once alternate.
    let mut file = VectorFile { name: file.name.clone(), vectors: file.vectors.clone() };
    file.vectors.sort_by(|a, b| recording::name(a).0.cmp(recording::name(b).0));
    let file = &file;
    let steps: Vec<_> =
        recording::steps(file).filter(|step| !step.chunks("request").is_empty()).collect();
    for &step in &steps {
        let rule = format!("{} {} is answered", file.name, step.name);
        match step.chunks("reply").first() {
            Some(reply) => {
                let outcome = answer(lab, step, reply).await;
                group.check(&rule, || outcome);
            }
            None => group.skip(&rule, "the recording has no reply to it"),
        }
    }
    if !steps.is_empty() {
        let reason = "they depend on the recorded services' own handlers and state";
        group.skip(&format!("{}: the replies' codes and payloads", file.name), reason);
    }
}

/// Our reply must go where the recorded one went, with its correlation id and service name.
async fn answer(lab: &Lab, step: Step<'_>, recorded: &Value) -> Result<()> {
    let requests = step.chunks("request");
    let key = vectors::text(&requests[0], "routing_key")?;
    let target = key.split('.').next().unwrap_or(key);
    let sender = |line: &Value| header(line, "sender_info")["service_name"]["value"].clone();
    let name = sender(recorded).as_str().context("the reply names no service")?.to_owned();

    let stand_in = |name: &str| Endpoint::new(name).fallback(|_| async { Ok(Bytes::new()) });
    let (broker, mut settings) = (lab.unique("recorded"), Settings::default());
    settings.requests_exchange = vectors::text(&requests[0], "exchange")?.into();
    let mut service = Service::builder(format!("mem://{broker}"), stand_in(&name));
    if target != name && target != settings.broadcast_key {
        service = service.endpoint(stand_in(target));
    }
    let service = service.settings(settings.clone()).start().await?;
    let mut caller = Local::new(&broker).await?;
    caller.bind(&settings.requests_exchange, vectors::text(recorded, "routing_key")?).await?;
    ensure!(caller.publish(&requests).await?, "our service did not receive it");
    let ours = caller.receive().await?;
    service.shutdown().await;

    let [id, expected] = [&ours, recorded].map(|line| &line["properties"]["correlation_id"]);
    ensure!(id == expected, "the correlation id is {id}, not {expected}");
    ensure!(sender(&ours) == name, "the reply names the service {}", sender(&ours));
    Ok(())
}
