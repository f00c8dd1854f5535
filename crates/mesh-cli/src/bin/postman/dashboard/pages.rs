//! The dashboard's HTML. Callers choose their own names, so every value is escaped.

use std::collections::BTreeMap;

use axum::response::{Html, IntoResponse, Response};
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY};

use crate::{Sidecar, respond::escape, traffic::Counts};

const STYLE: &str = include_str!("style.css");

pub(super) fn overview(sidecar: &Sidecar, instances: Option<u32>) -> Response {
    let (stats, services) = (sidecar.instance.stats(), sidecar.traffic.last_minute());
    let broker = if sidecar.instance.is_connected() { "up" } else { "down" };
    let tiles = [
        ("Broker", broker.to_owned()),
        ("Backend", sidecar.backend.state().to_owned()),
        ("Instances", instances.map_or("unknown".into(), |count| count.to_string())),
        ("Being served", stats.running_handlers.to_string()),
        ("Calls waiting", stats.pending_calls.to_string()),
        ("Process id", std::process::id().to_string()),
    ]
    .map(|(name, value)| {
        format!("<div><dt>{name}</dt><dd data-value=\"{value}\">{value}</dd></div>")
    })
    .concat();
    let incoming = counts("Incoming", "Caller", &services, |counts| counts.incoming);
    let outgoing = counts("Outgoing", "Service", &services, |counts| counts.outgoing);
    let main = format!("<dl>{tiles}</dl>\n<div class=\"columns\">{incoming}{outgoing}</div>");
    page(sidecar, "Overview", &main)
}

pub(super) fn settings(sidecar: &Sidecar) -> Response {
    let rows = sidecar.config.settings().into_iter().map(|(key, value)| {
        format!("<tr><th scope=\"row\">{key}</th><td>{}</td></tr>\n", escape(&value))
    });
    let rows: String = rows.collect();
    let main = format!(
        "<section><h2>Settings <small>logins are not shown</small></h2>\n\
         <table class=\"settings\">\n{rows}</table></section>"
    );
    page(sidecar, "Settings", &main)
}

/// The services that had such requests, the busiest first.
fn counts(
    title: &str,
    who: &str,
    services: &BTreeMap<String, Counts>,
    pick: fn(&Counts) -> u64,
) -> String {
    let all = services.iter().map(|(name, counts)| (name, pick(counts)));
    let mut busy: Vec<_> = all.filter(|(_, count)| *count > 0).collect();
    busy.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
    let mut rows = String::new();
    for (name, count) in &busy {
        let name = if name.is_empty() { "(no name)" } else { name };
        rows += &format!("<tr><td>{}</td><td>{count}</td></tr>\n", escape(name));
    }
    let table = match busy.is_empty() {
        true => "<p>None.</p>".to_owned(),
        false => format!(
            "<table class=\"counts\"><tr><th>{who}</th><th>Requests</th></tr>\n{rows}</table>"
        ),
    };
    format!("<section><h2>{title} <small>in the last minute</small></h2>\n{table}</section>\n")
}

fn page(sidecar: &Sidecar, title: &str, main: &str) -> Response {
    let (service, version) = (escape(sidecar.instance.id()), env!("CARGO_PKG_VERSION"));
    let links = [
        ("/", "Overview"),
        ("/settings", "Settings"),
        ("/metrics", "Metrics"),
        ("/health", "Health"),
    ]
    .map(|(path, name)| {
        let current = if name == title { " aria-current=\"page\"" } else { "" };
        format!("<a href=\"{path}\"{current}>{name}</a>")
    })
    .concat();
    let html = format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <title>{title} · {service} · postman</title>\n<style>\n{STYLE}</style>\n\
         <header><h1>{service}</h1><nav>{links}</nav></header>\n\
         <main>\n{main}\n</main>\n<footer>postman {version}</footer>\n</html>\n"
    );
    let headers = [
        (CONTENT_SECURITY_POLICY, "default-src 'none'; style-src 'unsafe-inline'"),
        (CACHE_CONTROL, "no-store"),
    ];
    (headers, Html(html)).into_response()
}
