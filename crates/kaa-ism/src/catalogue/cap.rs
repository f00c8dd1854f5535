//! 22/CAP: authentication of a tenant's clients.

use crate::Secret;

protocol! {
    /// Checks a client's user name and password.
    request ClientBasicAuthenticationRequest("cap.basic-request")
        -> ClientBasicAuthenticationResponse {
        ..common,
        tenant_id: String,
        username: String,
        password: Secret,
    }

    /// Whose credentials they are; the ids are `None` if nothing matched.
    message ClientBasicAuthenticationResponse("cap.basic-response") {
        ..common,
        credentials_id: Option<String> [null_last],
        client_id: Option<String> [null_last],
        ..status,
    }

    /// Looks up a certificate. The caller must first check its signature, chain and expiry.
    request ClientCertificateAuthenticationRequest("cap.certificate-request")
        -> ClientCertificateAuthenticationResponse {
        ..common,
        issuer: String,
        /// In decimal.
        serial_number: String,
    }

    /// Whose credentials they are; the ids are `None` if nothing matched.
    message ClientCertificateAuthenticationResponse("cap.certificate-response") {
        ..common,
        tenant_id: Option<String> [null_last],
        credentials_id: Option<String> [null_last],
        client_id: Option<String> [null_last],
        ..status,
    }

    /// Credentials were revoked. Every replica must end their connections at once.
    event ClientCredentialsRevokedEvent("client-credentials.{basic|certificate}.revoked") {
        ..common,
        tenant_id: String,
        credentials_id: String,
        originator_replica_id: String,
    }
}
