//! 21/TLE: the lifecycle of tenants.

protocol! {
    /// A tenant changed.
    event UpdatedEvent("tenant.lifecycle.updated") {
        ..common,
        tenant_id: String,
        originator_replica_id: String,
    }

    /// A tenant was removed.
    event UnregisteredEvent("tenant.lifecycle.unregistered") {
        ..common,
        tenant_id: String,
        originator_replica_id: String,
    }
}
