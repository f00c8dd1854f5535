//! The builder methods and URL options for packet hooks.

use std::{fmt, path::PathBuf, sync::Arc};

use mesh_core::{Broker, Error, Result};

use super::{PacketHook, pipeline::Stage};
use crate::NodeBuilder;

type Hook = Arc<dyn PacketHook>;

/// The hooks that a node is set up with.
#[derive(Clone, Default)]
pub(crate) struct Options {
    custom: Vec<Hook>,
    compression: Option<Hook>,
    encryption: Option<Hook>,
    encrypt_first: bool,
}

impl NodeBuilder {
    /// Adds a hook on the bytes of every packet.
    ///
    /// An outgoing packet passes the hooks in the order in which they were added, and is then
    /// compressed and encrypted. For another order, add `Compression` or `Encryption` as hooks.
    pub fn packet_hook(mut self, hook: impl PacketHook) -> Self {
        self.config.transmit.custom.push(Arc::new(hook));
        self
    }

    /// Joins a cluster that has the `Transmit.Compression` middleware (`compression`). Defaults
    /// to off.
    #[cfg(feature = "compression")]
    pub fn compression(mut self, method: super::Compression) -> Self {
        self.config.transmit.compression = Some(Arc::new(method));
        self
    }

    /// Joins a cluster that has the `Transmit.Encryption` middleware (`encryption_key_file`,
    /// `encryption_iv` and `encryption_algorithm`). Defaults to off.
    #[cfg(feature = "encryption")]
    pub fn encryption(mut self, encryption: super::Encryption) -> Self {
        self.config.transmit.encryption = Some(Arc::new(encryption));
        self
    }

    /// Encrypts a packet before compressing it, as Node.js does if its `middlewares` list
    /// `Compression` before `Encryption` (`encrypt_first=true`). Defaults to compressing first.
    #[cfg(all(feature = "compression", feature = "encryption"))]
    pub fn encrypt_first(mut self) -> Self {
        self.config.transmit.encrypt_first = true;
        self
    }
}

impl Options {
    /// Removes this module's options from the URL, and lets them override the builder's.
    pub(crate) fn take_from(&mut self, broker: &mut Broker) -> Result<()> {
        if let Some(method) = broker.take_option::<String>("compression")? {
            let hook = compression(&method).map_err(|error| error.context("option compression"));
            self.compression = Some(hook?);
        }
        let key_file = broker.take_option::<PathBuf>("encryption_key_file")?;
        let algorithm = broker.take_option::<String>("encryption_algorithm")?;
        let iv = broker.take_option::<String>("encryption_iv")?;
        if let Some(key_file) = key_file {
            let hook = encryption(&key_file, algorithm.as_deref(), iv.as_deref());
            self.encryption = Some(hook.map_err(|error| error.context("cannot encrypt"))?);
        } else if algorithm.or(iv).is_some() {
            let why = "the options encryption_iv and encryption_algorithm need encryption_key_file";
            return Err(Error::invalid(why));
        }
        self.encrypt_first = broker.take_option("encrypt_first")?.unwrap_or(self.encrypt_first);
        Ok(())
    }

    /// The hooks in the order in which an outgoing packet passes them.
    pub(super) fn stages(&self) -> Vec<(Stage, Hook)> {
        let mut built_in =
            [(Stage::Compression, &self.compression), (Stage::Encryption, &self.encryption)];
        if self.encrypt_first {
            built_in.reverse();
        }
        let built_in =
            built_in.into_iter().filter_map(|(stage, hook)| Some((stage, hook.clone()?)));
        self.custom.iter().map(|hook| (Stage::Custom, hook.clone())).chain(built_in).collect()
    }
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.stages().iter().map(|(stage, _)| stage)).finish()
    }
}

#[cfg(feature = "compression")]
fn compression(method: &str) -> Result<Hook> {
    Ok(Arc::new(method.parse::<super::Compression>()?))
}

#[cfg(not(feature = "compression"))]
fn compression(_method: &str) -> Result<Hook> {
    Err(missing_feature("compression"))
}

#[cfg(feature = "encryption")]
fn encryption(key: &std::path::Path, algorithm: Option<&str>, iv: Option<&str>) -> Result<Hook> {
    Ok(Arc::new(super::Encryption::from_options(key, algorithm, iv)?))
}

#[cfg(not(feature = "encryption"))]
fn encryption(_key: &std::path::Path, _algorithm: Option<&str>, _iv: Option<&str>) -> Result<Hook> {
    Err(missing_feature("encryption"))
}

#[cfg(not(all(feature = "compression", feature = "encryption")))]
fn missing_feature(name: &str) -> Error {
    let why = format_args!("this build lacks the cargo feature {name:?}");
    Error::new(mesh_core::ErrorKind::Unsupported, why)
}
