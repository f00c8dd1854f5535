//! 4/ESP: between a gateway and its extensions.

use crate::Bytes;

protocol! {
    /// A device's message, for an extension.
    request ClientData("esp.ClientData") -> ExtensionData {
        ..common,
        app_version_name: String,
        /// `None` for an extension that does not deal in endpoints.
        endpoint_id: Option<String> [null_last],
        /// Such as `/json`.
        resource_path: String,
        /// The device's own matching number. Without one it expects no answer.
        request_id: Option<i32> [null_last],
        payload: Bytes,
        /// `None` selects the configuration named `default`.
        config_name: Option<String> [appended(2026, 1)],
    }

    /// An extension's message for a device: an answer, or pushed unprompted.
    message ExtensionData("esp.ExtensionData") {
        ..common,
        /// Must be set if `endpoint_id` is not.
        app_version_name: Option<String> [null_last, echo],
        extension_instance_name: Option<String> [null_last, own_instance],
        endpoint_id: Option<String> [null_last, echo],
        resource_path: String [echo],
        request_id: Option<i32> [null_last, echo],
        payload: Option<Bytes> [null_last],
        ..status,
    }
}
