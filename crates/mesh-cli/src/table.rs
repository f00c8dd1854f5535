//! Columns for people to read.

use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

/// The rows as lines, each column padded to its widest cell.
pub fn aligned(rows: &[Vec<String>]) -> String {
    let widest = |column| {
        let cells = rows.iter().filter_map(|row| row.get(column));
        cells.map(|cell: &String| width(cell)).max().unwrap_or(0)
    };
    let widths: Vec<_> = (0..rows.iter().map(Vec::len).max().unwrap_or(0)).map(widest).collect();
    let line = |row: &Vec<String>| {
        let pad = |(cell, widest): (&String, &usize)| {
            cell.clone() + &" ".repeat(widest - width(cell) + 2)
        };
        format!("{}\n", row.iter().zip(&widths).map(pad).collect::<String>().trim_end())
    };
    rows.iter().map(line).collect()
}

/// How many columns of a terminal `text` takes.
pub fn width(text: &str) -> usize {
    text.width()
}

/// `text`, or as much of it as fits into `columns` with an ellipsis.
pub fn cut(text: &str, columns: usize) -> String {
    if width(text) <= columns {
        return text.to_owned();
    }
    let mut used = 0;
    let fits = |c: &char| {
        used += c.width().unwrap_or(0);
        used < columns
    };
    text.chars().take_while(fits).chain((columns > 0).then_some('…')).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wide_character_takes_two_columns() {
        let rows = [["温度", "a"], ["abc", "b"]].map(|row| row.map(String::from).to_vec());
        assert_eq!(aligned(&rows), "温度  a\nabc   b\n");
        assert_eq!(
            [6, 5, 4, 0].map(|columns| cut("温度計", columns)),
            ["温度計", "温度…", "温…", ""]
        );
    }
}
