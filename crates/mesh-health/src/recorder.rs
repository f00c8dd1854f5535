//! This process's metrics in Prometheus's text format.

use std::{sync::OnceLock, time::Duration};

use mesh_core::{Error, Result};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};

const BUCKET_SECONDS: [f64; 13] =
    [0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 5.0, 30.0];

const UPKEEP_INTERVAL: Duration = Duration::from_secs(2);

/// Internal: the process's recorder of metrics.
#[doc(hidden)]
#[derive(Debug)]
pub struct Recorder(PrometheusHandle);

impl Recorder {
    /// The media type of what [`render`](Self::render) gives.
    pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4";

    /// Installs it on first use. It fails if the program has installed a recorder of its own.
    pub fn get() -> Result<&'static Self> {
        static RECORDER: OnceLock<Result<Recorder>> = OnceLock::new();
        RECORDER.get_or_init(Self::install).as_ref().map_err(Error::clone)
    }

    /// All metrics so far.
    pub fn render(&self) -> String {
        self.0.render()
    }

    fn install() -> Result<Self> {
        let handle = PrometheusBuilder::new()
            .set_buckets(&BUCKET_SECONDS)
            .and_then(PrometheusBuilder::install_recorder)
            .map_err(|error| Error::failed(error).context("cannot record metrics"))?;
        // Samples pile up until they are folded into their buckets, whether or not anybody scrapes.
        // A thread does that, since the recorder outlives any one runtime.
        let upkeep = handle.clone();
        std::thread::Builder::new().name("mesh-metrics".into()).spawn(move || {
            loop {
                std::thread::sleep(UPKEEP_INTERVAL);
                upkeep.run_upkeep();
            }
        })?;
        Ok(Self(handle))
    }
}
