//! The overview's table of services, each with a chart.

use std::collections::BTreeMap;

use mesh_cli::units::latency;

use crate::{
    respond::escape,
    traffic::{BAR_SECONDS, BARS, Counts, Summary},
};

/// A bar's width with its gap, and the tallest bar's height, in pixels.
const BAR_WIDTH: usize = 5;
const CHART_HEIGHT: u64 = 28;

const CHART_MINUTES: u64 = BARS as u64 * BAR_SECONDS / 60;

/// The services that had requests within the chart's time, the busiest first.
pub(super) fn section(title: &str, who: &str, services: &BTreeMap<String, Summary>) -> String {
    let is_active = |summary: &Summary| summary.history.iter().any(|bar| bar.requests > 0);
    let mut active: Vec<_> = services.iter().filter(|(_, summary)| is_active(summary)).collect();
    active.sort_by_key(|(_, summary)| std::cmp::Reverse(summary.counts.requests));
    let rows: String = active.iter().map(|(name, summary)| row(name, summary)).collect();
    let table = if rows.is_empty() {
        "<p>None.</p>".to_owned()
    } else {
        format!(
            "<table class=\"services\"><tr><th>{who}</th><th>Requests</th><th>Errors</th>\
             <th>p50</th><th>p95</th><th>p99</th><th>Last {CHART_MINUTES} minutes</th></tr>\n\
             {rows}</table>"
        )
    };
    format!("<section><h2>{title} <small>in the last minute</small></h2>\n{table}</section>\n")
}

fn row(name: &str, summary: &Summary) -> String {
    let name = escape(if name.is_empty() { "(no name)" } else { name });
    let Counts { requests, errors } = summary.counts;
    let class = if errors > 0 { " class=\"bad\"" } else { "" };
    let times = summary.percentiles.map_or(["–"; 3].map(String::from), |all| all.map(latency));
    let times = times.map(|time| format!("<td>{time}</td>")).concat();
    let chart = chart(&summary.history);
    format!(
        "<tr><td>{name}</td><td>{requests}</td><td{class}>{errors}</td>{times}<td>{chart}</td></tr>\n"
    )
}

/// A bar for each period, with its errors at the foot. Each chart has its own scale.
fn chart(history: &[Counts]) -> String {
    let peak = history.iter().map(|bar| bar.requests).max().unwrap_or(0).max(1);
    let mut bars = String::new();
    for (index, Counts { requests, errors }) in history.iter().enumerate() {
        for (count, class) in [(requests, "all"), (errors, "bad")] {
            if *count > 0 {
                let height = (count * CHART_HEIGHT).div_ceil(peak).max(2);
                let (x, y, width) = (index * BAR_WIDTH, CHART_HEIGHT - height, BAR_WIDTH - 1);
                bars += &format!(
                    "<rect class=\"{class}\" x=\"{x}\" y=\"{y}\" width=\"{width}\" height=\"{height}\">\
                     <title>{requests} requests, {errors} errors</title></rect>"
                );
            }
        }
    }
    format!(
        "<svg width=\"{}\" height=\"{CHART_HEIGHT}\" role=\"img\" \
         aria-label=\"At most {peak} requests in {BAR_SECONDS} seconds\">{bars}</svg>",
        BARS * BAR_WIDTH
    )
}
