//! 19/EPMMP: reading and writing endpoint metadata.

use std::collections::BTreeMap;

use crate::Bytes;

protocol! {
    /// Asks for an endpoint's metadata.
    request EndpointMetadataGetRequest("epmmp.ep-metadata-get-request")
        -> EndpointMetadataGetResponse {
        ..common,
        endpoint_id: String,
        /// The keys wanted; all if empty.
        include: Vec<String> = Vec::new(),
        include_metadata: bool = true,
    }

    /// The metadata.
    message EndpointMetadataGetResponse("epmmp.ep-metadata-get-response") {
        ..common,
        endpoint_id: String [echo],
        /// As in HTTP.
        e_tag: Option<String>,
        payload: Option<Bytes>,
        ..status,
        app_version_name: Option<String>,
    }

    /// Asks for an endpoint's metadata keys.
    request EndpointMetadataKeysGetRequest("epmmp.ep-metadata-keys-get-request")
        -> EndpointMetadataKeysGetResponse {
        ..common,
        endpoint_id: String,
    }

    /// The keys.
    message EndpointMetadataKeysGetResponse("epmmp.ep-metadata-keys-get-response") {
        ..common,
        endpoint_id: String [echo],
        keys: Vec<String> = Vec::new(),
        ..status,
    }

    /// Patches an endpoint's metadata.
    request EndpointMetadataPatchRequest("epmmp.ep-metadata-patch-request")
        -> EndpointMetadataPatchResponse {
        ..common,
        endpoint_id: String,
        /// As in HTTP.
        if_match: Option<String>,
        /// A JSON Patch.
        patch: Bytes,
    }

    /// Whether the patch was applied.
    message EndpointMetadataPatchResponse("epmmp.ep-metadata-patch-response") {
        ..common,
        endpoint_id: String [echo],
        ..status,
    }

    /// Sets one key. Writing a restricted key is an error.
    request EndpointMetadataKeyUpdateRequest("epmmp.ep-metadata-key-update-request")
        -> EndpointMetadataKeyUpdateResponse {
        ..common,
        endpoint_id: String,
        metadata_key: String,
        metadata_value: Bytes,
    }

    /// Whether the key was set.
    message EndpointMetadataKeyUpdateResponse("epmmp.ep-metadata-key-update-response") {
        ..common,
        endpoint_id: String [echo],
        ..status,
    }

    /// Sets keys of several endpoints.
    request EndpointMetadataKeyBatchUpdateRequest("epmmp.ep-metadata-key-batch-update-request")
        -> EndpointMetadataKeyBatchUpdateResponse {
        ..common,
        commands: Vec<EndpointMetadataKeyUpdateCommand>,
    }

    /// Whether the keys were set.
    message EndpointMetadataKeyBatchUpdateResponse("epmmp.ep-metadata-key-batch-update-response") {
        ..common,
        ..status,
    }

    /// One key to set in a batch.
    record EndpointMetadataKeyUpdateCommand {
        endpoint_id: String,
        metadata_key: String,
        metadata_value: Bytes,
    }

    /// Asks for the app versions of endpoints.
    request AppVersionsByEndpointsRequest("epmmp.ep-app-version-get-request")
        -> AppVersionsByEndpointsResponse {
        ..common,
        endpoint_ids: Vec<String>,
    }

    /// The endpoints by app version.
    message AppVersionsByEndpointsResponse("epmmp.ep-app-version-get-response") {
        ..common,
        endpoint_ids: Vec<String>,
        app_versions_to_endpoints: BTreeMap<String, Vec<String>>,
        ..status,
    }
}
