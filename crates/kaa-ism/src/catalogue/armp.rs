//! 26/ARMP: relations between assets.

protocol! {
    /// Asks for an entity's relations.
    request RelationGetRequest("armp.relation-get-request") -> RelationGetResponse {
        ..common,
        tenant_id: String,
        entity_type: String,
        entity_id: String,
        relation_type: Option<String>,
    }

    /// The relations.
    message RelationGetResponse("armp.relation-get-response") {
        ..common,
        ..status,
        relations: Vec<Relation> = Vec::new(),
    }

    /// A relation to another entity.
    record Relation {
        entity_type: String,
        entity_id: String,
        /// Such as `CONTAINS` or `IS_MANAGED_BY`.
        relation_type: String,
    }

    /// Asks for an entity's tree of relations.
    request RelationTreeGetRequest("armp.relation-tree-get-request") -> RelationTreeGetResponse {
        ..common,
        tenant_id: String,
        entity_type: String,
        entity_id: String,
    }

    /// The tree.
    message RelationTreeGetResponse("armp.relation-tree-get-response") {
        ..common,
        ..status,
        /// JSON text; `{}` if there is no tree.
        relation_tree: Option<String>,
    }

    /// An entity's tree of relations changed.
    event RelationTreeUpdated("entity.relation-tree.updated") {
        ..common,
        tenant_id: String,
        entity_type: String,
        entity_id: String,
        /// JSON text; `{}` if there is no tree.
        relation_tree: String,
    }
}
