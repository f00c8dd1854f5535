//! Parsing tokens into a tree, with Python's precedence and a bound on depth.

use std::collections::VecDeque;

use super::{
    lexer::{self, Token},
    object::Object,
};
use crate::{Error, ErrorKind, Result};

const COMPARISONS: &[&str] = &["<", "<=", ">", ">=", "==", "!=", "in", "not"];
/// The binary operators other than `**`, from the loosest to the tightest.
const LEVELS: [&[&str]; 9] = [
    &["or"],
    &["and"],
    COMPARISONS,
    &["|"],
    &["^"],
    &["&"],
    &["<<", ">>"],
    &["+", "-"],
    &["*", "/", "//", "%"],
];

/// A run of operators or suffixes is a list and not a subtree, so that its length adds no depth.
#[derive(Debug)]
pub(super) enum Expression {
    Literal(Object),
    Name(String),
    List(Vec<Self>),
    Call(String, Vec<Self>),
    Unary(&'static str, Box<Self>),
    /// Operators of one precedence, applied from the left.
    Operations(Box<Self>, Vec<(&'static str, Self)>),
    /// `a < b < c`. The operator `not` stands for `not in`.
    Comparisons(Box<Self>, Vec<(&'static str, Self)>),
    /// The three parts of `a if condition else b`, in that order.
    Conditional(Box<[Self; 3]>),
    Suffixed(Box<Self>, Vec<Suffix>),
}

#[derive(Debug)]
pub(super) enum Suffix {
    Index(Expression),
    /// The start, end and step, each `None` if left out.
    Slice(Vec<Expression>),
    Method(String, Vec<Expression>),
}

/// A formula that nests too deeply fails as `TooLarge`, and bad syntax as `Invalid`.
pub(super) fn parse(source: &str, max_depth: usize) -> Result<Expression> {
    let mut parser = Parser { tokens: lexer::tokens(source)?.into(), depth: 0, max_depth };
    let expression = parser.tuple()?;
    if parser.tokens.is_empty() { Ok(expression) } else { Err(parser.unexpected()) }
}

struct Parser {
    tokens: VecDeque<Token>,
    depth: usize,
    max_depth: usize,
}

impl Parser {
    /// One expression, or several with commas between them.
    fn tuple(&mut self) -> Result<Expression> {
        let first = self.expression()?;
        if !self.is_at(&[","]) {
            return Ok(first);
        }
        let mut items = vec![first];
        while self.take(&[","]).is_some() && !self.tokens.is_empty() && !self.is_at(&[")"]) {
            items.push(self.expression()?);
        }
        Ok(Expression::List(items))
    }

    fn expression(&mut self) -> Result<Expression> {
        self.nested(|parser| {
            let value = parser.binary(0)?;
            if parser.take(&["if"]).is_none() {
                return Ok(value);
            }
            let condition = parser.binary(0)?;
            parser.expect("else")?;
            Ok(Expression::Conditional(Box::new([value, condition, parser.expression()?])))
        })
    }

    fn binary(&mut self, level: usize) -> Result<Expression> {
        let Some(&operators) = LEVELS.get(level) else {
            return self.unary();
        };
        if operators == COMPARISONS && self.take(&["not"]).is_some() {
            let operand = self.nested(|parser| parser.binary(level))?;
            return Ok(Expression::Unary("not", operand.into()));
        }
        let (first, mut rest) = (self.binary(level + 1)?, Vec::new());
        while let Some(operator) = self.take(operators) {
            if operator == "not" {
                self.expect("in")?;
            }
            rest.push((operator, self.binary(level + 1)?));
        }
        Ok(if rest.is_empty() {
            first
        } else if operators == COMPARISONS {
            Expression::Comparisons(first.into(), rest)
        } else {
            Expression::Operations(first.into(), rest)
        })
    }

    /// A power binds more tightly than a sign on its left, and less than one on its right.
    fn unary(&mut self) -> Result<Expression> {
        if let Some(sign) = self.take(&["+", "-", "~"]) {
            return Ok(Expression::Unary(sign, self.nested(Self::unary)?.into()));
        }
        let base = self.suffixed()?;
        if self.take(&["**"]).is_none() {
            return Ok(base);
        }
        Ok(Expression::Operations(base.into(), vec![("**", self.nested(Self::unary)?)]))
    }

    fn suffixed(&mut self) -> Result<Expression> {
        let (atom, mut suffixes) = (self.atom()?, Vec::new());
        while let Some(opening) = self.take(&["[", "."]) {
            suffixes.push(if opening == "[" { self.subscript()? } else { self.method()? });
        }
        Ok(if suffixes.is_empty() { atom } else { Expression::Suffixed(atom.into(), suffixes) })
    }

    fn method(&mut self) -> Result<Suffix> {
        let name = self.name().ok_or_else(|| self.unexpected())?;
        if self.take(&["("]).is_none() {
            return Err(Error::invalid(format_args!("the attribute .{name} is not supported")));
        }
        Ok(Suffix::Method(name, self.items(")")?))
    }

    fn subscript(&mut self) -> Result<Suffix> {
        if self.is_at(&["]"]) {
            return Err(self.unexpected());
        }
        let mut parts = Vec::new();
        loop {
            let omitted = self.is_at(&[":", "]"]);
            parts.push(if omitted {
                Expression::Literal(Object::None)
            } else {
                self.expression()?
            });
            if parts.len() == 3 || self.take(&[":"]).is_none() {
                break;
            }
        }
        self.expect("]")?;
        Ok(if parts.len() == 1 { Suffix::Index(parts.remove(0)) } else { Suffix::Slice(parts) })
    }

    fn atom(&mut self) -> Result<Expression> {
        if let Some(name) = self.name() {
            return Ok(match self.take(&["("]) {
                Some(_) => Expression::Call(name, self.items(")")?),
                None => Expression::Name(name),
            });
        }
        match self.take(&["(", "["]) {
            Some("[") => self.items("]").map(Expression::List),
            Some(_) if self.take(&[")"]).is_some() => Ok(Expression::List(Vec::new())),
            Some(_) => self.tuple().and_then(|inner| self.expect(")").map(|()| inner)),
            None => match self.tokens.pop_front_if(|token| matches!(token, Token::Literal(_))) {
                Some(Token::Literal(value)) => Ok(Expression::Literal(value)),
                _ => Err(self.unexpected()),
            },
        }
    }

    fn items(&mut self, closing: &str) -> Result<Vec<Expression>> {
        let mut items = Vec::new();
        while !self.is_at(&[closing]) {
            items.push(self.expression()?);
            if self.take(&[","]).is_none() {
                break;
            }
        }
        self.expect(closing).map(|()| items)
    }

    fn nested(
        &mut self,
        parse: impl FnOnce(&mut Self) -> Result<Expression>,
    ) -> Result<Expression> {
        if self.depth > self.max_depth {
            let message = format_args!("it nests over {} deep", self.max_depth);
            return Err(Error::new(ErrorKind::TooLarge, message));
        }
        self.depth += 1;
        let parsed = parse(self);
        self.depth -= 1;
        parsed
    }

    fn name(&mut self) -> Option<String> {
        match self.tokens.pop_front_if(|token| matches!(token, Token::Name(_))) {
            Some(Token::Name(name)) => Some(name),
            _ => None,
        }
    }

    fn is_at(&self, symbols: &[&str]) -> bool {
        matches!(self.tokens.front(), Some(Token::Symbol(symbol)) if symbols.contains(symbol))
    }

    fn take(&mut self, symbols: &[&str]) -> Option<&'static str> {
        match self.is_at(symbols).then(|| self.tokens.pop_front())? {
            Some(Token::Symbol(symbol)) => Some(symbol),
            _ => None,
        }
    }

    fn expect(&mut self, symbol: &str) -> Result<()> {
        self.take(&[symbol]).map(drop).ok_or_else(|| self.unexpected())
    }

    fn unexpected(&self) -> Error {
        let found = match self.tokens.front() {
            None => return Error::invalid("it ends too early"),
            Some(Token::Literal(value)) => value.to_string(),
            Some(Token::Name(name)) => name.clone(),
            Some(Token::Symbol(symbol)) => (*symbol).into(),
        };
        Error::invalid(format_args!("\"{found:.40}\" is not expected"))
    }
}
