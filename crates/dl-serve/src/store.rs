//! The module `KeyValueStore`.

use dripline::{DriplineError, Endpoint, Keys, Result, ReturnCode, Sensor};
use serde_json::Value;

use crate::Host;

pub(crate) fn key_value_store(keys: &Keys, _: &mut Host) -> Result<Endpoint> {
    let initial_value: Option<Value> = keys.get("initial_value")?;
    let store = keys.configure(Sensor::key_value_store(keys.name(), initial_value))?;
    // Tutorials use this command to show what an error reply looks like.
    Ok(Endpoint::from(store).cmd("throw_something", |_, ()| async {
        Err::<(), _>(DriplineError::new(ReturnCode::RESOURCE_ERROR, "an error, as asked").into())
    }))
}
