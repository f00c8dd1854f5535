//! Each vector goes through both the record's Rust type and its JSON form.

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use kaa_ism::{ErrorKind, Layout, catalogue, wire::Schema};
use serde_json::Value;

use crate::{
    lab::Lab,
    report::Group,
    vectors::{Sample, VectorFile, bytes, text},
};

const OLDER_LAYOUTS: [Layout; 4] = [
    Layout::before(2026, 1),
    Layout::before(2025, 12),
    Layout::before(2024, 11),
    Layout::before(2023, 11),
];

struct Vector {
    schema: &'static Schema,
    layout: Layout,
    payload: Bytes,
}

/// Checks one file of vectors, without a broker or peer. It may be of anybody's mesh.
pub(crate) async fn check_vectors(_lab: &Lab, file: &VectorFile, group: &Group) -> Result<()> {
    let check = match file.name.as_str() {
        "invalid.jsonl" => Vector::is_refused,
        _ if !file.is_bundled("kaa-ism") => {
            check_own_recording(file, group);
            return Ok(());
        }
        "decode-only.jsonl" => Vector::decodes,
        "older-layouts.jsonl" => Vector::goes_both_ways,
        name if name.starts_with(|c: char| c.is_ascii_digit()) => Vector::goes_both_ways,
        name => bail!("nothing checks {name}"),
    };
    file.check_each(group, |line| check(&Vector::read(file, line)?, &line["expect"]));
    Ok(())
}

/// A recording does not tell its layout, and Kaa may encode a value otherwise than we do. So each
/// payload must decode in some layout, to `expect` if that is given.
fn check_own_recording(file: &VectorFile, group: &Group) {
    for line in &file.vectors {
        if let (Some(_), Err(why)) = (line.get("subject"), schema(line)) {
            group.skip(&file.rule(line), &why.to_string());
            continue;
        }
        group.check(&file.rule(line), || {
            let (schema, payload) = (schema(line)?, Bytes::from(bytes(line, "hex")?));
            let check = |layout| {
                let vector = Vector { schema, layout, payload: payload.clone() };
                let fields = serde_json::from_slice(&schema.to_json(&payload, layout)?)?;
                ensure!(line.get("expect").is_none_or(|e| *e == fields), "it decodes as {fields}");
                vector.decodes(&fields)
            };
            let mut older = OLDER_LAYOUTS.into_iter();
            check(Layout::CURRENT).or_else(|why| older.find_map(|l| check(l).ok()).ok_or(why))
        });
    }
}

/// The schema that a vector's subject picks. An inbox picks none, so there it is the one named.
fn schema(line: &Value) -> Result<&'static Schema> {
    match text(line, "subject")? {
        inbox if inbox.starts_with("_INBOX.") => {
            let record = record_name(line)?;
            let mut responses = catalogue::schemas().filter_map(Schema::response);
            responses
                .find(|r| r.name() == record)
                .with_context(|| format!("{record} answers nothing"))
        }
        subject => Ok(catalogue::find(subject)?),
    }
}

fn record_name(line: &Value) -> Result<&str> {
    Ok(text(line, "record")?.rsplit('.').next().unwrap_or_default())
}

/// The bytes in a file that a decoder reads.
pub(crate) fn samples(file: &VectorFile) -> Result<Vec<Sample>> {
    let sample = |line| {
        let Vector { schema, layout, payload } = Vector::read(file, line)?;
        let decode = move |bytes: &[u8]| {
            let typed = schema.convert(&Bytes::copy_from_slice(bytes), layout, layout);
            schema.to_json(bytes, layout).is_ok() && typed.is_ok()
        };
        Ok(Sample { bytes: payload.into(), decode: Box::new(decode) })
    };
    file.vectors.iter().map(sample).collect()
}

impl Vector {
    fn read(file: &VectorFile, line: &Value) -> Result<Self> {
        let (schema, record) = (schema(line)?, record_name(line)?);
        ensure!(schema.name() == record, "the subject picks {schema:?}, not {record}");
        let layout = if file.name == "older-layouts.jsonl" {
            let name = text(line, "name")?;
            let dated =
                name.find("before-").and_then(|at| name.get(at..at + "before-2024-11".len()));
            dated.context("the name gives no layout")?.parse()?
        } else {
            Layout::CURRENT
        };
        Ok(Self { schema, layout, payload: bytes(line, "hex")?.into() })
    }

    fn goes_both_ways(&self, expect: &Value) -> Result<()> {
        self.decodes(expect)?;
        assert_eq!(hex::encode(self.encode(expect)?), hex::encode(&self.payload));
        Ok(())
    }

    fn decodes(&self, expect: &Value) -> Result<()> {
        let json = self.schema.to_json(&self.payload, self.layout)?;
        assert_eq!(serde_json::from_slice::<Value>(&json)?, *expect);
        assert_eq!(hex::encode(self.through_its_type()?), hex::encode(self.encode(expect)?));
        Ok(())
    }

    fn is_refused(&self, _label: &Value) -> Result<()> {
        for decoded in [self.through_its_type(), self.schema.to_json(&self.payload, self.layout)] {
            assert_eq!(decoded.map_err(|error| error.kind()), Err(ErrorKind::Malformed));
        }
        Ok(())
    }

    fn through_its_type(&self) -> kaa_ism::Result<Bytes> {
        self.schema.convert(&self.payload, self.layout, self.layout)
    }

    fn encode(&self, fields: &Value) -> kaa_ism::Result<Bytes> {
        self.schema.from_json(fields.to_string().as_bytes(), self.layout)
    }
}
