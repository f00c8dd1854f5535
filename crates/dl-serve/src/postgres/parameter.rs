//! A JSON value as a bound parameter.

use bytes::BytesMut;
use serde_json::Value;
use tokio_postgres::types::{Format, IsNull, Kind, ToSql, Type, to_sql_checked};

/// A value that is sent as text, so that the database converts it to the column's type as it would
/// a literal.
#[derive(Debug)]
pub(super) struct Parameter<'a>(pub(super) &'a Value);

impl ToSql for Parameter<'_> {
    fn to_sql(
        &self,
        column: &Type,
        out: &mut BytesMut,
    ) -> Result<IsNull, Box<dyn std::error::Error + Send + Sync>> {
        if self.0.is_null() {
            return Ok(IsNull::Yes);
        }
        out.extend_from_slice(text(self.0, column).as_bytes());
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn encode_format(&self, _: &Type) -> Format {
        Format::Text
    }

    to_sql_checked!();
}

fn text(value: &Value, column: &Type) -> String {
    match (value, column.kind()) {
        (_, Kind::Domain(base)) => text(value, base),
        _ if [Type::JSON, Type::JSONB].contains(column) => value.to_string(),
        (Value::String(text), _) => text.clone(),
        // The database rounds a literal with a fraction for such a column, but refuses it as text.
        (Value::Number(number), _)
            if number.is_f64() && [Type::INT2, Type::INT4, Type::INT8].contains(column) =>
        {
            number.as_f64().unwrap_or_default().round().to_string()
        }
        (Value::Array(items), Kind::Array(item_type)) => {
            let item = |item: &Value| match item {
                Value::Null => "NULL".into(),
                Value::Array(_) => text(item, column),
                _ => format!(
                    "\"{}\"",
                    text(item, item_type).replace('\\', r"\\").replace('"', "\\\"")
                ),
            };
            format!("{{{}}}", items.iter().map(item).collect::<Vec<_>>().join(","))
        }
        _ => value.to_string(),
    }
}
