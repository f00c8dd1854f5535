//! The stand-in's TLS, and the rights that an auth server grants.

use std::{net::SocketAddr, path::Path, sync::Arc};

use anyhow::{Result, ensure};
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use rustls::{
    RootCertStore, ServerConfig,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::WebPkiClientVerifier,
};
use serde::Deserialize;
use tokio_rustls::TlsAcceptor;

use super::{Flags, http};

#[derive(Deserialize)]
pub(super) struct Rights {
    pub(super) identity: String,
    pub(super) authorizations: Vec<Authorization>,
}

#[derive(Deserialize)]
pub(super) struct Authorization {
    topic: String,
    permissions: Vec<String>,
}

impl Rights {
    pub(super) async fn ask(server: SocketAddr, secret: &[u8]) -> Result<Self> {
        let path = format!("/auth?secret={}", percent_encode(secret, NON_ALPHANUMERIC));
        let (status, body) = http::get(server, &path).await?;
        ensure!(status == 200, "the auth server answered {status}");
        Ok(serde_json::from_value(body)?)
    }

    /// Of a topic's regular expression, only `^` and a final `.*` are understood.
    pub(super) fn permit(&self, permission: &str, topic: &str) -> bool {
        self.authorizations.iter().any(|granted| {
            let pattern = granted.topic.trim_end_matches(".*");
            let fits = match pattern.strip_prefix('^') {
                Some(start) => topic.starts_with(start),
                None => topic.contains(pattern),
            };
            fits && granted.permissions.iter().any(|p| p == permission)
        })
    }
}

pub(super) fn acceptor(flags: &Flags) -> Result<Option<TlsAcceptor>> {
    let (Some(chain), Some(key)) = (&flags.tls_cert, &flags.tls_key) else {
        return Ok(None);
    };
    let builder =
        ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
    let builder = match (&flags.tls_client_auth_policy, &flags.tls_root_ca_file) {
        (Some(_), Some(authorities)) => {
            let verifier =
                WebPkiClientVerifier::builder_with_provider(roots(authorities)?.into(), provider());
            builder.with_client_cert_verifier(verifier.build()?)
        }
        _ => builder.with_no_client_auth(),
    };
    let config =
        builder.with_single_cert(certificates(chain)?, PrivateKeyDer::from_pem_file(key)?)?;
    Ok(Some(Arc::new(config).into()))
}

#[allow(deprecated, reason = "ring is the one provider that this workspace builds")]
pub(crate) fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

/// The authorities in a PEM file.
pub(crate) fn roots(path: &Path) -> Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates(path)?);
    Ok(roots)
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    Ok(CertificateDer::pem_file_iter(path)?.collect::<Result<_, _>>()?)
}
