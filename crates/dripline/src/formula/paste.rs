//! Putting a value into a formula's text so that it stays a value.

use super::{
    Template, check_size,
    lexer::{self, Token},
    object::{Object, quoted},
};
use crate::{Error, Result};

/// The formula's text for an ordinary reading, from which its syntax and names can be checked.
pub(super) fn sample(template: &Template) -> String {
    template.rest.iter().fold(template.head.clone(), |text, (_, after)| text + "1" + after)
}

/// The formula's text with `value` in it. Within quotes any text is pasted, and escaped. Elsewhere
/// only a literal is.
pub(super) fn paste(template: &Template, value: &Object) -> Result<String> {
    let value = match value {
        Object::Text(text) => &Object::Text(text.trim().into()),
        other => other,
    };
    let mut source = template.head.clone();
    for (placeholder, after) in &template.rest {
        let text = placeholder.format(value)?;
        check_size(source.len() + text.len())?;
        match position(&source) {
            Position::Quoted => source.extend(text.chars().flat_map(escape)),
            Position::Bare if is_literal(value, text.trim(), &source, after) => source += &text,
            _ => {
                let start: String = text.chars().take(40).collect();
                return Err(Error::invalid(format_args!("{} is not a number", quoted(&start))));
            }
        }
        source += after;
    }
    Ok(source)
}

enum Position {
    Bare,
    Quoted,
    /// Within quotes and right after a backslash, which would undo the escaping of a quote.
    Escaped,
}

/// Where the end of `source` lies.
fn position(source: &str) -> Position {
    let (mut quote, mut escaped) = (None, false);
    for c in source.chars() {
        match (quote, c) {
            _ if escaped => escaped = false,
            (Some(_), '\\') => escaped = true,
            (Some(open), _) if c == open => quote = None,
            (None, '\'' | '"') => quote = Some(c),
            _ => {}
        }
    }
    match quote {
        None => Position::Bare,
        Some(_) if escaped => Position::Escaped,
        Some(_) => Position::Quoted,
    }
}

fn escape(c: char) -> impl Iterator<Item = char> {
    matches!(c, '\\' | '\'' | '"').then_some('\\').into_iter().chain([c])
}

fn is_literal(value: &Object, text: &str, before: &str, after: &str) -> bool {
    let is_bracketed =
        before.trim_end().ends_with(['(', '[']) && after.trim_start().starts_with([')', ']']);
    let is_hex = before.ends_with("0x") && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    // A list is spelt by this module, with its strings escaped.
    matches!(value, Object::List(_))
        || is_hex
        || is_single_literal(text)
        || (is_bracketed && text.split(',').all(is_single_literal))
}

fn is_single_literal(text: &str) -> bool {
    matches!(
        lexer::tokens(text).as_deref(),
        Ok([Token::Literal(_)] | [Token::Symbol("+" | "-"), Token::Literal(_)])
    )
}
