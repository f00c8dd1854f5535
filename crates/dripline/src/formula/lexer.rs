//! Splitting a formula's text into tokens.

use super::object::Object;
use crate::{Error, Result};

/// Each of these comes before any that it starts with.
const SYMBOLS: [&str; 26] = [
    "**", "//", "<<", ">>", "<=", ">=", "==", "!=", "+", "-", "*", "/", "%", "&", "|", "^", "~",
    "<", ">", "(", ")", "[", "]", ",", ":", ".",
];
const KEYWORDS: [&str; 6] = ["and", "or", "not", "in", "if", "else"];

#[derive(Clone, Debug)]
pub(super) enum Token {
    Literal(Object),
    Name(String),
    /// An operator, a bracket or a keyword.
    Symbol(&'static str),
}

pub(super) fn tokens(source: &str) -> Result<Vec<Token>> {
    let (mut tokens, mut rest) = (Vec::new(), source.trim_start());
    while let Some(first) = rest.chars().next() {
        let (token, length) = match rest.as_bytes() {
            [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => number(rest)?,
            [b'\'' | b'"', ..] => string(rest, first)?,
            [b'a'..=b'z' | b'A'..=b'Z' | b'_', ..] => word(rest),
            _ => match SYMBOLS.into_iter().find(|symbol| rest.starts_with(symbol)) {
                Some(symbol) => (Token::Symbol(symbol), symbol.len()),
                None => return Err(Error::invalid(format_args!("{first:?} is not expected"))),
            },
        };
        tokens.push(token);
        rest = rest[length..].trim_start();
    }
    Ok(tokens)
}

fn word_length(text: &str) -> usize {
    text.bytes().take_while(|byte| byte.is_ascii_alphanumeric() || *byte == b'_').count()
}

fn word(text: &str) -> (Token, usize) {
    let word = &text[..word_length(text)];
    let token = match word {
        "True" | "False" => Token::Literal(Object::Bool(word == "True")),
        "None" => Token::Literal(Object::None),
        _ => match KEYWORDS.into_iter().find(|keyword| *keyword == word) {
            Some(keyword) => Token::Symbol(keyword),
            None => Token::Name(word.into()),
        },
    };
    (token, word.len())
}

fn number(text: &str) -> Result<(Token, usize)> {
    let radix = match text.as_bytes() {
        [b'0', b'x' | b'X', ..] => 16,
        [b'0', b'o' | b'O', ..] => 8,
        [b'0', b'b' | b'B', ..] => 2,
        _ => 10,
    };
    let length = if radix == 10 { decimal_length(text.as_bytes()) } else { word_length(text) };
    let digits = text[..length].replace('_', "");
    let value = if radix != 10 {
        i128::from_str_radix(&digits[2..], radix).ok().map(Object::Int)
    } else if digits.contains(['.', 'e', 'E']) {
        digits.parse().ok().map(Object::Float)
    } else if digits.starts_with('0') && digits.contains(|c| c != '0') {
        // Python refuses `007`, which once meant an octal number.
        None
    } else {
        Object::parse_number(&digits).ok()
    };
    let unreadable = || Error::invalid(format_args!("{digits:.40} is not a Python number"));
    Ok((Token::Literal(value.ok_or_else(unreadable)?), length))
}

fn decimal_length(text: &[u8]) -> usize {
    let after_digits = |from: usize| {
        from + text[from..].iter().take_while(|byte| matches!(byte, b'0'..=b'9' | b'_')).count()
    };
    let mut end = after_digits(0);
    if text.get(end) == Some(&b'.') {
        end = after_digits(end + 1);
    }
    match &text[end..] {
        [b'e' | b'E', b'0'..=b'9', ..] => after_digits(end + 1),
        [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] => after_digits(end + 2),
        _ => end,
    }
}

fn string(text: &str, quote: char) -> Result<(Token, usize)> {
    let (mut content, mut escaped) = (String::new(), false);
    for (at, c) in text.char_indices().skip(1) {
        match (std::mem::take(&mut escaped), c) {
            (false, '\\') => escaped = true,
            (false, _) if c == quote => return Ok((Token::Literal(Object::Text(content)), at + 1)),
            (false, _) | (true, '\\' | '\'' | '"') => content.push(c),
            (true, 'n') => content.push('\n'),
            (true, 'r') => content.push('\r'),
            (true, 't') => content.push('\t'),
            (true, 'x' | 'u' | 'U' | 'N' | 'a' | 'b' | 'f' | 'v' | '0'..='7') => {
                return Err(Error::invalid(format_args!("the escape \\{c} is not supported")));
            }
            (true, _) => content.extend(['\\', c]),
        }
    }
    Err(Error::invalid("a quote is not closed"))
}
