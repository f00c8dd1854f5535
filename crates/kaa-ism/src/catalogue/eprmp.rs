//! 24/EPRMP: relations between endpoints.

protocol! {
    /// Asks for the endpoints that are related to one.
    request EndpointRelationsGetRequest("eprmp.ep-relations-get-request")
        -> EndpointRelationsGetResponse {
        ..common,
        endpoint_id: String,
        /// Such as `contains` for outbound relations, or `!contains` for inbound ones.
        relation: String,
    }

    /// The related endpoints.
    message EndpointRelationsGetResponse("eprmp.ep-relations-get-response") {
        ..common,
        endpoint_ids: Vec<String> = Vec::new(),
        ..status,
    }

    /// The relations of these endpoints changed.
    event EndpointRelationsUpdated("endpoint.relations.updated") {
        ..common,
        endpoint_ids: Vec<String> = Vec::new(),
    }
}
