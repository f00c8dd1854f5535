//! 9/ELCE: the lifecycle, connectivity and traffic of endpoints.

use std::collections::BTreeMap;

protocol! {
    /// Endpoints connected.
    event ConnectedEvent("endpoint.connectivity.connected") {
        ..common,
        /// App version names by endpoint id.
        endpoints: BTreeMap<String, String>,
        originator_replica_id: String,
    }

    /// A client disconnected, with all of its endpoints.
    event DisconnectedEvent("endpoint.connectivity.disconnected") {
        ..common,
        /// App version names by endpoint id.
        endpoints: BTreeMap<String, String>,
        originator_replica_id: String,
    }

    /// An endpoint was registered.
    event RegisteredEvent("endpoint.lifecycle.registered") {
        ..common,
        app_version_name: String,
        endpoint_id: String,
        originator_replica_id: String,
    }

    /// An endpoint was removed.
    event UnregisteredEvent("endpoint.lifecycle.unregistered") {
        ..common,
        app_version_name: String,
        endpoint_id: String,
        originator_replica_id: String,
    }

    /// An endpoint moved to another app version.
    event AppVersionUpdatedEvent("endpoint.lifecycle.appversion-updated") {
        ..common,
        app_version_name: String,
        previous_app_version_name: String,
        endpoint_id: String,
        originator_replica_id: String,
    }

    /// The traffic of endpoints over a period.
    event TrafficReportEvent("endpoint.traffic-reporting.payload") {
        /// By tenant id, then application name, then endpoint id.
        tenant_traffic_stats: BTreeMap<String, BTreeMap<String, BTreeMap<String, TrafficStat>>>,
        /// The start of the period, in Unix nanoseconds.
        time_from: i64,
        /// The end of the period, in Unix nanoseconds.
        time_to: i64,
        correlation_id: String,
        originator_replica_id: String,
        timestamp: i64,
        timeout: i64 = 0,
    }

    /// One endpoint's traffic. Payload totals are in bytes.
    record TrafficStat {
        total_received_payload: i64 = 0,
        total_sent_payload: i64 = 0,
        total_received_message_count: i64 [since(2023, 11)] = 0,
        total_sent_message_count: i64 [since(2023, 11)] = 0,
    }
}
