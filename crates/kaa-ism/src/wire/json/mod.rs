//! Payloads to JSON text and back, guided by the schema, with no tree in between.

mod read;
mod write;

pub(crate) use read::{Strictness, read};
pub(crate) use write::{Secrets, write};

/// The strings that stand for the numbers which JSON lacks.
const NOT_FINITE: [(&str, f64); 3] =
    [("NaN", f64::NAN), ("Infinity", f64::INFINITY), ("-Infinity", f64::NEG_INFINITY)];
