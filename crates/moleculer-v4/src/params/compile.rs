//! From a schema as it is written to its rules.

use std::collections::HashMap;

use mesh_core::{Error, Result, text};

use super::{
    options::{Options, wrong},
    pattern::Pattern,
    rule::{ArrayRule, Kind, NumberRule, ObjectRule, Rule, Unknown},
    string::StringRule,
};
use crate::js::{Js, Object, parse_number};

const TYPES: [&str; 19] = [
    "any",
    "array",
    "boolean",
    "currency",
    "date",
    "email",
    "enum",
    "equal",
    "forbidden",
    "luhn",
    "mac",
    "multi",
    "number",
    "object",
    "record",
    "string",
    "tuple",
    "url",
    "uuid",
];

/// Compiles a whole schema, which lists the fields of an object unless it says `$$root`.
pub(super) fn root(schema: &Js) -> Result<Rule> {
    match schema {
        Js::Object(fields) if *schema.member("$$root") != Js::Bool(true) => {
            let mut fields = fields.clone();
            fields.retain(|name, _| !name.starts_with("$$"));
            let mut options = of_type("object");
            options.insert("strict".into(), schema.member("$$strict").clone());
            options.insert("props".into(), Js::Object(fields));
            rule(&Js::object(options))
        }
        Js::Object(_) | Js::Array(_) => rule(schema),
        _ => Err(Error::invalid("a schema must be an object or an array")),
    }
}

fn rule(schema: &Js) -> Result<Rule> {
    let options = Options(long_form(schema)?);
    if matches!(options.get("custom"), Js::Array(_)) {
        return Err(needs_code("the option \"custom\""));
    }
    let kind = kind(&options)?;
    let default = options.given("default").cloned();
    let optional = options.is_true("optional") || matches!(kind, Kind::Forbidden { .. });
    let allows_undefined = optional && default.is_none();
    Ok(Rule {
        kind,
        allows_undefined,
        allows_null: allows_undefined || options.is_true("nullable"),
        default,
        label: options.truthy("label").map(|label| label.to_text().into_owned()),
        messages: messages(&options),
        is_for_keys: false,
    })
}

/// Expands the short forms: `"string|min:3"`, a list of alternatives, and `$$type`.
fn long_form(schema: &Js) -> Result<Object> {
    match schema {
        Js::String(text) => Ok(shorthand(text)),
        Js::Array(rules) if !rules.is_empty() => {
            let all = rules.iter().map(|rule| long_form(rule).map(Options));
            let all = all.collect::<Result<Vec<_>>>()?;
            let mut options = of_type("multi");
            options.insert("rules".into(), schema.clone());
            for flag in ["optional", "nullable"] {
                options.insert(flag.into(), Js::Bool(all.iter().all(|rule| rule.is_true(flag))));
            }
            Ok(options)
        }
        Js::Object(members) if schema.member("$$type").is_truthy() => {
            let (mut options, mut fields) = (long_form(schema.member("$$type"))?, members.clone());
            fields.shift_remove("$$type");
            options.insert("props".into(), Js::Object(fields));
            Ok(options)
        }
        Js::Object(options) => Ok((**options).clone()),
        _ => Err(Error::invalid("a rule must be a string, an object or a list of rules")),
    }
}

fn shorthand(text: &str) -> Object {
    let mut parts = text.split('|').map(str::trim);
    let name = parts.next().unwrap_or_default();
    let mut options = of_type(name);
    if let Some(items) = name.strip_suffix("[]") {
        options = of_type("array");
        options.insert("items".into(), items.into());
    }
    for part in parts {
        let (name, value) = match part.split_once(':').map(|(a, b)| (a.trim(), b.trim())) {
            Some((name, flag @ ("true" | "false"))) => (name, Js::Bool(flag == "true")),
            Some((name, text)) if parse_number(text).is_nan() => (name, text.into()),
            Some((name, number)) => (name, Js::Number(parse_number(number))),
            None => {
                part.strip_prefix("no-").map_or((part, Js::Bool(true)), |n| (n, Js::Bool(false)))
            }
        };
        options.insert(name.into(), value);
    }
    options
}

fn of_type(name: &str) -> Object {
    Object::from_iter([("type".into(), name.into())])
}

fn kind(options: &Options) -> Result<Kind> {
    let convert = options.is_true("convert");
    let on = |name| options.truthy(name).is_some();
    let name = options.get("type").as_str().ok_or_else(|| {
        Error::invalid("the rule has no \"type\"; a nested object needs \"props\" or \"$$type\"")
    })?;
    Ok(match name {
        "any" => Kind::Any,
        "array" => Kind::Array(Box::new(array(options)?)),
        "boolean" => Kind::Boolean { convert },
        "currency" => Kind::Currency(currency(options)?),
        "date" => Kind::Date { convert },
        "email" => Kind::Email {
            allows_empty: on("empty"),
            normalize: on("normalize"),
            precise: options.get("mode").as_str() == Some("precise"),
            length: options.bounds("min", "max", None)?,
        },
        "enum" => Kind::Enum(options.list("values")?.ok_or_else(|| wrong("values", "given"))?),
        "equal" => match options.truthy("field") {
            Some(field) => Kind::EqualField { field: field.to_text().into(), strict: on("strict") },
            None => Kind::EqualValue { value: options.get("value").clone(), strict: on("strict") },
        },
        "forbidden" => Kind::Forbidden { remove: on("remove") },
        "luhn" => Kind::Luhn,
        "mac" => Kind::Mac,
        "multi" => Kind::Multi(rules(options, "rules")?.ok_or_else(|| wrong("rules", "given"))?),
        "number" => Kind::Number(NumberRule {
            convert,
            bounds: options.bounds("min", "max", Some("equal"))?,
            not_equal: options.number("notEqual")?,
            integer: options.is_true("integer"),
            positive: options.is_true("positive"),
            negative: options.is_true("negative"),
        }),
        "object" => Kind::Object(object(options)?),
        "record" => {
            let part = |name, usual: &str| {
                rule(options.truthy(name).unwrap_or(&usual.into())).map_err(|e| e.context(name))
            };
            let key = Rule { is_for_keys: true, ..part("key", "string")? };
            Kind::Record { key: Box::new(key), value: Box::new(part("value", "any")?) }
        }
        "string" => Kind::String(Box::new(StringRule::compile(options)?)),
        "tuple" => match rules(options, "items")? {
            Some(items) if items.is_empty() => return Err(wrong("items", "a list of rules")),
            items => Kind::Tuple { refuses_empty: options.is_false("empty"), items },
        },
        "url" => Kind::Url { allows_empty: on("empty") },
        "uuid" => Kind::Uuid { version: options.number("version")?.filter(|number| *number < 9.0) },
        "class" | "custom" | "function" | "objectID" => {
            return Err(needs_code(&format!("the type {name:?}")));
        }
        _ => {
            let hint = text::suggest(name, TYPES);
            return Err(Error::invalid(format_args!("there is no type {name:?}{hint}")));
        }
    })
}

fn rules(options: &Options, name: &str) -> Result<Option<Vec<Rule>>> {
    let compile = |all: Vec<Js>| all.iter().map(rule).collect::<Result<_>>();
    options.list(name)?.map(|all| compile(all).map_err(|e| e.context(name))).transpose()
}

fn array(options: &Options) -> Result<ArrayRule> {
    Ok(ArrayRule {
        convert: options.is_true("convert"),
        refuses_empty: options.is_false("empty"),
        length: options.bounds("min", "max", Some("length"))?,
        contains: options.given("contains").cloned(),
        unique: options.is_true("unique"),
        allowed: options.list("enum")?,
        items: options.given("items").map(rule).transpose().map_err(|e| e.context("items"))?,
    })
}

fn object(options: &Options) -> Result<ObjectRule> {
    let fields = match options.truthy("properties").or(options.truthy("props")) {
        None => None,
        Some(Js::Object(fields)) => Some(&**fields),
        Some(_) => return Err(wrong("props", "an object")),
    };
    let compile = |(name, schema): (&String, &Js)| {
        Ok((name.clone(), rule(schema).map_err(|e| e.context(format_args!("field {name:?}")))?))
    };
    let all = || fields.into_iter().flatten();
    let properties = all().filter(|(name, _)| !name.starts_with("$$")).map(compile);
    Ok(ObjectRule {
        properties: properties.collect::<Result<_>>()?,
        unknown: match fields.and(options.truthy("strict")) {
            None => Unknown::Keep,
            Some(strict) if strict.as_str() == Some("remove") => Unknown::Remove,
            Some(_) => Unknown::Refuse,
        },
        known: all().map(|(name, _)| name.clone()).collect(),
        count: options.bounds("minProps", "maxProps", None)?,
    })
}

fn currency(options: &Options) -> Result<Pattern> {
    if let Some(custom) = options.truthy("customRegex") {
        let parts = custom.as_str().and_then(|text| text.strip_prefix('/')?.rsplit_once('/'));
        let (source, flags) = parts.ok_or_else(|| wrong("customRegex", "written as \"/…/\""))?;
        return Pattern::new(source, flags);
    }
    let text = |name, usual: &'static str| options.truthy(name).map_or(usual.into(), Js::to_text);
    let (thousands, decimal) = (text("thousandSeparator", ","), text("decimalSeparator", "."));
    let optional = if options.truthy("symbolOptional").is_some() { "?" } else { "" };
    let symbol = options.truthy("currencySymbol");
    let symbol = symbol.map_or(String::new(), |sign| format!("\\{}{optional}", sign.to_text()));
    let (sign, whole) =
        (format!("-?{symbol}|{symbol}-?"), format!(r"\d{{1,3}}(?:{thousands}\d{{3}})*"));
    Pattern::new(&format!(r"^(?=.*\d)(?:{sign})(?:{whole})?(?:\{decimal}\d{{1,2}})?$"), "")
}

fn messages(options: &Options) -> HashMap<String, String> {
    let Js::Object(messages) = options.get("messages") else { return HashMap::new() };
    messages.iter().map(|(kind, text)| (kind.clone(), text.to_text().into_owned())).collect()
}

fn needs_code(what: &str) -> Error {
    Error::invalid(format_args!(
        "{what} needs JavaScript code; use \"any\", and check the value in the handler"
    ))
}
