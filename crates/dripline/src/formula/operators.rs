//! Python's operators.

use std::cmp::Ordering;

use super::{
    check_size,
    object::Object::{self, Bool, Float, Int, List, Text},
};
use crate::{Error, Result};

pub(super) fn unary(operator: &str, operand: &Object) -> Result<Object> {
    match (operator, operand) {
        ("not", _) => Ok(Bool(!operand.is_true())),
        ("~", _) => Ok(Int(!operand.int()?)),
        ("-", _) => binary("*", &Int(-1), &unary("+", operand)?),
        (_, Float(x)) => Ok(Float(*x)),
        _ => operand.int().map(Int),
    }
}

pub(super) fn binary(operator: &str, left: &Object, right: &Object) -> Result<Object> {
    match (operator, left, right) {
        ("+", Text(a), Text(b)) => Ok(Text([a.as_str(), b].concat())),
        ("+", List(a), List(b)) => Ok(List([&a[..], b].concat())),
        ("*", Text(_) | List(_), _) => repeat(left, right.int()?),
        ("*", _, Text(_) | List(_)) => repeat(right, left.int()?),
        ("&" | "|" | "^", Bool(a), Bool(b)) => {
            bitwise(operator, (*a).into(), (*b).into()).map(|n| Bool(n != 0))
        }
        ("&" | "|" | "^" | "<<" | ">>", ..) => {
            bitwise(operator, left.int()?, right.int()?).map(Int)
        }
        _ => {
            let integers = left.as_int().zip(right.as_int());
            match integers.and_then(|(a, b)| of_integers(operator, a, b)) {
                Some(n) => Ok(Int(n)),
                None => of_floats(operator, left.float()?, right.float()?).map(Float),
            }
        }
    }
}

pub(super) fn compare(operator: &str, left: &Object, right: &Object) -> Result<bool> {
    let holds = |test: fn(Ordering) -> bool| Ok(left.compare(right)?.is_some_and(test));
    match (operator, right) {
        ("==", _) => Ok(left.equals(right)),
        ("!=", _) => Ok(!left.equals(right)),
        ("<", _) => holds(Ordering::is_lt),
        ("<=", _) => holds(Ordering::is_le),
        (">", _) => holds(Ordering::is_gt),
        (">=", _) => holds(Ordering::is_ge),
        ("not", _) => compare("in", left, right).map(|found| !found),
        (_, List(items)) => Ok(items.iter().any(|item| item.equals(left))),
        _ => Ok(right.text()?.contains(left.text()?)),
    }
}

fn repeat(sequence: &Object, times: i128) -> Result<Object> {
    let size = sequence.size();
    let times = if size == 0 { 0 } else { usize::try_from(times.max(0)).unwrap_or(usize::MAX) };
    check_size(size.saturating_mul(times))?;
    Ok(match sequence {
        List(items) => List(std::iter::repeat_n(items, times).flatten().cloned().collect()),
        _ => Text(sequence.text()?.repeat(times)),
    })
}

fn bitwise(operator: &str, a: i128, b: i128) -> Result<i128> {
    let result = match operator {
        "&" => Some(a & b),
        "|" => Some(a | b),
        "^" => Some(a ^ b),
        _ if b < 0 => None,
        ">>" => Some(a >> b.min(127)),
        _ if a == 0 => Some(0),
        _ => of_integers("**", 2, b).and_then(|factor| a.checked_mul(factor)),
    };
    result.ok_or_else(|| Error::invalid("a shift is negative or too large"))
}

/// `None` if the result is a float, does not fit or does not exist.
fn of_integers(operator: &str, a: i128, b: i128) -> Option<i128> {
    match operator {
        "+" => a.checked_add(b),
        "-" => a.checked_sub(b),
        "*" => a.checked_mul(b),
        "**" => a.checked_pow(b.try_into().ok()?),
        "//" | "%" => {
            let (mut quotient, mut remainder) = (a.checked_div(b)?, a.checked_rem(b)?);
            // Rust rounds a quotient towards zero, and Python downwards.
            if remainder != 0 && (remainder < 0) != (b < 0) {
                (quotient, remainder) = (quotient - 1, remainder + b);
            }
            Some(if operator == "//" { quotient } else { remainder })
        }
        _ => None,
    }
}

fn of_floats(operator: &str, a: f64, b: f64) -> Result<f64> {
    match operator {
        "+" => Ok(a + b),
        "-" => Ok(a - b),
        "*" => Ok(a * b),
        "**" => in_range(a.powf(b), &[a, b]),
        _ if b == 0.0 => Err(Error::invalid("division by zero")),
        "/" => Ok(a / b),
        _ => {
            let (mut quotient, mut remainder) = ((a - a % b) / b, a % b);
            if remainder != 0.0 && (remainder < 0.0) != (b < 0.0) {
                (quotient, remainder) = (quotient - 1.0, remainder + b);
            }
            // The quotient is whole but for a rounding error.
            Ok(if operator == "//" {
                quotient.round().copysign(a / b)
            } else {
                remainder.copysign(b)
            })
        }
    }
}

/// Python raises an error where a function turns finite arguments into an infinity or a NaN.
pub(super) fn in_range(result: f64, arguments: &[f64]) -> Result<f64> {
    if !result.is_finite() && arguments.iter().all(|x| x.is_finite()) {
        return Err(Error::invalid("the result is out of range or not a real number"));
    }
    Ok(result)
}
