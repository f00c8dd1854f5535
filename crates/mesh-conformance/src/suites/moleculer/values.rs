//! The tagged JSON and the stream plans of the Node.js peer's `values.js`, on the Rust side.

use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use moleculer_v4::{Buffer, ByteStream, Content, Date, Error, ObjectStream, Payload, Result};
use serde::{Deserialize, Serialize, ser::Error as _};
use serde_json::{Value, json};

const CHUNK_BYTES: usize = 300_000;

/// Serializes as the value that [`Payload::describe`] shows this way.
pub(super) struct Tagged<'a>(pub &'a Value);

impl Serialize for Tagged<'_> {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Value::Array(all) => to.collect_seq(all.iter().map(Tagged)),
            Value::Object(all) => match (self.0["$bytes"].as_str(), self.0["$date"].as_i64()) {
                (Some(hex), _) => {
                    Buffer::from(hex::decode(hex).map_err(S::Error::custom)?).serialize(to)
                }
                (_, Some(millis)) => Date::from_millis(millis).serialize(to),
                _ if all.contains_key("$undefined") => Payload::UNDEFINED.serialize(to),
                _ => to.collect_map(all.iter().map(|(name, value)| (name, Tagged(value)))),
            },
            scalar => scalar.serialize(to),
        }
    }
}

/// What a stream carries and how it ends.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(super) struct Plan {
    /// Bytes: `fill` repeated, or else each one's offset modulo 251.
    size: usize,
    fill: Option<u8>,
    objects: Option<Vec<Value>>,
    end: Option<End>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
enum End {
    Fail,
    Hang,
}

impl Plan {
    pub(super) fn produce(self) -> Result<Content> {
        let end = self.end;
        match self.objects {
            Some(objects) => Content::new(ObjectStream::new(ending(objects, end))),
            None => Content::new(ByteStream::new(ending(self.chunks(), end))),
        }
    }

    /// What a reader reports of the whole stream.
    pub(super) fn summary(plan: &Value) -> anyhow::Result<Value> {
        let plan = Self::deserialize(plan)?;
        let checksum = plan.chunks().fold(0, |sum, chunk| checksum(sum, &chunk));
        let objects = plan.objects.unwrap_or_default();
        Ok(json!({"size": plan.size, "checksum": checksum, "objects": objects}))
    }

    fn chunks(&self) -> impl Iterator<Item = Vec<u8>> + Send + use<> {
        let (size, fill) = (self.size, self.fill);
        (0..size).step_by(CHUNK_BYTES).map(move |start| {
            let offsets = start..size.min(start + CHUNK_BYTES);
            match fill {
                Some(byte) => vec![byte; offsets.len()],
                None => offsets.map(|offset| (offset % 251) as u8).collect(),
            }
        })
    }
}

/// Reads a stream to its end or its error.
pub(super) async fn consume(content: Content) -> Result<Value> {
    let mut chunks: ObjectStream<Payload> = content.decode()?;
    let (mut size, mut sum, mut objects) = (0, 0, Vec::new());
    loop {
        match chunks.try_next().await {
            Ok(Some(chunk)) => match chunk.to_buffer() {
                Some(bytes) => (size, sum) = (size + bytes.len(), checksum(sum, &bytes)),
                None => objects.push(chunk.describe()),
            },
            Ok(None) => return Ok(json!({"size": size, "checksum": sum, "objects": objects})),
            Err(error) => return Ok(json!({"error": error.to_string()})),
        }
    }
}

fn checksum(so_far: u32, bytes: &[u8]) -> u32 {
    let step = |sum, byte: &u8| (sum * 31 + u32::from(*byte)) % 1_000_003;
    bytes.iter().fold(so_far, step)
}

fn ending<I>(items: I, end: Option<End>) -> impl Stream<Item = Result<I::Item>> + Send
where
    I: IntoIterator<IntoIter: Send, Item: Send>,
{
    let end = stream::iter(end).then(|end| async move {
        match end {
            End::Fail => Err(Error::failed("the source broke")),
            End::Hang => std::future::pending().await,
        }
    });
    stream::iter(items).map(Ok).chain(end)
}
