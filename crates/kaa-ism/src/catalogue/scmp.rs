//! 17/SCMP and 27/SCMP: the configuration of services and of the system.
//!
//! In the two notices of 17/SCMP the scope narrows from tenant to app to version. The receiver
//! reloads everything under the last one that is given, and does not acknowledge.

use crate::Bytes;

protocol! {
    /// Tells every service that configuration changed.
    event BroadcastConfigurationUpdateEvent("service.configuration.{upsert|delete}") {
        correlation_id: String,
        timestamp: i64,
        originator_replica_id: String,
        tenant_id: Option<String> [named("tenantID")],
        app_name: Option<String>,
        app_ver_name: Option<String>,
    }

    /// Tells one instance that its configuration changed.
    message ServiceSpecificConfigurationUpdateEvent("scmp.configuration.{upsert|delete}") {
        correlation_id: String,
        timestamp: i64,
        tenant_id: String [named("tenantID")],
        app_name: Option<String>,
        app_ver_name: Option<String>,
    }

    /// A system configuration changed.
    event SystemConfigUpdated("system.config.updated") {
        ..common,
        tenant_id: String [since(2025, 12)],
        config_name: String,
        /// `TENANT`, `APPLICATION`, `APP_VERSION` or `ENDPOINT`.
        config_level: String,
        config_level_id: String,
        content_type: String = "application/json",
        content: Bytes,
        originator_replica_id: Option<String>,
    }
}
