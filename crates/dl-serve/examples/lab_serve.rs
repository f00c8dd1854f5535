//! A lab's own `dl-serve`: the stock modules, two more, and two calibration functions.
//!
//! ```text
//! cargo run -p dl-serve --example lab_serve -- -c crates/dl-serve/examples/lab.yaml --check
//! ```

use std::{future::ready, process::ExitCode, sync::Arc};

use dl_serve::{
    Host, Instrument, Modules,
    dripline::{Endpoint, Keys, Result, Sensor},
};
use parking_lot::Mutex;

fn main() -> ExitCode {
    Modules::stock()
        .function("times3", |x: f64| 3.0 * x)
        .function("pt100_calibration", pt100_kelvin)
        .entity("JitterEntity", jitter_entity)
        .endpoint("CmdEntity", cmd_entity)
        .main()
}

/// The temperature of a platinum resistor above 0 °C. `None` leaves `value_cal` out.
fn pt100_kelvin(ohms: f64) -> Option<f64> {
    const A: f64 = 3.9083e-3;
    const B: f64 = -5.775e-7;
    let celsius = ((A * A - 4.0 * B * (1.0 - ohms / 100.0)).sqrt() - A) / (2.0 * B);
    (ohms >= 100.0).then_some(celsius + 273.15)
}

/// A stored number that reads a little too high, by a random part of `jitter_fraction`.
fn jitter_entity(keys: &Keys, _: &mut Host) -> Result<Sensor> {
    let fraction: f64 = keys.get("jitter_fraction")?.unwrap_or(0.1);
    let stored = Arc::new(Mutex::new(keys.required::<f64>("initial_value")?));
    let written = stored.clone();
    let read = move || ready(Ok(*stored.lock() * (1.0 + fraction * fastrand::f64())));
    Ok(Sensor::new(keys.name(), read).on_set(move |value| {
        *written.lock() = value;
        ready(Ok(()))
    }))
}

/// An endpoint whose command `cmd` sends `cmd_str` to the service's instrument.
fn cmd_entity(keys: &Keys, host: &mut Host) -> Result<Endpoint> {
    let instrument = Instrument::of(keys, host)?;
    let command: String = keys.required("cmd_str")?;
    Ok(Endpoint::new(keys.name()).cmd("cmd", move |_, ()| instrument.send(&command)))
}
