//! The group in which each event route listens.
//!
//! Copies of a bridge must share a route's events, and two routes must not. So a route that could
//! take the same event as another gets a group of its own, which every copy derives alike.

use mesh_cli::Protocol;

use super::{
    config::{Kind, Route},
    loops::{MeshIdentity, may_overlap},
};

pub(super) const DEFAULT_GROUP: &str = "mesh-bridge";

/// Fills in the group of each event route that names none.
pub(super) fn assign(routes: &mut [Route]) {
    let is_unnamed = |route: &Route| matches!(&route.kind, Kind::Event(e) if e.group.is_empty());
    let competes = |route: &Route| {
        let mut others = routes.iter().filter(|other| other.number != route.number);
        others.any(|other| is_unnamed(other) && share_events(route, other))
    };
    let competing: Vec<_> = routes.iter().map(competes).collect();
    for (route, competes) in routes.iter_mut().zip(competing) {
        match &mut route.kind {
            Kind::Event(events) if events.group.is_empty() && competes => {
                events.group = format!("{DEFAULT_GROUP}-{}", events.fingerprint);
            }
            Kind::Event(events) if events.group.is_empty() => events.group = DEFAULT_GROUP.into(),
            _ => {}
        }
    }
}

/// FNV-1a, since the result must be the same in every build.
pub(super) fn fingerprint(text: &str) -> String {
    let step = |hash: u32, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
    format!("{:08x}", text.bytes().fold(0x811c_9dc5, step))
}

fn share_events(a: &Route, b: &Route) -> bool {
    let (first, second) = (&*a.from.name, &*b.from.name);
    MeshIdentity::of(&a.from.url).is(&MeshIdentity::of(&b.from.url))
        && match a.from.url.protocol {
            Protocol::Moleculer => may_overlap(first, second),
            Protocol::Kaa => subjects_overlap(first, second),
            // The others have no groups.
            _ => false,
        }
}

fn subjects_overlap(a: &str, b: &str) -> bool {
    let [a, b] = [a, b].map(|pattern| pattern.trim_start_matches("kaa.v1.events.").split('.'));
    let mut tokens = a.zip(b).take_while(|(a, b)| *a != ">" && *b != ">");
    tokens.all(|(a, b)| a == b || a == "*" || b == "*")
}
