//! Indexing, slicing and the methods of text.

use super::{
    builtins::{exactly, one},
    check_size,
    object::Object::{self, Bool, Int, List, Text},
};
use crate::{Error, Result};

type Method = fn(&str, &[Object]) -> Result<Object>;

pub(super) fn index(sequence: &Object, index: i128) -> Result<Object> {
    let items = sequence.items()?;
    let at = if index < 0 { index + items.len() as i128 } else { index };
    let item = usize::try_from(at).ok().and_then(|at| items.into_iter().nth(at));
    item.ok_or_else(|| Error::invalid(format_args!("there is no item {index}")))
}

/// `parts` are the start, the end and perhaps the step.
pub(super) fn slice(sequence: &Object, parts: &[Object]) -> Result<Object> {
    let part = |at: usize| match parts.get(at) {
        None | Some(Object::None) => Ok(None),
        Some(number) => number.int().map(|n| Some(n.clamp(i32::MIN.into(), i32::MAX.into()))),
    };
    let (mut items, step) = (sequence.items()?, part(2)?.unwrap_or(1));
    if step == 0 {
        return Err(Error::invalid("the step of a slice is zero"));
    }
    if step < 0 {
        items.reverse();
    }
    let length = items.len() as i128;
    let position = |bound: Option<i128>, default| {
        let from_start = bound.map(|n| if n < 0 { n + length } else { n });
        let directed = from_start.map(|n| if step < 0 { length - 1 - n } else { n });
        directed.unwrap_or(default).clamp(0, length) as usize
    };
    let (start, end) = (position(part(0)?, 0), position(part(1)?, length));
    let chosen = items.into_iter().take(end).skip(start).step_by(step.unsigned_abs() as usize);
    Ok(match sequence {
        Text(_) => Text(chosen.map(|character| character.to_string()).collect()),
        _ => List(chosen.collect()),
    })
}

pub(super) fn of_text(name: &str) -> Option<Method> {
    let method: Method = match name {
        "lower" => |text, a| exactly::<0>(a).map(|_| Text(text.to_lowercase())),
        "upper" => |text, a| exactly::<0>(a).map(|_| Text(text.to_uppercase())),
        "strip" => |text, a| Ok(Text(text.trim_matches(stripped(a)?).into())),
        "lstrip" => |text, a| Ok(Text(text.trim_start_matches(stripped(a)?).into())),
        "rstrip" => |text, a| Ok(Text(text.trim_end_matches(stripped(a)?).into())),
        "removeprefix" => |text, a| Ok(Text(text.strip_prefix(part(a)?).unwrap_or(text).into())),
        "removesuffix" => |text, a| Ok(Text(text.strip_suffix(part(a)?).unwrap_or(text).into())),
        "startswith" => |text, a| Ok(Bool(text.starts_with(part(a)?))),
        "endswith" => |text, a| Ok(Bool(text.ends_with(part(a)?))),
        "count" => |text, a| Ok(Int(text.matches(part(a)?).count() as i128)),
        "find" => |text, a| {
            Ok(Int(text.find(part(a)?).map_or(-1, |at| text[..at].chars().count() as i128)))
        },
        "isdigit" => |text, a| {
            let digits = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
            exactly::<0>(a).map(|_| Bool(digits))
        },
        "split" => split,
        "replace" => |text, a| {
            let [old, new] = exactly(a)?;
            let (old, new) = (old.text()?, new.text()?);
            check_size(text.matches(old).count().saturating_mul(new.len()))?;
            Ok(Text(text.replace(old, new)))
        },
        "join" => |text, a| {
            let items = one(a)?.items()?;
            check_size(items.len().saturating_mul(text.len()))?;
            Ok(Text(items.iter().map(Object::text).collect::<Result<Vec<_>>>()?.join(text)))
        },
        _ => return None,
    };
    Some(method)
}

fn part(arguments: &[Object]) -> Result<&str> {
    one(arguments)?.text()
}

/// Which characters `strip` removes: those given, or else white space.
fn stripped(arguments: &[Object]) -> Result<impl Fn(char) -> bool> {
    let given = if arguments.is_empty() { None } else { Some(part(arguments)?) };
    Ok(move |c: char| given.map_or(c.is_whitespace(), |given| given.contains(c)))
}

fn split(text: &str, arguments: &[Object]) -> Result<Object> {
    let pieces: Vec<&str> = match arguments {
        [] => text.split_whitespace().collect(),
        [Text(separator), ..] if separator.is_empty() => {
            return Err(Error::invalid("the separator is empty"));
        }
        [separator, max] => {
            let max = usize::try_from(max.int()?).unwrap_or(usize::MAX);
            text.splitn(max.saturating_add(1), separator.text()?).collect()
        }
        _ => text.split(part(arguments)?).collect(),
    };
    Ok(List(pieces.into_iter().map(|piece| Text(piece.into())).collect()))
}
