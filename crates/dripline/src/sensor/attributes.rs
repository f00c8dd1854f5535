//! A sensor's settings by name, as requests and configuration files give them.

use std::time::Duration;

use serde_json::Value;

use super::logging::Logging;
use crate::{Result, loose};

pub(crate) struct Attribute {
    pub(crate) name: &'static str,
    pub(super) get: fn(&Logging) -> Value,
    pub(super) set: fn(&mut Logging, &Value) -> Result<()>,
}

macro_rules! attributes {
    ($($name:ident: $read:path, $show:expr;)*) => {
        pub(crate) const ATTRIBUTES: &[Attribute] = &[$(Attribute {
            name: stringify!($name),
            get: |logging| $show(logging.$name.to_owned()),
            set: |logging, value| {
                logging.$name = $read(value)?;
                Ok(())
            },
        }),*];
    };
}

attributes! {
    get_on_set: loose::boolean, Value::from;
    log_on_set: loose::boolean, Value::from;
    log_interval: loose::duration, seconds;
    max_interval: loose::duration, seconds;
    max_absolute_change: loose::number, Value::from;
    max_fractional_change: loose::number, Value::from;
    check_field: loose::string, Value::from;
    log_routing_key_prefix: loose::string, Value::from;
}

fn seconds(duration: Duration) -> Value {
    duration.as_secs_f64().into()
}
