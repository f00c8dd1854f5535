//! Noticing a server that has gone silent, for the clients that ping it: NATS and MQTT.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

/// Pings once in each `period`, and returns after two in which `received_data` was not set.
pub(crate) async fn until_silent(received_data: &AtomicBool, period: Duration, ping: impl Fn()) {
    let mut silent_periods = 0;
    while silent_periods < 2 {
        ping();
        tokio::time::sleep(period).await;
        silent_periods = if received_data.swap(false, Relaxed) { 0 } else { silent_periods + 1 };
    }
}
