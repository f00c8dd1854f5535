//! 6/CDTP: endpoint configuration.

use crate::Bytes;

protocol! {
    /// Asks for an endpoint's configuration.
    request ConfigRequest("cdtp.request") -> ConfigResponse {
        ..common,
        app_version_name: String,
        endpoint_id: String,
        /// The version that the consumer already has.
        config_id: Option<String>,
        /// `None` selects the configuration named `default`.
        config_name: Option<String> [appended(2026, 1)],
    }

    /// The configuration. Its id and content may be absent if the consumer is up to date.
    message ConfigResponse("cdtp.response") {
        ..common,
        app_version_name: String [echo],
        endpoint_id: String [echo],
        config_id: Option<String>,
        content_type: String = "application/json",
        content: Option<Bytes>,
        ..status,
    }

    /// An endpoint's configuration changed.
    event ConfigUpdated("endpoint.config.updated") {
        ..common,
        app_version_name: String,
        endpoint_id: String,
        config_id: String,
        content_type: String = "application/json",
        content: Bytes,
        originator_replica_id: Option<String>,
    }

    /// An endpoint applied a configuration, or failed to.
    event ConfigApplied("endpoint.config.applied") {
        ..common,
        app_version_name: String,
        endpoint_id: String,
        config_id: String,
        originator_replica_id: Option<String>,
        ..status,
    }
}
