//! 23/AIP: automation.

use crate::Bytes;

protocol! {
    /// Starts an automation. The subject's variant is the type of automation.
    event AutomationInvocation("service.automation.*") {
        ..common,
        tenant_id: String,
        payload: Option<Bytes>,
    }
}
