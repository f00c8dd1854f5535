//! Markdown tables, and the numbers in them.

use std::fmt;

/// Formats a number with three significant digits and commas between thousands.
pub(crate) fn rounded(value: f64) -> String {
    let digits = value.max(1.0).log10() as usize + 1;
    if digits <= 3 {
        return format!("{value:.*}", 3 - digits);
    }
    let unit = 10_f64.powi(digits as i32 - 3);
    let mut text = ((value / unit).round() * unit).to_string();
    for at in (1..text.len() - 2).rev().step_by(3) {
        text.insert(at, ',');
    }
    text
}

/// Writes a table that reads well as plain text too. All but the first `words` columns are
/// right-aligned.
pub(crate) fn table(
    f: &mut fmt::Formatter<'_>,
    words: usize,
    head: &[&str],
    body: impl Iterator<Item = Vec<String>>,
) -> fmt::Result {
    let mut rows = vec![head.iter().map(ToString::to_string).collect(), Vec::new()];
    rows.extend(body);
    rows[1] = (0..head.len()).map(|at| if at < words { "---" } else { "--:" }.into()).collect();
    let width = |at: usize| rows.iter().map(|row| row[at].chars().count()).max();
    for row in &rows {
        for (at, cell) in row.iter().enumerate() {
            let width = width(at).unwrap_or(0);
            if at < words {
                write!(f, "| {cell:<width$} ")?;
            } else {
                write!(f, "| {cell:>width$} ")?;
            }
        }
        writeln!(f, "|")?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_keep_three_digits() {
        let values = [0.256, 3.456, 34.56, 345.6, 3456.0, 345_678.0, 999_999.0];
        let texts = ["0.26", "3.46", "34.6", "346", "3,460", "346,000", "1,000,000"];
        assert_eq!(values.map(rounded), texts);
    }
}
