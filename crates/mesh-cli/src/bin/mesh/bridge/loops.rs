//! Finding routes that feed each other for ever.
//!
//! The test errs towards refusing: any wildcard is taken to match any text. It cannot see a loop
//! that passes through another bridge, or through a second name of one host.

use std::{collections::BTreeSet, net::IpAddr};

use mesh_cli::{MeshUrl, Protocol};

use super::config::{Kind, Route};

/// The positions of the routes in one loop, in the order that a message would take them.
pub(super) fn find(routes: &[Route]) -> Option<Vec<usize>> {
    let places: Vec<_> = routes
        .iter()
        .map(|r| (MeshIdentity::of(&r.from.url), MeshIdentity::of(&r.to.url)))
        .collect();
    let feeds =
        |a: usize, b: usize| places[a].1.is(&places[b].0) && names_overlap(&routes[a], &routes[b]);
    let mut cleared = vec![false; routes.len()];
    (0..routes.len()).find_map(|start| search(start, &mut Vec::new(), &mut cleared, &feeds))
}

fn search(
    at: usize,
    path: &mut Vec<usize>,
    cleared: &mut [bool],
    feeds: &impl Fn(usize, usize) -> bool,
) -> Option<Vec<usize>> {
    if let Some(first) = path.iter().position(|&step| step == at) {
        return Some(path[first..].to_vec());
    }
    if cleared[at] {
        return None;
    }
    path.push(at);
    let mut fed = (0..cleared.len()).filter(|&next| feeds(at, next));
    let cycle = fed.find_map(|next| search(next, path, cleared, feeds));
    path.pop();
    cleared[at] = true;
    cycle
}

/// Whether `receiver` could receive what `sender` sends, if they are in one mesh.
fn names_overlap(sender: &Route, receiver: &Route) -> bool {
    let (protocol, served) = (sender.to.url.protocol, &receiver.from.name);
    let sent = match &sender.kind {
        Kind::Event(events) if !events.renames => format!("{}{}", sender.to.name, sender.from.name),
        _ => sender.to.name.clone(),
    };
    match (&sender.kind, &receiver.kind) {
        (Kind::Call { .. }, Kind::Call { .. }) => reaches(protocol, &sent, served),
        (Kind::Event(_), Kind::Event(_)) => may_overlap(&sent, served),
        // In these two an event is a message to a service like any other.
        _ => {
            matches!(protocol, Protocol::Postman | Protocol::Ensq)
                && reaches(protocol, &sent, served)
        }
    }
}

fn reaches(protocol: Protocol, called: &str, served: &str) -> bool {
    // A route between two ends of one protocol passes the rest of the target on, hence both orders.
    let under = |long: &str, short: &str, separators: &[char]| {
        long.strip_prefix(short).is_some_and(|rest| rest.is_empty() || rest.starts_with(separators))
    };
    let separators: &[char] = match protocol {
        Protocol::Postman => &['/', '?'],
        Protocol::Dripline if under(called, "broadcast", &['.']) => return true,
        Protocol::Dripline => &['.'],
        _ => &[],
    };
    under(called, served, separators) || under(served, called, separators)
}

/// Whether two patterns could match one name, judging by their text outside all wildcards.
pub(super) fn may_overlap(a: &str, b: &str) -> bool {
    const WILD: [char; 4] = ['*', '#', '>', '?'];
    fn ends(pattern: &str) -> (&str, &str) {
        // `a.#` matches `a`, so the dot beside a `#` is not fixed text.
        let head = pattern.split(WILD).next().unwrap_or_default();
        let tail = pattern.rsplit(WILD).next().unwrap_or_default();
        if pattern.contains('#') {
            return (head.trim_end_matches('.'), tail.trim_start_matches('.'));
        }
        (head, tail)
    }
    let covers = |pattern: &str, other: &str| {
        let ((head, tail), (other_head, other_tail)) = (ends(pattern), ends(other));
        let open = other.contains(WILD);
        (other_head.starts_with(head) || open && head.starts_with(other_head))
            && (other_tail.ends_with(tail) || open && tail.ends_with(other_tail))
    };
    a == b || a.contains(WILD) && covers(a, b) || b.contains(WILD) && covers(b, a)
}

/// The settings that identify a mesh.
pub(super) struct MeshIdentity {
    protocol: Protocol,
    servers: BTreeSet<String>,
    /// The virtual host, namespace and serializer.
    partition: [String; 3],
}

impl MeshIdentity {
    pub(super) fn of(url: &MeshUrl) -> Self {
        let shown = url.broker.to_string();
        let (scheme, rest) = shown.split_once("://").unwrap_or_default();
        let (servers, path) = rest.split_once('/').unwrap_or((rest, ""));
        let vhost = if scheme.starts_with("amqp") && path != "/" { path } else { "" };
        let serializer = url.option("serializer").unwrap_or_else(|| "json".into()).to_lowercase();
        // These pairs read each other's packets.
        let serializer = serializer.replace("notepack", "msgpack").replace("jsonext", "json");
        Self {
            protocol: url.protocol,
            servers: servers.split(',').map(|server| canonical(scheme, server)).collect(),
            partition: [vhost.to_owned(), url.option("namespace").unwrap_or_default(), serializer],
        }
    }

    pub(super) fn is(&self, other: &Self) -> bool {
        (self.protocol, &self.partition) == (other.protocol, &other.partition)
            && !self.servers.is_disjoint(&other.servers)
    }
}

fn canonical(scheme: &str, server: &str) -> String {
    let usual_port = match scheme {
        "nats" | "tls" => "4222",
        "redis" | "rediss" => "6379",
        "mqtt" => "1883",
        "mqtts" => "8883",
        "amqp" => "5672",
        "amqps" => "5671",
        "nsq" | "nsqs" => "4150",
        other => other,
    };
    let with_port = server.rsplit_once(':').filter(|(_, port)| !port.ends_with(']'));
    let (host, port) = with_port.unwrap_or((server, usual_port));
    let local = host
        .trim_matches(['[', ']'])
        .parse()
        .is_ok_and(|ip: IpAddr| ip.is_loopback() || ip.is_unspecified());
    format!("{}:{port}", if local { "localhost".into() } else { host.to_lowercase() })
}

#[cfg(test)]
mod tests {
    use super::may_overlap;

    #[test]
    fn patterns_overlap_unless_their_fixed_text_differs() {
        for (a, b) in
            [("a.b", "a.b"), ("a.#", "a"), ("*.x", "a.>"), ("a.*", "a.b"), ("a.b.*", "a.**")]
        {
            assert!(may_overlap(a, b) && may_overlap(b, a), "{a} {b}");
        }
        for (a, b) in [("a.b", "a.bc"), ("a.*", "b.*"), ("*.x", "*.y"), ("a.b.*", "a")] {
            assert!(!may_overlap(a, b) && !may_overlap(b, a), "{a} {b}");
        }
    }
}
