//! The calls a second of small messages, as an SVG bar chart.

use crate::{
    echo::{BARE, ONE_THREAD, OURS},
    report::{Comparison, Report, Section},
    table::rounded,
};

const WIDTH: usize = 820;
const BARS_AT: usize = 215;
const LONGEST_BAR: f64 = 440.0;
const BAR_STEP: usize = 16;

/// Draws the chart, or returns `None` if none of its cases has run.
pub(crate) fn draw(report: &Report) -> Option<String> {
    let (mut body, mut y) = (String::new(), 68);
    for comparison in report.comparisons() {
        let label = match comparison.section {
            Section::Small => comparison.case.clone(),
            Section::Sidecars => format!("sidecars, {}", comparison.case),
            _ => continue,
        };
        body += &group(comparison, &label, y);
        y += comparison.results.len() * BAR_STEP + 14;
    }
    let title = "Calls a second: a 128-byte echo with 64 in flight";
    let legend = "\"Ours\" is the typed API on tokio's default runtime. Each group is scaled to its longest bar.";
    (!body.is_empty()).then(|| {
        format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{y}" viewBox="0 0 {WIDTH} {y}" font-family="sans-serif" font-size="12" fill="#222">
<title>{title}</title>
<rect width="100%" height="100%" fill="#fff"/>
<text x="16" y="28" font-size="16" font-weight="bold">{title}</text>
<text x="16" y="47" fill="#555">{legend}</text>
{body}</svg>
"##
        )
    })
}

fn group(comparison: &Comparison, label: &str, top: usize) -> String {
    let rates = comparison.results.iter().map(|(_, figures)| figures.rate);
    let fastest = rates.fold(f64::MIN_POSITIVE, f64::max);
    let (x, y) = (BARS_AT - 10, top + comparison.results.len() * BAR_STEP / 2 + 3);
    let mut svg =
        format!("<text x=\"{x}\" y=\"{y}\" font-size=\"13\" text-anchor=\"end\">{label}</text>\n");
    for (at, (name, figures)) in comparison.results.iter().enumerate() {
        let (y, length) = (top + at * BAR_STEP, figures.rate / fastest * LONGEST_BAR);
        let colour = match name.as_str() {
            OURS => "#1769aa",
            ONE_THREAD => "#7fb2dc",
            BARE | "direct" => "#c3c9d0",
            _ => "#e08a1e",
        };
        svg += &format!(
            "<rect x=\"{BARS_AT}\" y=\"{y}\" width=\"{length:.1}\" height=\"14\" fill=\"{colour}\"/>\n\
             <text x=\"{:.1}\" y=\"{}\">{} {name}</text>\n",
            BARS_AT as f64 + length + 6.0,
            y + 11,
            rounded(figures.rate),
        );
    }
    svg
}
