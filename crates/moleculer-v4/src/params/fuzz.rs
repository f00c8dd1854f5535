//! Internal: the check that the fuzz targets in `fuzz/` make on `params` schemas.

use mesh_core::Limits;

use super::{check::Checker, compile};
use crate::Payload;

/// Compiles `schema` and checks `params` against it. Both are JSON.
///
/// Panics unless each failure can be reported, and params that pass can be given to a handler.
pub fn params(schema: &str, params: &str) {
    let tree = |json: &str| Payload::from_json(json.to_owned(), &Limits::default())?.to_tree();
    let (Ok(schema), Ok(mut params)) = (tree(schema), tree(params)) else { return };
    let Ok(rule) = compile::root(&schema) else { return };
    let mut checker = Checker::default();
    checker.root(&rule, &mut params);
    for failure in &checker.failures {
        assert!(failure.describe()["type"].is_string());
    }
    if checker.failures.is_empty() {
        Payload::new(&params).unwrap();
    }
}
