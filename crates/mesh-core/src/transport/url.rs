//! The grammar of broker URLs. It differs from RFC 3986 in allowing a list of hosts.
//!
//! No error here quotes the URL: any part of a mistyped one may be a password.

use percent_encoding::percent_decode_str;

use super::{Server, aliases};
use crate::{Error, Result, Secret};

#[derive(Clone, Debug, Default)]
pub(crate) struct Url {
    pub(crate) scheme: String,
    pub(crate) servers: Vec<Server>,
    pub(crate) path: Option<String>,
    pub(crate) options: Vec<(String, Secret)>,
}

pub(crate) fn parse(text: &str) -> Result<Url> {
    let mut url = Url::default();
    for member in members(text.trim()) {
        let (scheme, rest) = split_scheme(member.trim())
            .ok_or_else(|| invalid("it must begin with a scheme, as in nats://localhost:4222"))?;
        if !url.scheme.is_empty() && !url.scheme.eq_ignore_ascii_case(scheme) {
            return Err(invalid("all of its members must have the same scheme"));
        }
        url.scheme = scheme.to_ascii_lowercase();
        add_member(&mut url, rest)?;
    }
    if matches!(url.scheme.as_str(), "nats" | "tls") {
        share_first_login(&mut url.servers);
    }
    Ok(url)
}

/// NATS clients use one login for the whole cluster, so their URLs often give it once.
fn share_first_login(servers: &mut [Server]) {
    let Some(first) = servers.iter().find(|server| server.user.is_some()).cloned() else {
        return;
    };
    for server in servers.iter_mut().filter(|server| server.user.is_none()) {
        (server.user, server.password) = (first.user.clone(), first.password.clone());
    }
}

/// Splits `a://x,a://y` before each further scheme, and leaves `a://x,y` whole. Moleculer on
/// Node.js separates AMQP URLs by semicolons instead, and each may have options.
fn members(text: &str) -> Vec<&str> {
    let scheme = |text| split_scheme(str::trim_start(text)).map(|(scheme, _)| scheme);
    let is_amqp = |text| scheme(text).is_some_and(|s| s.to_ascii_lowercase().starts_with("amqp"));
    let text = if is_amqp(text) { text.trim_end_matches(';') } else { text };
    let (mut members, mut start) = (Vec::new(), 0);
    for (at, separator) in text.match_indices([',', ';']) {
        let rest = &text[at + 1..];
        let splits = match separator {
            "," => scheme(rest).is_some() && !text[start..at].contains('?'),
            _ => is_amqp(text) && is_amqp(rest),
        };
        if splits {
            members.push(&text[start..at]);
            start = at + 1;
        }
    }
    members.push(&text[start..]);
    members
}

fn split_scheme(text: &str) -> Option<(&str, &str)> {
    let (scheme, rest) = text.split_once("://")?;
    let plain = scheme.chars().all(|c| c.is_ascii_alphanumeric() || c == '+');
    (plain && !scheme.is_empty()).then_some((scheme, rest))
}

fn add_member(url: &mut Url, text: &str) -> Result<()> {
    // People paste passwords unescaped, so the login runs to the last `@` before the options.
    let options_at = text.match_indices('?').map(|(at, _)| at).find(|&at| {
        let name = text[at + 1..].split_once('=').map(|(name, _)| name);
        name.is_some_and(|name| name.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c)))
    });
    let (text, query) = text.split_at(options_at.unwrap_or(text.len()));
    let (login, text) = text.rsplit_once('@').map_or((None, text), |(l, rest)| (Some(l), rest));
    if text.contains('?') {
        return Err(invalid("each option must be written name=value"));
    }
    let (hosts, path) = text.split_once('/').unwrap_or((text, ""));

    let (user, password) = match login.map(|login| (login, login.split_once(':'))) {
        None => (None, None),
        Some((token, None)) => (Some(unescape(token)?.into()), None),
        Some((_, Some((user, password)))) => {
            (Some(unescape(user)?.into()), Some(unescape(password)?.into()))
        }
    };
    for address in hosts.split(',').filter(|_| !hosts.is_empty()) {
        let (host, port) = host_and_port(address.trim())?;
        url.servers.push(Server { host, port, user: user.clone(), password: password.clone() });
    }
    if !path.is_empty() {
        let path = unescape(path)?;
        if url.scheme.starts_with("amqp") && url.path.as_ref().is_some_and(|other| *other != path) {
            return Err(invalid("all of its members must name the same virtual host"));
        }
        url.path = Some(path);
    }
    for option in query.trim_start_matches('?').split('&').filter(|option| !option.is_empty()) {
        let (name, value) = option
            .split_once('=')
            .ok_or_else(|| invalid("each option must be written name=value"))?;
        aliases::add_option(url, name, unescape(value)?.into())?;
    }
    Ok(())
}

fn host_and_port(address: &str) -> Result<(String, Option<u16>)> {
    let (host, port) = match address.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((ipv6, rest)) => (ipv6, rest),
        None => address.split_at(address.find(':').unwrap_or(address.len())),
    };
    if host.is_empty() || !host.chars().all(|c| c.is_alphanumeric() || "._-:%".contains(c)) {
        return Err(invalid("a host is empty or holds a character that no host name has"));
    }
    let port = match port {
        "" => None,
        port => Some(
            port.strip_prefix(':')
                .and_then(|port| port.parse().ok())
                .ok_or_else(|| invalid("a port is not a number up to 65535"))?,
        ),
    };
    Ok((host.to_owned(), port))
}

fn unescape(text: &str) -> Result<String> {
    let decoded = percent_decode_str(text).decode_utf8();
    decoded.map(Into::into).map_err(|_| invalid("a %-escape is not UTF-8"))
}

fn invalid(why: &str) -> Error {
    Error::invalid(format_args!("bad broker URL: {why}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn servers(text: &str) -> Vec<String> {
        let show = |secret: &Option<Secret>| secret.clone().unwrap_or_default().expose().to_owned();
        let servers = parse(text).unwrap().servers;
        servers.iter().map(|s| format!("{}|{}|{s}", show(&s.user), show(&s.password))).collect()
    }

    #[test]
    fn hosts_share_a_login_and_whole_urls_keep_their_own() {
        assert_eq!(servers("nats://u:p@a:1,[::1]:2"), ["u|p|a:1", "u|p|[::1]:2"]);
        assert_eq!(servers("redis://u:p@a:1, redis://b"), ["u|p|a:1", "||b"]);
    }

    #[test]
    fn lists_mean_what_they_mean_in_node_js() {
        assert_eq!(servers("nats://u:p@a:1, nats://b,nats://v:q@c"), ["u|p|a:1", "u|p|b", "v|q|c"]);
        assert_eq!(servers("nats://a,nats://u:p@b"), ["u|p|a", "u|p|b"]);
        assert_eq!(servers("amqp://u:p;x@a/v?heartbeat=9;amqp://b/v;"), ["u|p;x|a", "||b"]);
        assert!(parse("amqp://a/v;amqp://b/w").is_err());
    }

    #[test]
    fn passwords_work_escaped_or_not() {
        assert_eq!(servers("amqp://u:p%40%2F@h"), ["u|p@/|h"]);
        assert_eq!(servers("amqp://u:p@/#,?:x@h?node=a@b"), ["u|p@/#,?:x|h"]);
    }

    #[test]
    fn path_and_options() {
        let url = parse("AMQP://h/%2F?a=1&lookupd=http://x:1,http://y:2").unwrap();
        assert_eq!((url.scheme.as_str(), url.path.as_deref()), ("amqp", Some("/")));
        assert_eq!(url.options[1].1.expose(), "http://x:1,http://y:2");
    }

    #[test]
    fn mistakes_are_refused() {
        for text in
            ["", "localhost:4222", "nats://h:99999", "nats://a b", "nats://h?x", "nats://a,tls://b"]
        {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
