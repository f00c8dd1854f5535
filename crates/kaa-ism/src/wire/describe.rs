//! A record's fields in words, for people who write its JSON form.

use super::schema::{Field, Kind, Role, Schema};

impl Schema {
    /// Each field's name and type, such as `("configId", "string or null, optional")`.
    #[doc(hidden)]
    pub fn describe_fields(&self) -> Vec<(&str, String)> {
        let describe = |field: &Field| {
            let is_optional =
                field.default.is_some() || matches!(field.kind, Kind::Nullable(_) | Kind::Value);
            let note = match field.role {
                Role::CorrelationId | Role::Timestamp | Role::Timeout | Role::Originator => {
                    ", filled in"
                }
                _ if is_optional => ", optional",
                _ => "",
            };
            name(&field.kind) + note
        };
        self.fields.iter().map(|field| (field.name(), describe(field))).collect()
    }
}

fn name(kind: &Kind) -> String {
    match kind {
        Kind::Boolean => "boolean".into(),
        Kind::Int => "int".into(),
        Kind::Long => "long".into(),
        Kind::Float => "float".into(),
        Kind::Double => "double".into(),
        Kind::String | Kind::Secret => "string".into(),
        Kind::Bytes => "bytes".into(),
        Kind::Value => "time-series value".into(),
        Kind::Nullable(value) => format!("{} or null", name(value)),
        Kind::Array(item) => format!("array of {}", name(item)),
        Kind::Map(value) => format!("map of {}", name(value)),
        Kind::Record(schema) => {
            let fields = schema.fields.iter().map(|f| format!("{}: {}", f.name(), name(&f.kind)));
            format!("{{{}}}", fields.collect::<Vec<_>>().join(", "))
        }
    }
}
