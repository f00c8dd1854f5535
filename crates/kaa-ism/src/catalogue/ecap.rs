//! 16/ECAP: authentication of endpoints and clients.

use crate::Secret;

protocol! {
    /// Checks an endpoint token.
    request EndpointTokenValidationRequest("ecap.ep-token-request")
        -> EndpointTokenValidationResponse {
        ..common,
        app_name: String,
        token: Secret,
    }

    /// Whose token it is; the ids are `None` if nothing matched.
    message EndpointTokenValidationResponse("ecap.ep-token-response") {
        ..common,
        token_id: Option<String> [null_last],
        endpoint_id: Option<String> [null_last],
        ..status,
    }

    /// Changes an endpoint token's status.
    request EndpointTokenStatusTransitionRequest("ecap.ep-token-status-transition-request")
        -> EndpointTokenStatusTransitionResponse {
        ..common,
        app_name: String,
        token: Secret,
        target_status: String,
    }

    /// Whether the status changed.
    message EndpointTokenStatusTransitionResponse("ecap.ep-token-status-transition-response") {
        ..common,
        ..status,
    }

    /// Checks a client's user name and password.
    request ClientUsernamePasswordValidationRequest("ecap.client-username-password-request")
        -> ClientUsernamePasswordValidationResponse {
        ..common,
        username: Option<String> [null_last],
        password: Option<Secret> [null_last],
    }

    /// Whose credentials they are; the ids are `None` if nothing matched.
    message ClientUsernamePasswordValidationResponse("ecap.client-username-password-response") {
        ..common,
        credential_id: Option<String> [null_last],
        client_id: Option<String> [null_last],
        ..status,
    }

    /// Looks up a certificate. The caller must first check its signature, chain and expiry.
    request ClientCertificateValidationRequest("ecap.client-certificate-request")
        -> ClientCertificateValidationResponse {
        ..common,
        issuer: String,
        /// In decimal.
        serial_number: String,
    }

    /// Whose credentials they are; the ids are `None` if nothing matched.
    message ClientCertificateValidationResponse("ecap.client-certificate-response") {
        ..common,
        credential_id: Option<String> [null_last],
        client_id: Option<String> [null_last],
        ..status,
    }

    /// Tokens were revoked. Every replica must end the endpoint's connections at once.
    event EndpointTokenRevokedEvent("endpoint.token.revoked") {
        ..common,
        app_name: String,
        endpoint_id: String,
        token_ids: Vec<String>,
        originator_replica_id: String,
    }

    /// A credential was revoked. Every replica must end its connections at once.
    event ClientCredentialRevokedEvent("client.credential.revoked") {
        ..common,
        credential_id: String,
        originator_replica_id: String,
    }
}
