//! The name of a mesh: `<protocol>+<broker URL>`.

use std::{fmt, sync::Arc};

use mesh_core::{Broker, Error, ErrorKind, Limits, Result, mesh::Mesh, text};

use crate::Protocol;

/// Joins the mesh at a `<protocol>+<broker>://` URL.
pub async fn join(url: &str, limits: Limits) -> Result<Arc<dyn Mesh>> {
    MeshUrl::parse(url)?.join(limits).await
}

/// Reads the outcome of connecting to a [`Broker::check_only`]: an error only for bad settings.
pub fn checked<T>(connected: Result<T>) -> Result<()> {
    match connected {
        Err(error) if error.kind() != ErrorKind::Closed => Err(error),
        _ => Ok(()),
    }
}

/// A protocol and a broker. It prints without credentials or options.
#[derive(Clone, Debug)]
pub struct MeshUrl {
    /// The protocol.
    pub protocol: Protocol,
    /// The broker, with the protocol's options.
    pub broker: Broker,
}

impl MeshUrl {
    /// Parses a URL. Errors quote nothing past its scheme.
    pub fn parse(url: &str) -> Result<Self> {
        let is_scheme =
            |text: &str| text.chars().all(|c| c.is_ascii_alphanumeric() || "+-".contains(c));
        let Some((scheme, rest)) = url.trim().split_once("://").filter(|(s, _)| is_scheme(s))
        else {
            return Err(Error::invalid(
                "a mesh is named <protocol>+<broker>://host:port, as in moleculer+nats://localhost:4222",
            ));
        };
        let scheme = scheme.to_ascii_lowercase();
        let Some((protocol, broker)) = scheme.split_once('+') else {
            return Err(incomplete(&scheme));
        };
        let protocol: Protocol = protocol.parse()?;
        if !protocol.schemes().contains(&broker) {
            let whole = protocol.schemes().iter().map(|broker| format!("{protocol}+{broker}"));
            let hint = if text::suggest(broker, protocol.schemes()).is_empty() {
                String::new()
            } else {
                text::suggest(&scheme, whole)
            };
            let all = protocol.schemes().join(", ");
            return Err(Error::invalid(format_args!(
                "{protocol} runs on {all}, not {broker:?}{hint}"
            )));
        }
        let broker = Broker::new(&format!("{broker}://{rest}"));
        broker.scheme()?;
        Ok(Self { protocol, broker })
    }

    /// Joins the mesh.
    pub async fn join(&self, limits: Limits) -> Result<Arc<dyn Mesh>> {
        self.protocol.join(self.broker.clone(), limits).await
    }

    /// Finds the mistakes that joining would, without connecting.
    pub async fn check(&self) -> Result<()> {
        checked(self.protocol.join(self.broker.clone().check_only(), Limits::default()).await)
    }

    /// The value of a URL option.
    pub fn option(&self, name: &'static str) -> Option<String> {
        self.broker.clone().take_option(name).ok().flatten()
    }

    /// Whether payloads are JSON text, and not arbitrary bytes.
    pub fn carries_json(&self) -> bool {
        match self.protocol {
            Protocol::Postman => false,
            Protocol::Ensq => {
                !self.option("encoding").is_some_and(|e| e.eq_ignore_ascii_case("binary"))
            }
            _ => true,
        }
    }
}

impl fmt::Display for MeshUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}+{}", self.protocol, self.broker)
    }
}

/// The error for a scheme without a `+`, with the whole schemes that it may have meant.
fn incomplete(scheme: &str) -> Error {
    let pairs = || Protocol::ALL.into_iter().flat_map(|p| p.schemes().iter().map(move |s| (p, *s)));
    let whole = |(protocol, broker)| format!("{protocol}+{broker}");
    let meant = |(protocol, broker): &(Protocol, &str)| {
        *broker == scheme || protocol.name() == scheme && *broker == protocol.schemes()[0]
    };
    let hint = match pairs().filter(meant).map(whole).collect::<Vec<_>>().join(" or ") {
        none if none.is_empty() => text::suggest(scheme, pairs().map(whole)),
        some => format!("; did you mean {some}?"),
    };
    Error::invalid(format_args!("the scheme must be <protocol>+<broker>, not {scheme:?}{hint}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mistyped_scheme_draws_the_nearest_real_one() {
        for (url, hint) in [
            ("molecular+nats://h", "did you mean \"moleculer\"?"),
            ("moleculer+nat://h", "did you mean \"moleculer+nats\"?"),
            ("moleculer-nats://h", "did you mean \"moleculer+nats\"?"),
            ("nats://h", "did you mean moleculer+nats or kaa+nats?"),
            ("dripline://h", "did you mean dripline+amqp?"),
            ("kaa+redis://h", "kaa runs on nats, tls, mem, not \"redis\""),
        ] {
            let error = MeshUrl::parse(url).unwrap_err().to_string();
            assert!(error.ends_with(hint), "{url}: {error}");
        }
    }

    #[test]
    fn only_postman_and_binary_ensq_carry_raw_bytes() {
        let json = |url| MeshUrl::parse(url).unwrap().carries_json();
        assert!(json("kaa+nats://h") && json("ensq+nsq://h?encoding=bert"));
        assert!(!json("postman+amqp://h") && !json("ensq+nsq://h?encoding=binary"));
    }
}
