//! The constants and functions that every formula has.

use std::{cmp::Ordering, f64::consts};

use super::{
    format_spec::FormatSpec,
    object::Object::{self, Bool, Float, Int, List, Text},
    operators::{binary, in_range, unary},
};
use crate::{Error, Result};

type Function = fn(&[Object]) -> Result<Object>;

pub(super) fn constant(name: &str) -> Option<Object> {
    match name {
        "pi" => Some(Float(consts::PI)),
        "e" => Some(Float(consts::E)),
        _ => None,
    }
}

pub(super) fn function(name: &str) -> Option<Function> {
    let function: Function = match name {
        "fabs" => |a| real(a, f64::abs),
        "sqrt" => |a| real(a, f64::sqrt),
        "exp" => |a| real(a, f64::exp),
        "log" => log,
        "log10" => |a| real(a, f64::log10),
        "log1p" => |a| real(a, f64::ln_1p),
        "sin" => |a| real(a, f64::sin),
        "cos" => |a| real(a, f64::cos),
        "tan" => |a| real(a, f64::tan),
        "asin" => |a| real(a, f64::asin),
        "acos" => |a| real(a, f64::acos),
        "atan" => |a| real(a, f64::atan),
        "sinh" => |a| real(a, f64::sinh),
        "cosh" => |a| real(a, f64::cosh),
        "tanh" => |a| real(a, f64::tanh),
        "asinh" => |a| real(a, f64::asinh),
        "acosh" => |a| real(a, f64::acosh),
        "atanh" => |a| real(a, f64::atanh),
        "degrees" => |a| real(a, f64::to_degrees),
        "radians" => |a| real(a, f64::to_radians),
        "pow" => |a| real2(a, f64::powf),
        "atan2" => |a| real2(a, f64::atan2),
        "fmod" => |a| real2(a, |x, y| x % y),
        "copysign" => |a| real2(a, f64::copysign),
        "hypot" => |a| a.iter().try_fold(0.0, |sum, x| Ok(x.float()?.hypot(sum))).map(Float),
        "isnan" => |a| Ok(Bool(one(a)?.float()?.is_nan())),
        "isinf" => |a| Ok(Bool(one(a)?.float()?.is_infinite())),
        "floor" => |a| whole(one(a)?, f64::floor),
        "ceil" => |a| whole(one(a)?, f64::ceil),
        "trunc" => |a| whole(one(a)?, f64::trunc),
        "round" => round,
        "abs" => |a| abs(one(a)?),
        "divmod" => |a| {
            let [x, y] = exactly(a)?;
            Ok(List(vec![binary("//", x, y)?, binary("%", x, y)?]))
        },
        "min" => |a| extreme(a, Ordering::Less),
        "max" => |a| extreme(a, Ordering::Greater),
        "sum" => sum,
        "all" => |a| Ok(Bool(one(a)?.items()?.iter().all(Object::is_true))),
        "any" => |a| Ok(Bool(one(a)?.items()?.iter().any(Object::is_true))),
        "len" => |a| Ok(Int(one(a)?.items()?.len() as i128)),
        "list" | "tuple" => |a| one(a)?.items().map(List),
        "int" => int,
        "float" => |a| match one(a)? {
            Text(text) => text.trim().parse().map(Float).map_err(Error::invalid),
            number => number.float().map(Float),
        },
        "bool" => |a| Ok(Bool(one(a)?.is_true())),
        "str" => |a| Ok(Text(one(a)?.to_string())),
        "hex" => |a| formatted(&Int(one(a)?.int()?), "#x"),
        "oct" => |a| formatted(&Int(one(a)?.int()?), "#o"),
        "bin" => |a| formatted(&Int(one(a)?.int()?), "#b"),
        "format" => |a| exactly(a).and_then(|[value, spec]| formatted(value, spec.text()?)),
        "ord" => |a| {
            let character: char = one(a)?.text()?.parse().map_err(Error::invalid)?;
            Ok(Int(u32::from(character).into()))
        },
        "chr" => |a| {
            let code = u32::try_from(one(a)?.int()?).map_err(Error::invalid)?;
            Ok(Text(char::try_from(code).map_err(Error::invalid)?.into()))
        },
        _ => return None,
    };
    Some(function)
}

pub(super) fn exactly<const N: usize>(arguments: &[Object]) -> Result<&[Object; N]> {
    let wrong = |_| Error::invalid(format_args!("it cannot take {} arguments", arguments.len()));
    arguments.try_into().map_err(wrong)
}

pub(super) fn one(arguments: &[Object]) -> Result<&Object> {
    exactly(arguments).map(|[only]| only)
}

fn real(arguments: &[Object], function: fn(f64) -> f64) -> Result<Object> {
    let x = one(arguments)?.float()?;
    in_range(function(x), &[x]).map(Float)
}

fn real2(arguments: &[Object], function: fn(f64, f64) -> f64) -> Result<Object> {
    let [x, y] = exactly(arguments)?;
    let (x, y) = (x.float()?, y.float()?);
    in_range(function(x, y), &[x, y]).map(Float)
}

fn log(arguments: &[Object]) -> Result<Object> {
    match arguments {
        [_, _] => binary("/", &log(&arguments[..1])?, &log(&arguments[1..])?),
        _ => real(arguments, f64::ln),
    }
}

fn abs(number: &Object) -> Result<Object> {
    unary(if number.float()?.is_sign_negative() { "-" } else { "+" }, number)
}

fn whole(number: &Object, rounding: fn(f64) -> f64) -> Result<Object> {
    match number {
        Float(x) if x.abs() < i128::MAX as f64 => Ok(Int(rounding(*x) as i128)),
        Float(x) if x.is_finite() => Ok(Float(*x)),
        _ => number.int().map(Int),
    }
}

/// A tie goes to the even digit.
fn round(arguments: &[Object]) -> Result<Object> {
    let [number, places] = arguments else {
        return whole(one(arguments)?, f64::round_ties_even);
    };
    let (x, places) = (number.float()?, places.int()?.clamp(-308, 400) as i32);
    let rounded = match usize::try_from(places) {
        Ok(_) if number.as_int().is_some() => return number.int().map(Int),
        // Formatting rounds the exact binary value, as Python does. Scaling by ten would not.
        Ok(places) => format!("{x:.places$}").parse().unwrap_or(x),
        Err(_) => {
            let unit = 10_f64.powi(-places);
            (x / unit).round_ties_even() * unit
        }
    };
    if number.as_int().is_some() { whole(&Float(rounded), f64::trunc) } else { Ok(Float(rounded)) }
}

fn extreme(arguments: &[Object], wanted: Ordering) -> Result<Object> {
    let items = if let [only] = arguments { only.items()? } else { arguments.to_vec() };
    let mut items = items.into_iter();
    let first = items.next().ok_or_else(|| Error::invalid("there is nothing to choose from"))?;
    items.try_fold(first, |best, item| {
        Ok(if item.compare(&best)? == Some(wanted) { item } else { best })
    })
}

fn sum(arguments: &[Object]) -> Result<Object> {
    let (items, start) = match arguments {
        [items, start] => (items, unary("+", start)?),
        _ => (one(arguments)?, Int(0)),
    };
    items.items()?.iter().try_fold(start, |sum, item| binary("+", &sum, item))
}

fn int(arguments: &[Object]) -> Result<Object> {
    let (text, radix) = match arguments {
        [Text(text)] => (text, 10),
        [Text(text), Int(radix @ 2..=36)] => (text, *radix as u32),
        _ => return whole(one(arguments)?, f64::trunc),
    };
    let text = text.trim().to_ascii_lowercase();
    let (sign, digits) = text.split_at(usize::from(text.starts_with(['+', '-'])));
    let prefix = match radix {
        16 => "0x",
        8 => "0o",
        2 => "0b",
        _ => "",
    };
    let digits = [sign, digits.strip_prefix(prefix).unwrap_or(digits)].concat();
    i128::from_str_radix(&digits, radix).map(Int).map_err(Error::invalid)
}

fn formatted(value: &Object, spec: &str) -> Result<Object> {
    FormatSpec::new(spec)?.format(value).map(Text)
}
