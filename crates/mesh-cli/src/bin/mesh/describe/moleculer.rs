//! Moleculer actions and events, as their nodes advertise them.

use std::collections::BTreeMap;

use mesh_core::{
    Error, ErrorKind, Result,
    mesh::{Mesh, Request},
    text,
};
use serde_json::Value;

use super::Description;

/// One action or subscription, and the nodes that have it.
struct Definition<'a> {
    service: &'a Value,
    definition: &'a Value,
    nodes: Vec<Value>,
}

/// Describes the action or event called `target`, or else all those of the service of that name.
pub(super) async fn describe(mesh: &dyn Mesh, target: &str) -> Result<Vec<Description>> {
    let flags = r#"{"withActions":true,"withEvents":true,"onlyAvailable":true,"grouping":false}"#;
    let listing = mesh.call(Request::new("$node.services", flags)).await?;
    let services: Vec<Value> =
        serde_json::from_slice(&listing.payload).map_err(Error::malformed)?;
    let mut offers = BTreeMap::new();
    for service in services.iter().filter(|service| service["local"] != true) {
        for kind in ["actions", "events"] {
            for (name, definition) in service[kind].as_object().into_iter().flatten() {
                let key = (kind, name.as_str(), service["fullName"].as_str().unwrap_or_default());
                let offer = offers.entry(key).or_insert(Definition {
                    service,
                    definition,
                    nodes: Vec::new(),
                });
                offer.nodes.push(service["nodeID"].clone());
            }
        }
    }
    let chosen =
        offers.iter().filter(|((_, name, service), _)| *name == target || *service == target);
    let found: Vec<_> = chosen.map(|((kind, name, _), offer)| offer.describe(kind, name)).collect();
    if found.is_empty() {
        // If nobody is there at all, this says why that may be.
        mesh.peers().await?;
        let hint =
            text::suggest(target, offers.keys().flat_map(|(_, name, service)| [name, service]));
        let why = format_args!("no action, event or service is called {target:?}{hint}");
        return Err(Error::new(ErrorKind::NotFound, why));
    }
    Ok(found)
}

impl Definition<'_> {
    fn describe(&self, kind: &str, name: &str) -> Description {
        let (definition, is_action) = (self.definition, kind == "actions");
        let params = definition["params"].as_object().filter(|params| !params.is_empty());
        let group = definition.get("group").unwrap_or(&self.service["name"]);
        let routes = self.routes();
        let facts = vec![
            ("kind", if is_action { "action" } else { "event" }.into()),
            ("service", self.service["fullName"].clone()),
            ("group", (!is_action).then(|| group.clone()).into()),
            ("description", definition["description"].clone()),
            ("params", params.cloned().into()),
            ("rest", (!routes.is_empty()).then_some(routes).into()),
            ("timeout_ms", definition["timeout"].clone()),
            ("cache", definition["cache"].clone()),
            ("instances", self.nodes.clone().into()),
        ];
        Description { name: name.to_owned(), facts }
    }

    /// The aliases that moleculer-web derives from `rest`, below the path of the gateway's route.
    fn routes(&self) -> Vec<String> {
        let own_path = self.service["fullName"].as_str().unwrap_or_default().replace('.', "/");
        let mut bases: Vec<_> =
            each(&self.service["settings"]["rest"]).filter_map(Value::as_str).collect();
        if bases.is_empty() {
            bases.push(&own_path);
        }
        let raw_name = self.definition["rawName"].as_str().unwrap_or_default();
        let rests = each(&self.definition["rest"]);
        rests
            .flat_map(|rest| bases.iter().filter_map(move |base| route(rest, base, raw_name)))
            .collect()
    }
}

/// The items of an array, or else the value itself.
fn each(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice).iter()
}

fn route(rest: &Value, base: &str, raw_name: &str) -> Option<String> {
    let (method, base, path) = match rest {
        Value::Bool(true) => ("*", base, raw_name),
        Value::String(text) => {
            let (method, path) = text.split_once(' ').unwrap_or(("*", text));
            (method, base, path.trim())
        }
        Value::Object(_) => {
            let field = |name| rest[name].as_str();
            let method = field("method").unwrap_or("*");
            match field("fullPath") {
                Some(path) => (method, "", path),
                None => {
                    (method, field("basePath").unwrap_or(base), field("path").unwrap_or(raw_name))
                }
            }
        }
        _ => return None,
    };
    let segments = base.split('/').chain(path.split('/')).filter(|segment| !segment.is_empty());
    Some(format!("{method} /{}", segments.collect::<Vec<_>>().join("/")))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::route;

    #[test]
    fn each_form_of_rest_gives_a_route() {
        for (rest, expected) in [
            (json!("GET /:id"), "GET /v2/posts/:id"),
            (json!("/all"), "* /v2/posts/all"),
            (json!(true), "* /v2/posts/find"),
            (json!({ "method": "PUT", "path": "/", "basePath": "/blog" }), "PUT /blog"),
            (json!({ "method": "GET", "fullPath": "/x" }), "GET /x"),
        ] {
            assert_eq!(route(&rest, "v2/posts", "find").unwrap(), expected);
        }
        assert_eq!(route(&json!(null), "posts", "find"), None);
    }
}
