//! An action's `params` schema, enforced as Moleculer's fastest-validator enforces it.
//!
//! A schema is [compiled](compile) into [rules](rule) once, when its service starts. Each call's
//! params are then [checked](check), which also converts them and fills in defaults.

mod check;
mod compile;
#[cfg(feature = "schemars")]
mod derive;
mod failure;
mod formats;
#[cfg(any(fuzzing, test))]
pub mod fuzz;
mod options;
mod pattern;
mod rule;
mod string;

use futures_util::FutureExt;
use mesh_core::{Error, Limits, Result};
use serde_json::Value;

use self::{check::Checker, rule::Rule};
use crate::{Action, Context, MoleculerError, Next, Payload, js::Js};

/// Where an action's schema comes from, if not from [`Action::property`].
#[derive(Clone, Debug)]
pub(crate) enum Schema {
    /// JSON text, which keeps the order of the fields.
    Text(String),
    /// The JSON Schema of the handler's parameter.
    #[cfg(feature = "schemars")]
    Derived(Value),
}

impl Action {
    /// Checks each call's params against a schema in the language of Moleculer's validator, and
    /// advertises the schema. The handler gets the params with their conversions and defaults.
    ///
    /// The schema is JSON text, so that failed fields are listed in its order, as Node.js lists
    /// them. `.property("params", json!(…))` does the same in alphabetical order. A schema that is
    /// wrong, or that needs JavaScript code, stops its service from starting.
    ///
    /// ```
    /// use moleculer_v4::Action;
    /// use serde_json::Value;
    ///
    /// let create = Action::new("create", |_ctx, user: Value| async { Ok(user) }).params(
    ///     r#"{
    ///         "name": "string|trim|min:3",
    ///         "age": { "type": "number", "convert": true, "default": 18 }
    ///     }"#,
    /// );
    /// ```
    #[must_use]
    pub fn params(mut self, schema: &str) -> Self {
        self.schema = Some(Schema::Text(schema.to_owned()));
        self
    }

    /// The schema that is advertised and enforced.
    pub(crate) fn params_schema(&self) -> Result<Js> {
        match &self.schema {
            Some(Schema::Text(text)) => {
                Payload::from_json(text.clone(), &Limits::default())?.to_tree()
            }
            #[cfg(feature = "schemars")]
            Some(Schema::Derived(schema)) => {
                Payload::new(&derive::translate(schema, self.accepts_strings()))?.to_tree()
            }
            None => Payload::new(self.definition.get("params").unwrap_or(&Value::Null))?.to_tree(),
        }
    }
}

/// A compiled schema.
pub(crate) struct Validator(Rule);

impl Validator {
    /// The validator of `action`, if it has a schema.
    pub(crate) fn of(action: &Action) -> Result<Option<Self>> {
        let compile = |schema: Js| schema.is_truthy().then(|| compile::root(&schema)).transpose();
        let rule = action.params_schema().and_then(compile).map_err(|e| e.context("params"))?;
        Ok(rule.map(Self))
    }

    /// Lets only valid params reach `next`.
    pub(crate) fn wrap(self, next: Next) -> Next {
        Next::new(move |ctx, mut params| match self.check(&ctx, &mut params.value) {
            Ok(()) => next.run_boxed(ctx, params),
            Err(error) => std::future::ready(Err(error)).boxed(),
        })
    }

    fn check(&self, ctx: &Context, params: &mut Payload) -> Result<()> {
        let mut tree =
            if params.is_nullish() { Js::Object(Box::default()) } else { params.to_tree()? };
        let mut checker = Checker::default();
        checker.root(&self.0, &mut tree);
        if !checker.failures.is_empty() {
            let entries = checker.failures.iter().map(|failure| {
                let mut entry = failure.describe();
                entry["nodeID"] = ctx.sender().into();
                entry["action"] = ctx.name().into();
                entry
            });
            let error = MoleculerError::validation("Parameters validation error!");
            return Err(Error::from(error.with_data(entries.collect::<Value>())));
        }
        if checker.changed {
            *params = Payload::new(&tree)?;
        }
        Ok(())
    }
}
