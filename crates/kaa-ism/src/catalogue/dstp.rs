//! 13/DSTP: raw data samples.

use crate::Bytes;

protocol! {
    /// Samples as an endpoint sent them.
    event DataSamplesEvent("endpoint.data-collection.data-samples-received")
        -> DataSamplesProcessed {
        ..common,
        app_version_name: String,
        endpoint_id: String,
        content_type: String = "application/json",
        data_samples: Vec<Bytes>,
    }

    /// One receiver's acknowledgement of samples.
    message DataSamplesProcessed("dstp.DataSamplesProcessed") {
        ..common,
        receiver_service_instance_name: String [own_instance],
        ..status,
    }
}
