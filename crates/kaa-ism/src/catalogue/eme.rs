//! 15/EME: changes to endpoint metadata. Values are JSON text, with `None` for JSON null.

use std::collections::BTreeMap;

protocol! {
    /// An endpoint's metadata changed.
    event MetadataUpdatedEvent("endpoint.metadata.updated") {
        ..common,
        app_version_name: String,
        endpoint_id: String,
        removed: BTreeMap<String, Option<String>>,
        added: BTreeMap<String, Option<String>>,
        updated: BTreeMap<String, MetadataKeyUpdatedDto>,
        originator_replica_id: String,
    }

    /// A key's value after and before a change.
    record MetadataKeyUpdatedDto {
        new_value: Option<String>,
        old_value: Option<String>,
    }
}
