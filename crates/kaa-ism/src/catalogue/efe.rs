//! 18/EFE: endpoint filters. The event group in each subject is the filter id.

protocol! {
    /// A filter became active.
    event EndpointFilterActivatedEvent("endpoint-filter.{filterId}.activated") {
        timestamp: i64,
        timeout: i64 = 0,
        correlation_id: String,
        originator_replica_id: String,
        filter_id: String,
        application_name: String,
        filter_name: Option<String>,
    }

    /// A filter is not active yet.
    event EndpointFilterPendingEvent("endpoint-filter.{filterId}.pending") {
        timestamp: i64,
        timeout: i64 = 0,
        correlation_id: String,
        originator_replica_id: String,
        filter_id: String,
        application_name: String,
        filter_name: Option<String>,
    }

    /// A filter was deleted.
    event EndpointFilterDeletedEvent("endpoint-filter.{filterId}.deleted") {
        timestamp: i64,
        timeout: i64 = 0,
        correlation_id: String,
        originator_replica_id: String,
        filter_id: String,
        application_name: String,
        filter_name: Option<String>,
    }

    /// An endpoint began to match a filter.
    event EndpointMatchedFilterEvent("endpoint-filter.{filterId}.ep-matched") {
        timestamp: i64,
        timeout: i64 = 0,
        correlation_id: String,
        originator_replica_id: String,
        filter_id: String,
        application_name: String,
        app_version_name: String,
        filter_name: Option<String>,
        endpoint_id: String,
    }

    /// An endpoint ceased to match a filter.
    event EndpointUnmatchedFilterEvent("endpoint-filter.{filterId}.ep-unmatched") {
        timestamp: i64,
        timeout: i64 = 0,
        correlation_id: String,
        originator_replica_id: String,
        filter_id: String,
        application_name: String,
        app_version_name: String,
        filter_name: Option<String>,
        endpoint_id: String,
    }
}
