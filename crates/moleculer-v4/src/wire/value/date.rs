//! JavaScript's `Date`.
//!
//! The calendar arithmetic is written here because a `Date` spans the years -271821 to 275760,
//! while `humantime` and `jiff` stop at 9999.

use std::{
    fmt,
    str::FromStr,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use mesh_core::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::{Token, excerpt, ser::Special};

const DAY: i64 = 86_400_000;
/// The largest distance of a Date from 1970, in either direction.
const MAX_MILLIS: i64 = 100_000_000 * DAY;
/// The days in 400 years, after which the calendar repeats.
const ERA: i64 = 146_097;
/// The days from 1 March of the year 0 to 1970. Years that start in March end in their leap day.
const EPOCH: i64 = 719_468;

/// An instant that a Node.js service sees as a `Date`, or with JSON as its ISO 8601 string.
///
/// It is read from a Date, from such a string, or from Unix milliseconds.
///
/// ```
/// let date = moleculer_v4::Date::from_millis(86_400_000);
/// assert_eq!(date.to_string(), "1970-01-02T00:00:00.000Z");
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Date(i64);

impl Date {
    /// Returns the instant at these Unix milliseconds, or the nearest that JavaScript can hold.
    pub fn from_millis(millis: i64) -> Self {
        Self(millis.clamp(-MAX_MILLIS, MAX_MILLIS))
    }

    /// The time in Unix milliseconds.
    pub fn millis(self) -> i64 {
        self.0
    }
}

/// Makes the token for a Date from the wire. An invalid one becomes null, as it does in JSON.
pub(super) fn token(millis: f64) -> Token<'static> {
    if millis.abs() <= MAX_MILLIS as f64 { Token::Date(millis.round() as i64) } else { Token::Null }
}

impl From<SystemTime> for Date {
    fn from(time: SystemTime) -> Self {
        let millis = |span: Duration| i64::try_from(span.as_millis()).unwrap_or(MAX_MILLIS);
        let since = time.duration_since(UNIX_EPOCH);
        Self::from_millis(since.map_or_else(|before| -millis(before.duration()), millis))
    }
}

impl From<Date> for SystemTime {
    /// Converts the date. One that the platform's clock cannot hold becomes the Unix epoch.
    fn from(date: Date) -> Self {
        let span = Duration::from_millis(date.0.unsigned_abs());
        let time = match date.0 {
            0.. => UNIX_EPOCH.checked_add(span),
            _ => UNIX_EPOCH.checked_sub(span),
        };
        time.unwrap_or(UNIX_EPOCH)
    }
}

impl fmt::Display for Date {
    /// Writes what `toISOString` does.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (year, month, day) = civil(self.0.div_euclid(DAY));
        match year {
            0..=9999 => write!(f, "{year:04}")?,
            _ => write!(f, "{year:+07}")?,
        }
        let time = self.0.rem_euclid(DAY);
        let (hour, minute) = (time / 3_600_000, time / 60_000 % 60);
        let (second, milli) = (time / 1000 % 60, time % 1000);
        write!(f, "-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}.{milli:03}Z")
    }
}

impl FromStr for Date {
    type Err = Error;

    /// Reads `2024-02-29`, or that and a time with `Z` or an offset.
    fn from_str(text: &str) -> Result<Self, Error> {
        let millis = parse(text).filter(|millis| millis.abs() <= MAX_MILLIS);
        millis.map(Self).ok_or_else(|| {
            let text = excerpt(text);
            Error::invalid(format_args!("{text:?} is not a date such as 2024-02-29T12:00:00Z"))
        })
    }
}

impl Serialize for Date {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if Special::known_to::<S>() {
            serializer.serialize_newtype_struct(Special::Date.name(), &self.0)
        } else {
            serializer.collect_str(self)
        }
    }
}

impl<'de> Deserialize<'de> for Date {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(DateVisitor)
    }
}

struct DateVisitor;

impl de::Visitor<'_> for DateVisitor {
    type Value = Date;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a Date")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Date, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_i64<E: de::Error>(self, millis: i64) -> Result<Date, E> {
        if (-MAX_MILLIS..=MAX_MILLIS).contains(&millis) {
            Ok(Date(millis))
        } else {
            Err(E::custom("the date is out of range"))
        }
    }

    fn visit_u64<E: de::Error>(self, millis: u64) -> Result<Date, E> {
        self.visit_i64(millis.try_into().unwrap_or(i64::MAX))
    }
}

/// Returns the year, month and day that is `days` after 1 January 1970.
fn civil(days: i64) -> (i64, i64, i64) {
    let (era, day) = ((days + EPOCH).div_euclid(ERA), (days + EPOCH).rem_euclid(ERA));
    let year = (day - day / 1460 + day / 36_524 - day / (ERA - 1)) / 365;
    let day = day - days_before(year);
    let from_march = (5 * day + 2) / 153;
    let month = (from_march + 2) % 12 + 1;
    let year = era * 400 + year + i64::from(month <= 2);
    (year, month, day - (153 * from_march + 2) / 5 + 1)
}

/// Inverts [`civil`], and returns `None` for a day that does not exist.
fn days(date @ (year, month, day): (i64, i64, i64)) -> Option<i64> {
    let year = year - i64::from(month <= 2);
    let in_year = (153 * ((month + 9) % 12) + 2) / 5 + day - 1;
    let days = year.div_euclid(400) * ERA + days_before(year.rem_euclid(400)) + in_year - EPOCH;
    (civil(days) == date).then_some(days)
}

fn days_before(year_of_era: i64) -> i64 {
    year_of_era * 365 + year_of_era / 4 - year_of_era / 100
}

fn parse(mut text: &str) -> Option<i64> {
    let text = &mut text;
    let year = match sign(text) {
        Some(sign) => sign * number(text, "", 6, 999_999)?,
        None => number(text, "", 4, 9999)?,
    };
    let date = (year, number(text, "-", 2, 12)?, number(text, "-", 2, 31)?);
    let midnight = days(date)? * DAY;
    if text.is_empty() {
        return Some(midnight);
    }
    let minutes = clock(text, "T")?;
    let seconds = number(text, ":", 2, 59).unwrap_or(0);
    let millis = fraction(text)?;
    let offset = match sign(text) {
        Some(sign) => sign * clock(text, "").filter(|_| text.is_empty())?,
        None => (*text == "Z").then_some(0)?,
    };
    Some(midnight + ((minutes - offset) * 60 + seconds) * 1000 + millis)
}

/// Takes `hh:mm` and returns it in minutes.
fn clock(text: &mut &str, prefix: &str) -> Option<i64> {
    Some(number(text, prefix, 2, 23)? * 60 + number(text, ":", 2, 59)?)
}

/// Takes a fraction of a second, if there is one, and returns its whole milliseconds.
fn fraction(text: &mut &str) -> Option<i64> {
    let Some(digits) = text.strip_prefix('.') else {
        return Some(0);
    };
    *text = digits.trim_start_matches(|c: char| c.is_ascii_digit());
    let digits = &digits[..digits.len() - text.len()];
    (!digits.is_empty()).then(|| format!("{digits:0<3.3}").parse().ok())?
}

fn sign(text: &mut &str) -> Option<i64> {
    let sign = if text.starts_with('-') { -1 } else { 1 };
    *text = text.strip_prefix(['+', '-'])?;
    Some(sign)
}

/// Takes `prefix` and a number of `width` digits, or leaves `text` alone.
fn number(text: &mut &str, prefix: &str, width: usize, max: i64) -> Option<i64> {
    let (digits, rest) = text.strip_prefix(prefix)?.split_at_checked(width)?;
    let plain = digits.bytes().all(|byte| byte.is_ascii_digit());
    let number = digits.parse().ok().filter(|n| plain && *n <= max)?;
    *text = rest;
    Some(number)
}
