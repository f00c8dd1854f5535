//! Dates as V8 prints and parses them: ISO 8601, and the looser forms such as `Jan 5, 2024 10:00 PM`.
//!
//! A time without a zone is taken as UTC, which is the zone of a usual container.

use super::is_space;
use crate::Date;

const MONTHS: [&str; 12] =
    ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];

/// The weekdays, beginning with that of 1 January 1970.
const WEEKDAYS: [&str; 7] = ["Thu", "Fri", "Sat", "Sun", "Mon", "Tue", "Wed"];

/// The zones that have a name, with their hours east of Greenwich.
const ZONES: [(&str, i64); 12] = [
    ("z", 0),
    ("ut", 0),
    ("utc", 0),
    ("gmt", 0),
    ("edt", -4),
    ("est", -5),
    ("cdt", -5),
    ("cst", -6),
    ("mdt", -6),
    ("mst", -7),
    ("pdt", -7),
    ("pst", -8),
];

/// The parts of a date that have been read so far.
#[derive(Default)]
struct Parts {
    /// The numbers of the date, in the order in which they were written.
    date: Vec<i64>,
    is_iso: bool,
    named_month: Option<i64>,
    /// Hours, minutes, seconds and milliseconds.
    time: Vec<i64>,
    /// The hours to add: 0 after `AM`, and 12 after `PM`.
    half_day: Option<i64>,
    /// The zone's offset, in minutes east of Greenwich.
    zone: Option<i64>,
}

/// Prints a date as `String(date)` does.
pub(super) fn print(millis: i64) -> String {
    let iso = Date::from_millis(millis).to_string();
    let (year, rest) = iso.split_at(iso.len() - "-01-01T00:00:00.000Z".len());
    let (year, day, time) = (year.trim_start_matches(['+', '0']), &rest[4..6], &rest[7..15]);
    let month = MONTHS[rest[1..3].parse().unwrap_or(1) - 1];
    let weekday = WEEKDAYS[millis.div_euclid(86_400_000).rem_euclid(7) as usize];
    format!("{weekday} {month} {day} {year:0>4} {time} GMT+0000 (Coordinated Universal Time)")
}

/// The Unix milliseconds that `text` names.
pub(super) fn parse(mut text: &str) -> Option<f64> {
    let (text, mut parts) = (&mut text, Parts::default());
    parts.read_iso_date(text);
    if !parts.date.is_empty() && text.starts_with(['T', 't']) && word(&mut { *text }).len() == 1 {
        *text = &text[1..];
        parts.read_iso_time(text)?;
    }
    parts.is_iso = text.is_empty();
    while !text.is_empty() {
        parts.read_loosely(text)?;
    }
    Some((parts.midnight()? + parts.time_of_day()? - parts.zone.unwrap_or(0) * 60_000) as f64)
}

impl Parts {
    fn read_iso_date(&mut self, text: &mut &str) {
        let year = (fixed(text, "", 4, 9999).or_else(|| fixed(text, "+", 6, 999_999)))
            .or_else(|| fixed(text, "-", 6, 999_999).map(|year| -year));
        self.date.extend(year);
        for max in [12, 31].into_iter().filter(|_| year.is_some()) {
            let mut rest = *text;
            let Some(number @ 1..) = fixed(&mut rest, "-", 2, max) else {
                *text = text.strip_prefix('-').filter(|rest| !rest.is_empty()).unwrap_or(text);
                return;
            };
            self.date.push(number);
            *text = rest;
        }
    }

    fn read_iso_time(&mut self, text: &mut &str) -> Option<()> {
        self.time = vec![fixed(text, "", 2, 24)?, fixed(text, ":", 2, 59)?];
        if let Some(seconds) = fixed(text, ":", 2, 59) {
            self.time.push(seconds);
            if eat(text, ".") {
                self.time.push(millis(text)?);
            }
        }
        if let Some(sign) = sign(text) {
            let compact = fixed(text, "", 4, 2359).map(|both| (both / 100, both % 100));
            let (hours, minutes) =
                compact.or_else(|| Some((fixed(text, "", 2, 23)?, fixed(text, ":", 2, 59)?)))?;
            self.zone = Some((minutes < 60).then_some(sign * (hours * 60 + minutes))?);
        }
        (text.is_empty() || (self.zone.is_none() && text.eq_ignore_ascii_case("z")))
            .then(|| *text = "")
    }

    /// Reads one number, word or mark.
    fn read_loosely(&mut self, text: &mut &str) -> Option<()> {
        let has_number = !(self.date.is_empty() && self.time.is_empty());
        if let Some(number) = number(text) {
            return self.take_number(number, text);
        }
        let word = word(text).to_ascii_lowercase();
        if !word.is_empty() {
            let month = MONTHS.iter().position(|month| word.starts_with(&month.to_lowercase()));
            let zone = ZONES.iter().find(|(name, _)| *name == word);
            match (word.as_str(), month, zone) {
                ("am", ..) if !self.time.is_empty() => self.half_day = Some(0),
                ("pm", ..) if !self.time.is_empty() => self.half_day = Some(12),
                (_, Some(month), _) => {
                    self.named_month = Some(month as i64 + 1);
                    eat(text, "-");
                }
                (_, _, Some((_, hours))) if has_number => self.zone = Some(hours * 60),
                // Other words, such as the day of the week, may only stand before the date.
                _ if has_number || !digits(text).is_empty() => return None,
                _ => {}
            }
        } else if let Some(sign) = sign(text) {
            if self.zone == Some(0) || !self.time.is_empty() {
                self.zone = Some(sign * offset(text)?);
            } else if has_number {
                return None;
            }
        } else if text.starts_with('(') {
            *text = text.split_once(')').map_or("", |(_, rest)| rest);
        } else if text.starts_with(')') && has_number {
            return None;
        } else {
            *text = &text[text.chars().next()?.len_utf8()..];
        }
        Some(())
    }

    fn take_number(&mut self, number: i64, text: &mut &str) -> Option<()> {
        let continues_time = matches!(self.time.len(), 1 | 2) && number < 60;
        if eat(text, ":") {
            self.time.push(number);
        } else if continues_time {
            self.time.push(number);
            if eat(text, ".") {
                self.time.push(millis(text)?);
            } else if text.starts_with(|c| !(is_space(c) || matches!(c, 'Z' | 'z' | '+' | '-'))) {
                return None;
            }
            self.time.resize(4, 0);
        } else {
            self.date.push(number);
            eat(text, "-");
        }
        (self.time.len() <= 4 && self.date.len() <= 3).then_some(())
    }

    fn midnight(&self) -> Option<i64> {
        let part = |index: usize| self.date.get(index).copied().unwrap_or(1);
        let starts_with_day = (1..=31).contains(self.date.first()?);
        let (year, month, day) = match self.named_month {
            None if self.is_iso || !starts_with_day => (part(0), part(1), part(2)),
            None => (part(2), part(0), part(1)),
            Some(month) if starts_with_day => (part(1), month, part(0)),
            Some(month) => (part(0), month, part(1)),
        };
        let year = match year {
            0..50 if !self.is_iso => year + 2000,
            50..100 if !self.is_iso => year + 1900,
            year => year,
        };
        // A day that the month lacks, such as 30 February, runs on into the next month.
        let first: Date = format!("{year:+07}-{month:02}-01").parse().ok()?;
        (1..=31).contains(&day).then(|| first.millis() + (day - 1) * 86_400_000)
    }

    fn time_of_day(&self) -> Option<i64> {
        let [mut hours, minutes, seconds, millis] =
            [0, 1, 2, 3].map(|index| self.time.get(index).copied().unwrap_or(0));
        if let Some(half_day) = self.half_day {
            hours = (hours <= 12).then_some(hours % 12 + half_day)?;
        }
        let time = ((hours * 60 + minutes) * 60 + seconds) * 1000 + millis;
        (minutes < 60 && seconds < 60 && millis < 1000 && time <= 86_400_000).then_some(time)
    }
}

/// Reads a zone offset such as `2`, `0230` or `02:30`, in minutes.
fn offset(text: &mut &str) -> Option<i64> {
    let (width, first) = (digits(text).len(), number(text).unwrap_or(0));
    match width {
        _ if eat(text, ":") => Some(first * 60 + number(text).filter(|minutes| *minutes < 60)?),
        1 | 2 => Some(first * 60),
        3 | 4 => Some(first / 100 * 60 + first % 100),
        _ => None,
    }
}

fn digits(text: &str) -> &str {
    &text[..text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len())]
}

fn number(text: &mut &str) -> Option<i64> {
    const TOO_LARGE: i64 = 1_000_000_000;
    let digits = Some(digits(text)).filter(|digits| !digits.is_empty())?;
    *text = &text[digits.len()..];
    Some(digits.parse().unwrap_or(TOO_LARGE).min(TOO_LARGE))
}

/// Takes `prefix` and a number of exactly `width` digits, or leaves `text` alone.
fn fixed(text: &mut &str, prefix: &str, width: usize, max: i64) -> Option<i64> {
    let mut rest = text.strip_prefix(prefix).filter(|rest| digits(rest).len() == width)?;
    let number = number(&mut rest).filter(|number| *number <= max)?;
    *text = rest;
    Some(number)
}

fn millis(text: &mut &str) -> Option<i64> {
    let fraction = digits(text);
    number(text)?;
    format!("{fraction:0<3.3}").parse().ok()
}

fn word<'a>(text: &mut &'a str) -> &'a str {
    let (word, rest) = text.split_at(text.find(|c| c < 'A' || is_space(c)).unwrap_or(text.len()));
    *text = rest;
    word
}

fn sign(text: &mut &str) -> Option<i64> {
    if eat(text, "-") { Some(-1) } else { eat(text, "+").then_some(1) }
}

fn eat(text: &mut &str, prefix: &str) -> bool {
    text.strip_prefix(prefix).map(|rest| *text = rest).is_some()
}
