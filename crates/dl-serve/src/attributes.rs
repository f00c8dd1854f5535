//! Attributes, which a get with a specifier reads.

use dripline::Endpoint;
use serde_json::{Value, json};

/// Adds attributes to an endpoint, in the payload that dripline-python uses.
pub(crate) trait Attributes: Sized {
    fn attribute(self, name: &str, read: impl Fn() -> Value + Send + Sync + 'static) -> Self;

    fn constant(self, name: &str, value: impl Into<Value>) -> Self {
        let value = value.into();
        self.attribute(name, move || value.clone())
    }
}

impl Attributes for Endpoint {
    fn attribute(self, name: &str, read: impl Fn() -> Value + Send + Sync + 'static) -> Self {
        self.get(name, move |_| std::future::ready(Ok(json!({ "values": [read()] }))))
    }
}
