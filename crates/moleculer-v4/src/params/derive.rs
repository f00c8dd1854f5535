//! A `params` schema from a Rust type, by way of the JSON Schema that schemars writes for it.
//!
//! What the validator's language cannot express becomes `any`. The type is still enforced, since
//! the params are deserialized into it afterwards.

use mesh_core::Result;
use schemars::{JsonSchema, generate::SchemaSettings};
use serde_json::{Map, Value, json};

use super::Schema;
use crate::{Action, Context, FromContent, IntoContent};

impl Action {
    /// Like [`new`](Self::new), with a [`params`](Self::params) schema that is derived from the
    /// handler's parameter. It has the type's fields, defaults and doc comments, and the limits in
    /// its `#[schemars(…)]` attributes. Needs the cargo feature `schemars`.
    ///
    /// ```
    /// use moleculer_v4::Action;
    ///
    /// #[derive(serde::Deserialize, schemars::JsonSchema)]
    /// struct NewUser {
    ///     #[schemars(length(min = 3))]
    ///     name: String,
    ///     age: Option<u8>,
    /// }
    ///
    /// let create = Action::derived("create", |_ctx, user: NewUser| async { Ok(user.name) });
    /// ```
    pub fn derived<P, R, F>(
        name: impl Into<String>,
        handler: impl Fn(Context, P) -> F + Send + Sync + 'static,
    ) -> Self
    where
        P: FromContent + JsonSchema,
        R: IntoContent,
        F: Future<Output = Result<R>> + Send + 'static,
    {
        let schema = SchemaSettings::draft2020_12().into_generator().into_root_schema_for::<P>();
        Self { schema: Some(Schema::Derived(schema.to_value())), ..Self::new(name, handler) }
    }
}

/// With `convert`, the rules accept the strings that an HTTP gateway sends.
pub(super) fn translate(schema: &Value, convert: bool) -> Value {
    let mut rule = Translator { root: schema, convert, open: vec!["#"] }.rule(schema);
    match rule["type"].as_str() {
        Some("any") => json!({}),
        Some("object") if rule["props"].is_object() => {
            let mut fields = rule["props"].take();
            if rule["strict"] == true {
                fields["$$strict"] = true.into();
            }
            fields
        }
        _ => {
            rule["$$root"] = true.into();
            rule
        }
    }
}

struct Translator<'a> {
    root: &'a Value,
    convert: bool,
    /// The references that are being expanded. One that recurs ends in `any`.
    open: Vec<&'a str>,
}

impl<'a> Translator<'a> {
    fn rule(&mut self, schema: &'a Value) -> Value {
        let mut rule = if let Some(reference) = schema["$ref"].as_str() {
            self.reference(reference)
        } else if let Some(values) = constants(schema) {
            let nullable = values.iter().any(Value::is_null);
            let values: Vec<_> = values.into_iter().filter(|value| !value.is_null()).collect();
            nullable_if(nullable, json!({"type": "enum", "values": values}))
        } else if let Some(all) = alternatives(schema).filter(|_| schema["properties"].is_null()) {
            let real = all.iter().filter(|one| one["type"] != "null");
            let rules: Vec<_> = real.map(|one| self.rule(one)).collect();
            nullable_if(rules.len() < all.len(), any_of(rules))
        } else {
            let one = std::slice::from_ref(&schema["type"]);
            let types = schema["type"].as_array().map_or(one, Vec::as_slice);
            let real = types.iter().filter(|name| *name != "null");
            let rules: Vec<_> = real.map(|name| self.of_type(name, schema)).collect();
            nullable_if(rules.len() < types.len(), any_of(rules))
        };
        copy(schema, &mut rule, &[("description", "description"), ("default", "default")]);
        rule
    }

    fn reference(&mut self, reference: &'a str) -> Value {
        let target = reference.strip_prefix('#').and_then(|path| self.root.pointer(path));
        let Some(target) = target.filter(|_| !self.open.contains(&reference)) else {
            return any();
        };
        self.open.push(reference);
        let rule = self.rule(target);
        self.open.pop();
        rule
    }

    fn of_type(&mut self, name: &Value, schema: &'a Value) -> Value {
        let mut rule = match name.as_str() {
            Some("string") => return string(schema),
            Some("object") => return self.object(schema),
            Some("boolean") => json!({"type": "boolean"}),
            Some("number") => json!({"type": "number"}),
            Some("integer") => json!({"type": "number", "integer": true}),
            Some("array") => {
                if let Some(items) = schema["prefixItems"].as_array() {
                    let items: Vec<_> = items.iter().map(|item| self.rule(item)).collect();
                    return json!({"type": "tuple", "empty": false, "items": items});
                }
                json!({"type": "array", "items": self.rule(&schema["items"])})
            }
            _ => return any(),
        };
        copy(schema, &mut rule, &[("minimum", "min"), ("maximum", "max")]);
        copy(schema, &mut rule, &[("minItems", "min"), ("maxItems", "max")]);
        copy(schema, &mut rule, &[("uniqueItems", "unique")]);
        if self.convert {
            rule["convert"] = true.into();
        }
        rule
    }

    fn object(&mut self, schema: &'a Value) -> Value {
        let others = &schema["additionalProperties"];
        let Some(properties) = schema["properties"].as_object() else {
            if others.is_object() {
                return json!({"type": "record", "value": self.rule(others)});
            }
            return json!({"type": "object"});
        };
        let required = schema["required"].as_array().map_or(&[][..], Vec::as_slice);
        let field = |(name, schema): (&String, &'a Value)| {
            let mut rule = self.rule(schema);
            if !required.iter().any(|one| one == name) {
                rule["optional"] = true.into();
            }
            (name.clone(), rule)
        };
        let props = Map::from_iter(properties.iter().map(field));
        let mut rule = json!({"type": "object", "props": props});
        if *others == false {
            rule["strict"] = true.into();
        }
        rule
    }
}

fn string(schema: &Value) -> Value {
    let format = schema["format"].as_str().filter(|format| ["email", "uuid"].contains(format));
    let mut rule = json!({"type": format.unwrap_or("string")});
    copy(schema, &mut rule, &[("minLength", "min"), ("maxLength", "max"), ("pattern", "pattern")]);
    rule
}

fn alternatives(schema: &Value) -> Option<&Vec<Value>> {
    schema["oneOf"].as_array().or(schema["anyOf"].as_array())
}

/// The values that `schema` allows, if it lists them all, as that of an enum without data does.
fn constants(schema: &Value) -> Option<Vec<Value>> {
    let listed = schema["enum"].as_array().cloned();
    listed.or_else(|| schema.get("const").map(|one| vec![one.clone()])).or_else(|| {
        let all: Option<Vec<_>> = alternatives(schema)?.iter().map(constants).collect();
        Some(all?.concat())
    })
}

fn any() -> Value {
    json!({"type": "any", "nullable": true})
}

fn any_of(mut rules: Vec<Value>) -> Value {
    match rules.len() {
        0 => any(),
        1 => rules.remove(0),
        _ => json!({"type": "multi", "rules": rules}),
    }
}

fn nullable_if(nullable: bool, mut rule: Value) -> Value {
    if nullable {
        rule["nullable"] = true.into();
    }
    rule
}

/// Copies keywords of JSON Schema to the options of the given names.
fn copy(schema: &Value, rule: &mut Value, names: &[(&str, &str)]) {
    for (keyword, option) in names.iter().filter(|(keyword, _)| !schema[keyword].is_null()) {
        rule[option] = schema[keyword].clone();
    }
}
