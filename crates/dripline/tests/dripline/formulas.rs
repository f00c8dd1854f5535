//! Calibration formulas and format strings. The expected values are those of Python and asteval.

use dripline::{Formula, Functions, Template};
use serde_json::{Value, json};

fn formula(source: &str) -> dripline::Result<Formula> {
    Formula::new(source, &Functions::default())
}

/// The result, or null if there is none.
fn result(source: &str, raw: &Value) -> Value {
    formula(source).unwrap().evaluate(raw).unwrap_or_default()
}

#[test]
fn formulas_give_what_python_gives() {
    for (source, raw, expected) in [
        ("2*{}", json!("+1.50000E+00"), json!(3.0)),
        ("2*{}", json!(" 4\r"), json!(8)),
        ("1.*{}", json!(4), json!(4.0)),
        ("{}**2", json!(-3), json!(-9)),
        ("({})**2", json!(-3), json!(9)),
        ("2**{}", json!(-1), json!(0.5)),
        ("10**({}-6.0)", json!(8), json!(100.0)),
        ("{}//2", json!(-3), json!(-2)),
        ("{}%2", json!(-3), json!(1)),
        ("{}/2", json!(4), json!(2.0)),
        ("{}^5&6", json!(3), json!(7)),
        ("{0}*{0}+{0:.1f}", json!(0.5), json!(0.75)),
        ("{}e-3", json!("250"), json!(0.25)),
        ("0x{}", json!("1F"), json!(31)),
        ("'hot' if 20 < {} <= 30 else 'other'", json!(25), json!("hot")),
        ("['off', 'on'][{}]", json!("+1"), json!("on")),
        ("[{}][-1]", json!("+1.0E+00,-2.5E+00"), json!(-2.5)),
        ("float('{}'.split(',')[1].rstrip('V'))", json!("CH1,2.5V"), json!(2.5)),
        ("int('{}'[2:], 16)", json!("#H1f"), json!(31)),
        ("round({}), round(2.675, 2)", json!(2.5), json!([2, 2.67])),
        ("max(abs({}), sqrt(4), log(e))", json!(-3), json!(3)),
        ("not {}", json!(true), json!(false)),
    ] {
        assert_eq!(result(source, &raw), expected, "{source} of {raw}");
    }
}

#[test]
fn an_evaluation_error_gives_no_result() {
    let failing = ["1/({}-1)", "sqrt(-{})", "exp(1000*{})", "log({}-1)", "1e308*10*{}", "[][{}]"];
    for source in failing {
        assert!(formula(source).unwrap().evaluate(&json!(1)).is_err(), "{source}");
    }
}

#[test]
fn a_reading_is_never_code() {
    for text in ["007", "OVLD", "pi", "1+1", "1,5", "1) + (2", "abs(1)", "'a' + 'b'", "[1]", ""] {
        assert_eq!(result("2*{}", &json!(text)), Value::Null, "{text}");
    }
    assert_eq!(result("len('{}')", &json!("') + len('x")), json!(11));
    assert_eq!(result(r"'\{}'", &json!("' + 'x")), Value::Null);
}

#[test]
fn surprises_are_warned_of_and_not_refused() {
    for (source, warning) in [
        ("times3({})", "the function times3 is not defined"),
        ("math.fabs({})", "leave out \"math.\""),
        ("gain*{}", "the name gain is not defined"),
        ("{} **2", "right before **"),
        ("2*({}", "it ends too early"),
    ] {
        let formula = formula(source).unwrap();
        assert!(matches!(formula.warnings(), [only] if only.contains(warning)), "{formula:?}");
    }
    assert!(formula("({})**2 + fabs(pi)").unwrap().warnings().is_empty());
}

#[test]
fn size_and_depth_are_bounded() {
    let nested = |depth| format!("{}{{}}{}", "abs(".repeat(depth), ")".repeat(depth));
    assert_eq!(result(&nested(32), &json!(-1)), json!(1));
    assert_eq!(result(&format!("{{}}{}", "+1".repeat(2000)), &json!(0)), json!(2000));
    for source in [nested(33), "-".repeat(4000), "2**".repeat(1000), "1+".repeat(3000)] {
        assert!(formula(&source).is_err(), "{source:.20}");
    }
    let many_lists = format!("[{}]", "[0]*60000,".repeat(300));
    for source in
        ["'a'*10**12", "9**9**9", "1<<10**9", "('a'*999).replace('a', 'b'*999)", &many_lists]
    {
        assert_eq!(result(source, &json!(1)), Value::Null, "{source:.40}");
    }
    assert_eq!(result("len('{}')", &json!("x".repeat(100_000))), Value::Null);
}

#[test]
fn values_are_spelt_as_python_spells_them() {
    for (source, value, expected) in [
        ("{}", json!(5), "5"),
        ("{}", json!(5.0), "5.0"),
        ("{}", json!(1e-5), "1e-05"),
        ("{}", json!(1e16), "1e+16"),
        ("{}", json!(true), "True"),
        ("{{{0}}} {0!r}", json!("a"), "{a} 'a'"),
        ("{:.3f}", json!(2), "2.000"),
        ("{:+.2E}", json!(1234.5), "+1.23E+03"),
        ("{0:g} {0:.3}", json!(1200.0), "1200 1.2e+03"),
        ("{0:04d} {0:#x} {0:*^6}", json!(-26), "-026 -0x1a *-26**"),
    ] {
        assert_eq!(Template::new(source).unwrap().format(&value).unwrap(), expected, "{source}");
    }
    for source in ["{} {}", "{} {0}", "{1}", "{x}", "{", "}", "{:q}", "{:999999}"] {
        assert!(Template::new(source).is_err(), "{source}");
    }
    assert!(Template::new("{:d}").unwrap().format(&json!(1.5)).is_err());
}
