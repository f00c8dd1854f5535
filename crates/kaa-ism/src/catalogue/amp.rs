//! 25/AMP: alerts.

protocol! {
    /// Raises an alert. For a time of 0, Kaa uses its own clock.
    message ActivateAlertCommand("amp.activate-alert") {
        ..common,
        alert_type: String,
        severity_level: String,
        entity_type: String,
        entity_id: String,
        tenant_id: String,
        activate_reason: String,
        started_at: i64 = 0,
        last_active_at: i64 = 0,
    }
}
