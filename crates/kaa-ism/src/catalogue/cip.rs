//! 12/CIP: commands to endpoints.

use crate::Bytes;

protocol! {
    /// Has an endpoint run a command.
    request CommandInvocationRequest("cip.command-request") -> CommandInvocationResult {
        ..common,
        endpoint_id: String,
        command_type: String,
        command_id: i32,
        payload: Option<Bytes>,
    }

    /// A command's result. It is matched to its request by endpoint, command type and command id.
    message CommandInvocationResult("cip.command-result") {
        ..common,
        app_version_name: String,
        endpoint_id: String [key],
        command_type: String [key],
        command_id: i32 [key],
        ..status,
        payload: Option<Bytes>,
    }
}
