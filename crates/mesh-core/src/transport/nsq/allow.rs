//! The further nsqds that a message from the network may name.

use std::{net::IpAddr, str::FromStr};

use super::Address;
use crate::{Error, ErrorKind, Result};

/// The nsqds that may be dialled although they were neither given nor discovered.
///
/// It is parsed from entries separated by commas. Each may end in `:port`, with an IPv6 address
/// then in brackets. Entries are compared with the host as written; no name is resolved.
///
/// | Entry | Allows |
/// | --- | --- |
/// | `nsq-7.example`, `10.0.0.7` | that host |
/// | `*.example` | names with that ending |
/// | `10.0.0.0/8`, `fd00::/8` | IP addresses in that network |
/// | `*` | any host |
///
/// ```
/// let allowed: mesh_core::transport::nsq::AllowList = "*.example,10.0.0.0/8:4150".parse()?;
/// assert!(allowed.allows("nsq-7.example", 4150));
/// assert!(!allowed.allows("10.0.0.7", 22));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AllowList(Vec<(Hosts, Option<u16>)>);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Hosts {
    Any,
    Name(String),
    /// The end of a host name, with its leading dot.
    Suffix(String),
    Network(IpAddr, u32),
}

impl AllowList {
    /// Whether an entry allows this nsqd.
    pub fn allows(&self, host: &str, port: u16) -> bool {
        self.matching(host, port).next().is_some()
    }

    /// Whether an entry other than `*` allows this nsqd, which may then be shown a secret.
    pub fn names(&self, host: &str, port: u16) -> bool {
        self.matching(host, port).any(|hosts| *hosts != Hosts::Any)
    }

    /// The error for an nsqd that is neither known nor allowed.
    pub fn refusal(host: &str, port: u16) -> Error {
        let nsqd = Address::new(host, port);
        Error::new(
            ErrorKind::Denied,
            format_args!("the nsqd {nsqd} was neither given nor discovered"),
        )
    }

    fn matching(&self, host: &str, port: u16) -> impl Iterator<Item = &Hosts> {
        self.0
            .iter()
            .filter(move |(hosts, only)| {
                only.is_none_or(|only| only == port) && hosts.contain(host)
            })
            .map(|(hosts, _)| hosts)
    }
}

impl FromStr for AllowList {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let entries = text.split(',').map(str::trim).filter(|e| !e.is_empty());
        let parse = |text| {
            entry(text).ok_or_else(|| {
                Error::invalid(format_args!(
                    "{text:?} is not a host, *.domain, network/bits or *, with an optional :port"
                ))
            })
        };
        entries.map(parse).collect::<Result<_>>().map(Self)
    }
}

impl Hosts {
    fn contain(&self, host: &str) -> bool {
        let ip = || host.parse::<IpAddr>().ok();
        match self {
            Self::Any => is_name(host) || ip().is_some(),
            Self::Name(name) => name.eq_ignore_ascii_case(host),
            Self::Suffix(ending) => is_name(host) && host.to_ascii_lowercase().ends_with(ending),
            Self::Network(network, bits) => ip().is_some_and(|ip| {
                let differing = match (network, ip.to_canonical()) {
                    (IpAddr::V4(a), IpAddr::V4(b)) => (a.to_bits() ^ b.to_bits()).leading_zeros(),
                    (IpAddr::V6(a), IpAddr::V6(b)) => (a.to_bits() ^ b.to_bits()).leading_zeros(),
                    _ => return false,
                };
                differing >= *bits
            }),
        }
    }
}

fn entry(text: &str) -> Option<(Hosts, Option<u16>)> {
    let (hosts, port) = match text.rsplit_once(':') {
        Some((hosts, port)) if hosts.ends_with(']') || !hosts.contains(':') => {
            (hosts, Some(port.parse().ok()?))
        }
        _ => (text, None),
    };
    let hosts = hosts.trim_start_matches('[').trim_end_matches(']');
    let (address, bits) = hosts.split_once('/').unzip();
    let hosts = match address.unwrap_or(hosts).parse::<IpAddr>() {
        Ok(ip) => {
            let all = if ip.is_ipv4() { 32 } else { 128 };
            let bits = bits.map_or(Ok(all), str::parse).ok()?;
            (bits <= all).then_some(Hosts::Network(ip, bits))?
        }
        Err(_) if hosts == "*" => Hosts::Any,
        Err(_) if is_name(hosts) => Hosts::Name(hosts.to_owned()),
        Err(_) => {
            let domain = hosts.strip_prefix("*.").filter(|domain| is_name(domain))?;
            Hosts::Suffix(format!(".{}", domain.to_ascii_lowercase()))
        }
    };
    Some((hosts, port))
}

fn is_name(host: &str) -> bool {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    !host.is_empty() && host.bytes().all(plain)
}

#[cfg(test)]
mod tests {
    use super::AllowList;

    #[test]
    fn each_form_allows_its_own_hosts_only() {
        for (list, allowed, refused) in [
            ("a.test", ("A.test", 1), ("b.a.test", 1)),
            ("a.test:7, b.test", ("a.test", 7), ("a.test", 8)),
            ("*.a.test", ("b.A.test", 1), ("ba.test", 1)),
            ("10.1.0.0/16:7", ("10.1.255.3", 7), ("10.2.0.1", 7)),
            ("10.0.0.7", ("::ffff:10.0.0.7", 1), ("10.0.0.6", 1)),
            ("[fd00::/8]:7", ("fdff::1", 7), ("fe00::1", 7)),
            ("::1", ("::1", 1), ("::2", 1)),
            ("*", ("a.test", 1), ("a b", 1)),
        ] {
            let list: AllowList = list.parse().unwrap();
            assert!(list.allows(allowed.0, allowed.1), "{list:?}");
            assert!(!list.allows(refused.0, refused.1), "{list:?}");
        }
    }

    #[test]
    fn a_star_names_nobody() {
        let list: AllowList = "*,a.test".parse().unwrap();
        assert!(list.names("a.test", 1) && !list.names("b.test", 1));
    }

    #[test]
    fn mistakes_are_refused() {
        for bad in ["a b", "a:x", "a:70000", "10.0.0.0/33", "a*", "nsq://a"] {
            assert!(bad.parse::<AllowList>().is_err(), "{bad}");
        }
    }
}
