//! The small languages: dripline's formulas and format strings, and Moleculer's `params` schemas.
//!
//! An input is a byte that chooses the language, a line of source, and the value to apply it to.

#![no_main]

use dripline::{Formula, Functions, Template};
use mesh_fuzz::write_seeds;
use serde_json::Value;

const FORMULA: u8 = 0;
const PARAMS: u8 = 1;

libfuzzer_sys::fuzz_target!(init: write_seeds("expressions", seeds()), |input: &[u8]| {
    let &[language, ref text @ ..] = input else { return };
    let Some((source, value)) = str::from_utf8(text).ok().and_then(|t| t.split_once('\n')) else {
        return;
    };
    // A short formula may build large values, so only libFuzzer's own limit on memory applies.
    if language % 2 == FORMULA {
        formula(source, value);
    } else {
        #[cfg(fuzzing)]
        mesh_fuzz::in_bounded_memory(input, || moleculer_v4::fuzz::params(source, value));
    }
});

/// Nothing panics, and a reading that is pasted between quotes cannot get out of them.
fn formula(source: &str, text: &str) {
    let reading = text.parse().unwrap_or_else(|_| Value::from(text));
    let functions = Functions::default();
    let _ = Template::new(source).and_then(|template| template.format(&reading));
    let _ = Formula::new(source, &functions).and_then(|formula| formula.evaluate(&reading));
    let quoted = Formula::new("'{}'", &functions).unwrap();
    assert_eq!(quoted.evaluate(&text.into()).unwrap(), text.trim());
}

/// No recorded vector holds either language, so the seeds are in a file of examples.
fn seeds() -> Vec<Vec<u8>> {
    let examples = include_str!("expressions.txt").trim_end().split("\n\n");
    let seed = |example: &str| {
        let language = if example.starts_with("{\"") { PARAMS } else { FORMULA };
        [&[language], example.as_bytes()].concat()
    };
    examples.map(seed).collect()
}
