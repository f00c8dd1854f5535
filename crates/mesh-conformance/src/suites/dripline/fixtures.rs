//! Our counterparts of the services that were recorded.

use std::{future::ready, sync::Arc};

use anyhow::Result;
use dripline::{DriplineError, Endpoint, Error, ReturnCode, Sensor, Service};
use parking_lot::Mutex;
use serde_json::{Value, json};

/// Starts the services that a file's requests go to.
pub(super) async fn start(file: &str, url: &str) -> Result<Vec<Service>> {
    if file == "python_store.jsonl" {
        return Ok(vec![store(url).await?]);
    }
    let iq = Endpoint::new("iq").get("", |_| ready(Ok(json!({"value": [0.0, 1.0]}))));
    let oscillator = Service::builder(url, switchable("osc_svc_ep"))
        .endpoint(number("frequency"))
        .endpoint(number("amplitude"))
        .endpoint(iq.asynchronous());
    let simple = Service::builder(url, simple("simple"));
    Ok(vec![simple.start().await?, oscillator.start().await?])
}

/// An endpoint with the commands `echo` and `error`.
pub(super) fn simple(name: &str) -> Endpoint {
    switchable(name)
        .cmd("echo", |_, payload: Value| ready(Ok(payload)))
        .cmd("error", |_, ()| ready(Err::<(), _>(Error::failed("a test"))))
}

fn switchable(name: &str) -> Endpoint {
    Endpoint::new(name).condition(100, |_| ready(Ok(())))
}

fn number(name: &str) -> Endpoint {
    let read = Arc::new(Mutex::new(1.0));
    let written = read.clone();
    switchable(name).get("", move |_| ready(Ok(json!({"value": *read.lock()})))).set(
        "",
        move |_, value: f64| {
            *written.lock() = value;
            ready(Ok(()))
        },
    )
}

async fn store(url: &str) -> Result<Service> {
    let gain = Sensor::key_value_store("gain", 1.5).calibration(|raw: f64| 2.0 * raw);
    let gain = Endpoint::from(gain.log_on_set()).cmd("throw_something", |_, ()| {
        ready(Err::<(), _>(DriplineError::new(ReturnCode::RESOURCE_ERROR, "as asked").into()))
    });
    let valve = Sensor::key_value_store("valve", "shut");
    let service = Service::builder(url, switchable("store"))
        .endpoint(gain)
        .endpoint(Sensor::key_value_store("plain", 7))
        .endpoint(valve.calibration_table([("shut", 0), ("open", 1)]))
        .endpoint(Sensor::key_value_store("badcal", 1.0).calibration(|raw: f64| raw / 0.0))
        .endpoint(Sensor::key_value_store("unset", Value::Null));
    Ok(service.start().await?)
}
