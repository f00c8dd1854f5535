//! Reading the recorded messages.

use anyhow::{Context, Result, bail, ensure};
use mesh_core::transport::amqp::{Field, Message, Table};
use serde_json::{Value, json};

use crate::vectors::{self, VectorFile};

/// The lines of one scenario: a request's chunks and what they caused.
#[derive(Clone, Copy, Debug)]
pub(super) struct Step<'a> {
    pub(super) name: &'a str,
    pub(super) lines: &'a [Value],
}

pub(super) fn committed(name: &str) -> Result<VectorFile> {
    VectorFile::committed(&format!("dripline/{name}"))
}

pub(super) fn steps(file: &VectorFile) -> impl Iterator<Item = Step<'_>> {
    let steps = file.vectors.chunk_by(|a, b| name(a).0 == name(b).0);
    steps.map(|lines| Step { name: name(&lines[0]).0, lines })
}

impl Step<'_> {
    /// The lines of one role: `request`, `reply` or `alert`.
    pub(super) fn chunks(self, role: &str) -> Vec<Value> {
        let lines = self.lines.iter().filter(|line| name(line).1 == role);
        lines.cloned().collect()
    }

    /// The whole messages of one role, each like its first line but with all of the body.
    pub(super) fn whole(self, role: &str) -> Result<Vec<Value>> {
        let id = |line: &Value| {
            let id = line["properties"]["message_id"].as_str().unwrap_or_default();
            id.split('/').next().map(str::to_owned)
        };
        let join = |chunks: &[Value]| {
            let bodies = chunks.iter().map(body).collect::<Result<Vec<_>>>()?;
            let mut whole = chunks[0].clone();
            whole["body"] = String::from_utf8(bodies.concat())?.into();
            Ok(whole)
        };
        let chunks = self.chunks(role);
        chunks.chunk_by(|a, b| id(a) == id(b)).map(join).collect()
    }
}

/// The scenario and the role of a line called `scenario/role.number`.
pub(super) fn name(line: &Value) -> (&str, &str) {
    let name = line["name"].as_str().unwrap_or_default();
    let (scenario, role) = name.split_once('/').unwrap_or((name, ""));
    (scenario, role.split('.').next().unwrap_or(role))
}

pub(super) fn header<'a>(line: &'a Value, name: &str) -> &'a Value {
    &line["headers"][name]["value"]
}

pub(super) fn body(line: &Value) -> Result<Vec<u8>> {
    match line["body"].as_str() {
        Some(text) => Ok(text.into()),
        None => vectors::bytes(line, "body_hex"),
    }
}

pub(super) fn payload(whole: &Value) -> Result<Value> {
    serde_json::from_slice(&body(whole)?).context("the body is not JSON")
}

/// Compares payloads. dripline-cpp may change a number's last digit when it reads it.
pub(super) fn expect_same(ours: &Value, recorded: &Value) -> Result<()> {
    fn same(a: &Value, b: &Value) -> bool {
        match (a, b) {
            (Value::Array(a), Value::Array(b)) => {
                a.len() == b.len() && a.iter().zip(b).all(|(a, b)| same(a, b))
            }
            (Value::Object(a), Value::Object(b)) => {
                a.keys().eq(b.keys()) && a.values().zip(b.values()).all(|(a, b)| same(a, b))
            }
            _ => match a.as_f64().zip(b.as_f64()).filter(|_| a.is_f64() && b.is_f64()) {
                Some((a, b)) => (a - b).abs() <= b.abs() * 2.0 * f64::EPSILON,
                None => a == b,
            },
        }
    }
    ensure!(same(ours, recorded), "the payload is {ours}, not {recorded}");
    Ok(())
}

pub(super) fn to_amqp(line: &Value) -> Result<Message> {
    let (exchange, key) = (vectors::text(line, "exchange")?, vectors::text(line, "routing_key")?);
    let mut message = Message::new(exchange, key, body(line)?.into());
    let property = |name: &str| line["properties"][name].as_str().map(str::to_owned);
    message.mandatory = line["mandatory"] == true;
    message.content_type = property("content_type");
    message.content_encoding = property("content_encoding");
    message.correlation_id = property("correlation_id");
    message.reply_to = property("reply_to");
    message.message_id = property("message_id");
    message.headers = table(&line["headers"])?;
    Ok(message)
}

/// The parts of a line that the replay looks at, for a message that we have decoded.
pub(super) fn to_line(message: &dripline::wire::Message) -> Result<Value> {
    let fields = message.to_json()?;
    Ok(json!({
        "routing_key": message.routing_key,
        "properties": {"correlation_id": message.correlation_id},
        "headers": {
            "return_code": {"value": fields["return_code"]},
            "sender_info": {"value": {"service_name": {"value": message.sender.service_name()}}},
        },
        "body": str::from_utf8(&message.payload)?,
    }))
}

fn table(fields: &Value) -> Result<Table> {
    let fields = fields.as_object().context("a table is not an object")?;
    let entry = |(name, value): (&String, _)| Ok((name.clone(), field(value)?));
    fields.iter().map(entry).collect()
}

fn field(tagged: &Value) -> Result<Field> {
    let value = &tagged["value"];
    let number = || value.as_i64().context("not an integer");
    Ok(match vectors::text(tagged, "type")? {
        "i" => Field::U32(number()?.try_into()?),
        "I" => Field::I32(number()?.try_into()?),
        "l" => Field::I64(number()?),
        "S" => Field::text(vectors::text(tagged, "value")?),
        "F" => Field::Table(table(value)?),
        "t" => Field::Bool(value == true),
        "V" => Field::Void,
        tag => bail!("unknown header tag {tag:?}"),
    })
}
