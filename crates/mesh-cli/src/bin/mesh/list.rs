//! `mesh list`.

use mesh_cli::{MeshUrl, Protocol, table};
use mesh_core::{Error, ErrorKind, Limits, Result, mesh::Peer, text::printable};

use crate::{
    args::List,
    environment::mesh_url,
    output::{Output, Style},
    session::with_mesh,
};

pub(crate) async fn run(args: List, out: &Output) -> Result<()> {
    let url = mesh_url(&args.url)?;
    let mut peers = with_mesh(&url, Limits::default(), async |mesh| mesh.peers().await).await?;
    if peers.is_empty() {
        return Err(nobody(&url));
    }
    if let Some(pattern) = &args.pattern {
        peers.retain_mut(|peer| narrow(peer, pattern));
        if peers.is_empty() {
            let why = format_args!("no peer, target or event matches {pattern:?}");
            return Err(Error::new(ErrorKind::NotFound, why));
        }
    }
    peers.sort_by(|a, b| a.id.cmp(&b.id));
    if out.json {
        for peer in &peers {
            out.json_line(&serde_json::json!(peer)).await?;
        }
        return Ok(());
    }
    let rows = peers.iter().flat_map(|peer| rows(peer, out.terminal));
    if !out.terminal {
        return out
            .write(rows.map(|row| row.join("\t") + "\n").collect::<String>().as_bytes())
            .await;
    }
    let head = ["PEER", "HOST", "SOFTWARE", "KIND", "NAME"].map(str::to_owned).to_vec();
    let text = table::aligned(&std::iter::once(head).chain(rows).collect::<Vec<_>>());
    let (head, body) = text.split_once('\n').unwrap_or_default();
    out.write(format!("{}\n{body}", out.paint(Style::Bold, head)).as_bytes()).await
}

/// Keeps the targets and events that match, or all of them if the peer's id does. Returns false if
/// nothing matches.
fn narrow(peer: &mut Peer, pattern: &str) -> bool {
    // Accept the wildcards of every broker.
    let pattern = pattern.replace(['#', '>'], "**");
    let matches =
        |name: &String| name.contains(&pattern) || moleculer_v4::event_matches(&pattern, name);
    if matches(&peer.id) {
        return true;
    }
    peer.targets.retain(matches);
    peer.events.retain(matches);
    !(peer.targets.is_empty() && peer.events.is_empty())
}

/// A row for each target and event. With `brief`, only the first names the peer.
fn rows(peer: &Peer, brief: bool) -> Vec<Vec<String>> {
    let targets = peer.targets.iter().map(|name| ["target", name]);
    let events = peer.events.iter().map(|name| ["event", name]);
    let mut offers: Vec<[&str; 2]> = targets.chain(events).collect();
    if offers.is_empty() {
        offers.push(["-", "-"]);
    }
    let about = [Some(&peer.id), peer.host.as_ref(), peer.software.as_ref()];
    let about = about.map(|cell| cell.map_or("-", String::as_str));
    let row = |(n, offer): (usize, [&str; 2])| {
        let about = if brief && n > 0 { [""; 3] } else { about };
        about.iter().chain(&offer).map(|cell| printable(cell).into_owned()).collect()
    };
    offers.into_iter().enumerate().map(row).collect()
}

pub(crate) fn nobody(url: &MeshUrl) -> Error {
    let causes = match url.protocol {
        Protocol::Moleculer => "another namespace, serializer or protocol version",
        Protocol::Dripline => "another virtual host or requests exchange",
        _ => "another broker",
    };
    let message = format_args!(
        "no peer is seen at {url}; any that are running may use {causes}; try `mesh doctor`"
    );
    Error::new(ErrorKind::NotFound, message)
}
