//! The dashboard's HTML. Callers choose their own names, so every value is escaped.

use axum::response::{Html, IntoResponse, Response};
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, REFRESH};

use super::services::section;
use crate::{
    Sidecar,
    respond::escape,
    traffic::{BAR_SECONDS, Direction},
};

const STYLE: &str = include_str!("style.css");

pub(super) fn overview(sidecar: &Sidecar, instances: Option<u32>) -> Response {
    let stats = sidecar.instance.stats();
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
    let incoming = section("Incoming", "Caller", &sidecar.traffic.summaries(Direction::Incoming));
    let outgoing = section("Outgoing", "Service", &sidecar.traffic.summaries(Direction::Outgoing));
    let main = format!(
        "<dl>{tiles}</dl>\n{incoming}{outgoing}\
         <p>An error is a status from 500 up, or no response. A bar is {BAR_SECONDS} seconds.</p>"
    );
    ([(REFRESH, "5")], page(sidecar, "Overview", &main)).into_response()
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
