//! `mesh demo`: one call in each protocol, and the messages that made it.

use std::sync::Arc;

use bytes::Bytes;
use mesh_cli::Protocol;
use mesh_core::{
    Broker, Error, Limits, Result,
    mem::Tap,
    mesh::{Request, Response},
};
use serde_json::{Value, json};

use crate::output::{Output, Style};

/// How many characters of a message are shown.
const PREVIEW: usize = 96;

struct Demo {
    protocol: Protocol,
    serve: &'static str,
    call: &'static str,
    payload: &'static str,
    answer: fn(&Value) -> Option<Value>,
}

const DEMOS: [Demo; 5] = [
    Demo {
        protocol: Protocol::Moleculer,
        serve: "math.add",
        call: "math.add",
        payload: r#"{"a":5,"b":3}"#,
        answer: |p| Some(json!(p["a"].as_i64()? + p["b"].as_i64()?)),
    },
    Demo {
        protocol: Protocol::Postman,
        serve: "orders",
        call: "orders/quote",
        payload: r#"{"items":3}"#,
        answer: |p| Some(json!({ "total": p["items"].as_i64()? * 14 })),
    },
    Demo {
        protocol: Protocol::Dripline,
        serve: "probe",
        call: "probe.to_kelvin",
        payload: r#"{"values":[26.85]}"#,
        answer: |p| Some(json!({ "value_raw": p["values"][0].as_f64()? + 273.15 })),
    },
    Demo {
        protocol: Protocol::Ensq,
        serve: "shout",
        call: "shout",
        payload: r#""hello""#,
        answer: |p| Some(json!(p.as_str()?.to_uppercase())),
    },
    Demo {
        protocol: Protocol::Kaa,
        serve: "epr.efmp.ep-filters-request",
        call: "epr.efmp.ep-filters-request",
        payload: r#"{"endpointId":"lamp-7"}"#,
        answer: |p| {
            let kind = p["endpointId"].as_str()?.split('-').next()?;
            Some(json!({ "filterIds": [format!("all-{kind}s")] }))
        },
    },
];

pub(crate) async fn run(out: &Output) -> Result<()> {
    for demo in &DEMOS {
        let (messages, reply) = play(demo).await.map_err(|error| error.context(demo.protocol))?;
        if out.json {
            out.json_line(&as_json(demo, &messages, &reply)).await?
        } else {
            out.line(as_text(demo, &messages, &reply, out)).await?
        }
    }
    Ok(())
}

/// Returns what crossed the broker up to the reply, and the reply.
async fn play(demo: &'static Demo) -> Result<(Vec<(String, Bytes)>, Bytes)> {
    let name = format!("demo-{}", demo.protocol);
    let mut tap = Tap::new(&name);
    let join = || demo.protocol.join(Broker::new(&format!("mem://{name}")), Limits::default());
    let service = join().await?;
    let handler = async |request: Request| {
        let params = serde_json::from_slice(&request.payload).map_err(Error::invalid)?;
        let answer = (demo.answer)(&params).ok_or_else(|| Error::invalid("a field is missing"))?;
        Ok(Response::new(answer.to_string()))
    };
    service.serve(demo.serve, Arc::new(handler)).await?;
    tap.take();
    let caller = join().await?;
    let reply = caller.call(Request::new(demo.call, demo.payload)).await?;
    let messages = tap.take();
    caller.shutdown().await;
    service.shutdown().await;
    Ok((messages, reply.payload))
}

fn as_text(demo: &Demo, messages: &[(String, Bytes)], reply: &[u8], out: &Output) -> String {
    let mut text =
        format!("{}  {} {}\n", out.paint(Style::Bold, demo.protocol), demo.call, demo.payload);
    for (topic, bytes) in messages {
        let shown = |&byte: &u8| {
            if (b' '..=b'~').contains(&byte) { char::from(byte) } else { '·' }
        };
        let preview: String = bytes.iter().take(PREVIEW).map(shown).collect();
        let more = if bytes.len() > PREVIEW { "…" } else { "" };
        text += &format!("  {} ({} bytes)\n", out.paint(Style::Cyan, topic), bytes.len());
        text += &format!("    {}\n", out.paint(Style::Dim, preview + more));
    }
    text + &format!("  reply: {}\n", out.paint(Style::Green, String::from_utf8_lossy(reply)))
}

fn as_json(demo: &Demo, messages: &[(String, Bytes)], reply: &[u8]) -> Value {
    let message =
        |(topic, bytes): &(String, Bytes)| json!({ "topic": topic, "hex": hex::encode(bytes) });
    let messages: Vec<_> = messages.iter().map(message).collect();
    let mut line =
        json!({ "protocol": demo.protocol.name(), "target": demo.call, "messages": messages });
    crate::payload::insert(&mut line, reply);
    line
}
