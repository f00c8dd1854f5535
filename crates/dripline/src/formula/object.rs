//! Python's values, and how it spells them.

use std::{cmp::Ordering, fmt};

use serde_json::{Number, Value};

use crate::{Error, Result};

/// A Python value. A tuple is held as a list, and an integer of over 128 bits as a float.
#[derive(Clone, Debug)]
pub(super) enum Object {
    None,
    Bool(bool),
    Int(i128),
    Float(f64),
    Text(String),
    List(Vec<Object>),
}

impl Object {
    pub(super) fn from_json(value: &Value) -> Result<Self> {
        Ok(match value {
            Value::Null => Self::None,
            Value::Bool(truth) => Self::Bool(*truth),
            Value::Number(number) => match number.as_i128() {
                Some(n) => Self::Int(n),
                None => Self::Float(number.as_f64().unwrap_or(f64::NAN)),
            },
            Value::String(text) => Self::Text(text.clone()),
            Value::Array(items) => {
                Self::List(items.iter().map(Self::from_json).collect::<Result<_>>()?)
            }
            Value::Object(_) => return Err(Error::invalid("a map cannot be used as a value")),
        })
    }

    pub(super) fn to_json(&self) -> Result<Value> {
        Ok(match self {
            Self::None => Value::Null,
            Self::Bool(truth) => Value::Bool(*truth),
            Self::Int(n) => Number::from_i128(*n).map_or((*n as f64).into(), Value::Number),
            Self::Float(x) if x.is_finite() => (*x).into(),
            Self::Float(_) => return Err(Error::invalid(format_args!("{self} is not finite"))),
            Self::Text(text) => text.as_str().into(),
            Self::List(items) => items.iter().map(Self::to_json).collect::<Result<_>>()?,
        })
    }

    /// The integer or float that `text` spells in decimal.
    pub(super) fn parse_number(text: &str) -> Result<Self> {
        let text = text.trim();
        let number = text.parse().map(Self::Int).or_else(|_| text.parse().map(Self::Float));
        number.map_err(|_| Error::invalid("the text is not a number"))
    }

    pub(super) fn as_int(&self) -> Option<i128> {
        match self {
            Self::Bool(truth) => Some((*truth).into()),
            Self::Int(n) => Some(*n),
            _ => None,
        }
    }

    pub(super) fn int(&self) -> Result<i128> {
        self.as_int().ok_or_else(|| self.is_not("an integer"))
    }

    pub(super) fn float(&self) -> Result<f64> {
        match self {
            Self::Float(x) => Ok(*x),
            _ => self.as_int().map(|n| n as f64).ok_or_else(|| self.is_not("a number")),
        }
    }

    pub(super) fn text(&self) -> Result<&str> {
        match self {
            Self::Text(text) => Ok(text),
            _ => Err(self.is_not("text")),
        }
    }

    /// The items of a list, or the characters of text.
    pub(super) fn items(&self) -> Result<Vec<Self>> {
        match self {
            Self::List(items) => Ok(items.clone()),
            Self::Text(text) => Ok(text.chars().map(|c| Self::Text(c.into())).collect()),
            _ => Err(self.is_not("a list or text")),
        }
    }

    pub(super) fn is_true(&self) -> bool {
        match self {
            Self::None => false,
            Self::Bool(truth) => *truth,
            Self::Int(n) => *n != 0,
            Self::Float(x) => *x != 0.0,
            Self::Text(text) => !text.is_empty(),
            Self::List(items) => !items.is_empty(),
        }
    }

    /// The bytes and items that it holds, at any depth.
    pub(super) fn size(&self) -> usize {
        match self {
            Self::Text(text) => text.len(),
            Self::List(items) => items.iter().map(|item| 1 + item.size()).sum(),
            _ => 0,
        }
    }

    pub(super) fn equals(&self, other: &Self) -> bool {
        matches!((self, other), (Self::None, Self::None))
            || matches!(self.compare(other), Ok(Some(Ordering::Equal)))
    }

    /// Fails for values of different kinds, and gives `None` if one is not a number (NaN).
    pub(super) fn compare(&self, other: &Self) -> Result<Option<Ordering>> {
        match (self, other) {
            (Self::Text(a), Self::Text(b)) => Ok(Some(a.cmp(b))),
            (Self::List(a), Self::List(b)) => {
                for pair in a.iter().zip(b).filter(|pair| !matches!(pair, (Self::None, Self::None)))
                {
                    let order = pair.0.compare(pair.1)?;
                    if order != Some(Ordering::Equal) {
                        return Ok(order);
                    }
                }
                Ok(Some(a.len().cmp(&b.len())))
            }
            _ => match self.as_int().zip(other.as_int()) {
                Some((a, b)) => Ok(Some(a.cmp(&b))),
                None => Ok(self.float()?.partial_cmp(&other.float()?)),
            },
        }
    }

    /// Python's `repr`, which differs from its `str` only in putting text in quotes.
    pub(super) fn repr(&self) -> String {
        match self {
            Self::Text(text) => quoted(text),
            _ => self.to_string(),
        }
    }

    fn is_not(&self, wanted: &str) -> Error {
        match self {
            Self::Text(_) => Error::invalid(format_args!("text is not {wanted}")),
            Self::List(_) => Error::invalid(format_args!("a list is not {wanted}")),
            _ => Error::invalid(format_args!("{self} is not {wanted}")),
        }
    }
}

/// Python's `str`.
impl fmt::Display for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::None => f.write_str("None"),
            Self::Bool(true) => f.write_str("True"),
            Self::Bool(false) => f.write_str("False"),
            Self::Int(n) => write!(f, "{n}"),
            Self::Float(x) => f.write_str(&float_repr(*x)),
            Self::Text(text) => f.write_str(text),
            Self::List(items) => {
                write!(f, "[{}]", items.iter().map(Self::repr).collect::<Vec<_>>().join(", "))
            }
        }
    }
}

pub(super) fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\\', "\\\\").replace('\'', "\\'"))
}

/// The shortest spelling that reads back the same: `5.0`, `1e-05`, `1e+16`.
pub(super) fn float_repr(x: f64) -> String {
    if !x.is_finite() {
        x.to_string().to_lowercase()
    } else if x != 0.0 && !(1e-4..1e16).contains(&x.abs()) {
        python_exponent(&format!("{x:e}"))
    } else if x.fract() == 0.0 {
        format!("{x:.1}")
    } else {
        x.to_string()
    }
}

/// Gives Rust's `1e5` the sign and two digits of Python's `1e+05`.
pub(super) fn python_exponent(scientific: &str) -> String {
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or((scientific, "0"));
    format!("{mantissa}e{:+03}", exponent.parse().unwrap_or(0))
}
