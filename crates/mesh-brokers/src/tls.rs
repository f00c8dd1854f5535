//! Certificates and keys, loaded into a rustls configuration.

#![cfg_attr(
    not(any(
        feature = "amqp",
        feature = "mqtt",
        feature = "nats",
        feature = "nsq",
        feature = "redis"
    )),
    allow(dead_code, reason = "no broker is enabled")
)]

use std::{fmt::Display, path::Path, sync::Arc};

use mesh_core::{Error, ErrorKind, Result, text, transport::DialOptions};
use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};

pub(crate) fn config(dial: &DialOptions) -> Result<Arc<ClientConfig>> {
    let mut roots = RootCertStore::empty();
    match &dial.ca {
        Some(path) => {
            for certificate in certificates(path)? {
                roots.add(certificate).map_err(|error| unusable(path, error))?;
            }
        }
        None => {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
    }
    // The provider is named explicitly, since rustls panics if it must choose between two that are
    // linked.
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds anywhere")]
    let provider = rustls::crypto::ring::default_provider();
    let builder = ClientConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()
        .map_err(|error| Error::new(ErrorKind::Tls, error))?
        .with_root_certificates(roots);
    let Some((chain, key_path)) = &dial.identity else {
        return Ok(Arc::new(builder.with_no_client_auth()));
    };
    let key = PrivateKeyDer::from_pem_slice(text::read(key_path)?.as_bytes())
        .map_err(|_| unusable(key_path, "it holds no unencrypted PEM private key"))?;
    let config = builder.with_client_auth_cert(certificates(chain)?, key);
    config.map(Arc::new).map_err(|error| unusable(key_path, error))
}

/// Advice on a failed handshake, to append to rustls's own message.
pub(crate) fn hint(error: &rustls::Error) -> &'static str {
    use rustls::{CertificateError as Certificate, Error::InvalidCertificate};
    match error {
        rustls::Error::AlertReceived(_) => "; does the server accept this client's certificate?",
        InvalidCertificate(Certificate::UnknownIssuer) => {
            "; name the authority that signed the server's certificate with the option ca=FILE"
        }
        InvalidCertificate(Certificate::NotValidForNameContext { .. }) => {
            "; dial a name that its subjectAltName lists, or give one as the option server_name"
        }
        // rustls has no variants of its own for these.
        InvalidCertificate(Certificate::Other(cause)) => match cause.to_string() {
            cause if cause.contains("CaUsedAsEndEntity") => {
                "; the server presents an authority's certificate, as a self-signed one is by \
                 default; make it with basicConstraints=CA:FALSE, and give that file as ca"
            }
            cause if cause.contains("UnsupportedCertVersion") => {
                "; the server's certificate is X.509 version 1; make it with a subjectAltName"
            }
            _ => "",
        },
        _ => "",
    }
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    CertificateDer::pem_slice_iter(text::read(path)?.as_bytes())
        .collect::<Result<Vec<_>, _>>()
        .ok()
        .filter(|found| !found.is_empty())
        .ok_or_else(|| unusable(path, "it holds no PEM certificate"))
}

fn unusable(path: &Path, why: impl Display) -> Error {
    Error::invalid(format_args!("{}: {why}", path.display()))
}
