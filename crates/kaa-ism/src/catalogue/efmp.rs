//! 20/EFMP: queries about endpoint filters.

use std::collections::BTreeMap;

protocol! {
    /// Asks which filters an endpoint matches.
    request EndpointFiltersRequest("efmp.ep-filters-request") -> EndpointFiltersResponse {
        ..common,
        endpoint_id: String,
    }

    /// The filters that the endpoint matches.
    message EndpointFiltersResponse("efmp.ep-filters-response") {
        ..common,
        endpoint_id: String [echo],
        filter_ids: Vec<String>,
        ..status,
    }

    /// Asks which endpoints match a filter.
    request EndpointListByFilterRequest("efmp.ep-list-by-filter-request")
        -> EndpointListByFilterResponse {
        ..common,
        filter_id: String,
    }

    /// The matching endpoints by app version.
    message EndpointListByFilterResponse("efmp.ep-list-by-filter-response") {
        ..common,
        filter_id: String [echo],
        app_versions_to_endpoints: BTreeMap<String, Vec<String>>,
        ..status,
    }
}
