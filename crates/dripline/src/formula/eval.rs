//! Computing a parsed formula.

use std::collections::BTreeSet;

use mesh_core::text;
use serde_json::Value;

use super::{
    Functions, MAX_SIZE, builtins, check_size, methods,
    object::Object,
    operators,
    parser::{Expression, Suffix},
};
use crate::{Error, Result};

/// The most bytes and items in all the values that one evaluation makes.
const MAX_TOTAL_SIZE: usize = 16 * MAX_SIZE;

pub(super) fn evaluate(expression: &Expression, functions: &Functions) -> Result<Object> {
    Evaluator { functions, total_size: 0 }.value(expression)
}

struct Evaluator<'a> {
    functions: &'a Functions,
    total_size: usize,
}

impl Evaluator<'_> {
    fn value(&mut self, expression: &Expression) -> Result<Object> {
        let value = match expression {
            Expression::Literal(value) => Ok(value.clone()),
            Expression::Name(name) => builtins::constant(name).ok_or_else(|| unknown(name)),
            Expression::List(items) => self.values(items).map(Object::List),
            Expression::Call(name, arguments) => self.call(name, arguments),
            Expression::Unary(operator, operand) => {
                self.value(operand).and_then(|operand| operators::unary(operator, &operand))
            }
            Expression::Operations(first, rest) => self.operations(first, rest),
            Expression::Comparisons(first, rest) => self.comparisons(first, rest),
            Expression::Conditional(parts) => self.conditional(parts),
            Expression::Suffixed(first, suffixes) => self.suffixed(first, suffixes),
        };
        self.counted(value)
    }

    fn values(&mut self, expressions: &[Expression]) -> Result<Vec<Object>> {
        expressions.iter().map(|expression| self.value(expression)).collect()
    }

    fn counted(&mut self, value: Result<Object>) -> Result<Object> {
        let size = value.as_ref().map_or(0, Object::size);
        check_size(size)?;
        self.total_size += size;
        if self.total_size > MAX_TOTAL_SIZE {
            return Err(Error::invalid("the formula makes too many large values"));
        }
        value
    }

    fn call(&mut self, name: &str, arguments: &[Expression]) -> Result<Object> {
        let arguments = self.values(arguments)?;
        let result = match (self.functions.0.get(name), builtins::function(name)) {
            (Some(own), _) => {
                let arguments = match &arguments[..] {
                    [] => Value::Null,
                    [only] => only.to_json()?,
                    _ => Object::List(arguments).to_json()?,
                };
                own(arguments).and_then(|result| Object::from_json(&result))
            }
            (None, Some(built_in)) => built_in(&arguments),
            (None, None) => return Err(unknown(name)),
        };
        result.map_err(|error| error.context(name))
    }

    fn operations(&mut self, first: &Expression, rest: &[(&str, Expression)]) -> Result<Object> {
        let mut left = self.value(first)?;
        for (operator, right) in rest {
            left = match *operator {
                "and" | "or" if left.is_true() == (*operator == "or") => break,
                "and" | "or" => self.value(right)?,
                _ => {
                    let right = self.value(right)?;
                    self.counted(operators::binary(operator, &left, &right))?
                }
            };
        }
        Ok(left)
    }

    fn comparisons(&mut self, first: &Expression, rest: &[(&str, Expression)]) -> Result<Object> {
        let mut left = self.value(first)?;
        for (operator, right) in rest {
            let right = self.value(right)?;
            if !operators::compare(operator, &left, &right)? {
                return Ok(Object::Bool(false));
            }
            left = right;
        }
        Ok(Object::Bool(true))
    }

    fn conditional(&mut self, [then, condition, otherwise]: &[Expression; 3]) -> Result<Object> {
        let chosen = if self.value(condition)?.is_true() { then } else { otherwise };
        self.value(chosen)
    }

    fn suffixed(&mut self, first: &Expression, suffixes: &[Suffix]) -> Result<Object> {
        let mut value = self.value(first)?;
        for suffix in suffixes {
            let next = match suffix {
                Suffix::Index(index) => methods::index(&value, self.value(index)?.int()?),
                Suffix::Slice(parts) => methods::slice(&value, &self.values(parts)?),
                Suffix::Method(name, arguments) => {
                    let method = methods::of_text(name).ok_or_else(|| unknown(name))?;
                    method(value.text()?, &self.values(arguments)?)
                }
            };
            value = self.counted(next)?;
        }
        Ok(value)
    }
}

fn unknown(name: &str) -> Error {
    Error::invalid(format_args!("{name} is not defined"))
}

/// A warning for each name in the formula that is not defined.
pub(super) fn unknown_names(expression: &Expression, functions: &Functions) -> Vec<String> {
    let (mut unknown, mut pending) = (BTreeSet::new(), vec![expression]);
    while let Some(expression) = pending.pop() {
        match expression {
            Expression::Literal(_) => {}
            Expression::Name(name) if builtins::constant(name).is_some() => {}
            Expression::Name(name) => {
                let hint = if name == "math" { "; leave out \"math.\"" } else { "" };
                unknown.insert(("name", name, hint.to_owned()));
            }
            Expression::List(items) => pending.extend(items),
            Expression::Call(name, arguments) => {
                if !functions.0.contains_key(name) && builtins::function(name).is_none() {
                    unknown.insert(("function", name, text::suggest(name, functions.0.keys())));
                }
                pending.extend(arguments);
            }
            Expression::Unary(_, operand) => pending.push(operand),
            Expression::Operations(first, rest) | Expression::Comparisons(first, rest) => {
                pending.extend(rest.iter().map(|(_, operand)| operand).chain([&**first]));
            }
            Expression::Conditional(parts) => pending.extend(&**parts),
            Expression::Suffixed(first, suffixes) => {
                pending.push(first);
                let is_module = matches!(**first, Expression::Name(_));
                for suffix in suffixes {
                    match suffix {
                        Suffix::Index(index) => pending.push(index),
                        Suffix::Slice(parts) => pending.extend(parts),
                        Suffix::Method(name, arguments) => {
                            if !is_module && methods::of_text(name).is_none() {
                                unknown.insert(("method", name, String::new()));
                            }
                            pending.extend(arguments);
                        }
                    }
                }
            }
        }
    }
    let warning = |(kind, name, hint)| {
        format!("the {kind} {name} is not defined, so the formula gives no result{hint}")
    };
    unknown.into_iter().map(warning).collect()
}
