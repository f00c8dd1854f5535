//! Log lines for people.

use tracing::Level;
use tracing_subscriber::{filter::Targets, fmt::MakeWriter, prelude::*};

/// The crates whose logs are shown. Broker libraries stay silent: their verbose levels print
/// passwords, and what matters of their warnings is logged by the code that calls them.
const OURS: [&str; 7] =
    ["mesh", "dl_", "dripline", "ensq_rpc", "kaa_ism", "moleculer_v4", "postman"];

/// Logs this workspace's messages of `level` and above to `writer`, such as `std::io::stderr`.
pub fn init<W>(level: Level, writer: W)
where
    W: for<'a> MakeWriter<'a> + Send + Sync + 'static,
{
    // Formatting a span for every call costs more than the call, so only debugging pays for it.
    let spans = if level == Level::INFO { Level::WARN } else { level };
    let ours = Targets::new()
        .with_targets(OURS.map(|name| (name, level)))
        .with_target("mesh_core::kit::monitor", spans);
    let lines = tracing_subscriber::fmt::layer()
        .with_target(false)
        .log_internal_errors(false)
        .with_writer(writer);
    // A second call changes nothing.
    let _ = tracing_subscriber::registry().with(ours).with(lines).try_init();
}
