//! The Python expressions and format strings in labs' service files.
//!
//! dripline-python pastes a reading into the text of a calibration and evaluates the result. So does
//! this module, which is why `{}e-3` works and `{}**2` is negative for a negative reading. But only
//! literals are pasted, so a reading never adds a name or an operator.

mod builtins;
mod eval;
mod format_spec;
mod lexer;
mod methods;
mod object;
mod operators;
mod parser;
mod paste;
mod template;

use std::{collections::BTreeMap, fmt, sync::Arc};

use object::Object;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;
pub use template::Template;

use crate::{Error, ErrorKind, Result};

/// The longest formula or template, in bytes.
const MAX_SOURCE: usize = 4096;
/// How deeply brackets, signs, powers and conditions may nest.
const MAX_DEPTH: usize = 32;
/// The most bytes and list items in one value, and the longest formula with its reading pasted in.
const MAX_SIZE: usize = 1 << 16;

/// A Python expression in which `{}` stands for a value, such as the calibration `2*{}`.
///
/// It has Python's arithmetic, comparisons, lists and strings, and the functions of its `math`
/// module without the prefix. It has no loops, and its size, depth and results are bounded.
///
/// ```
/// use dripline::{Formula, Functions};
///
/// let kelvin = Formula::new("round({} + 273.15, 1)", &Functions::default())?;
/// assert_eq!(kelvin.evaluate(&"+2.10000E+01".into())?, 294.1);
/// assert!(kelvin.evaluate(&"OVERLOAD".into()).is_err());
/// # Ok::<(), dripline::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Formula {
    template: Template,
    functions: Functions,
    warnings: Vec<String>,
}

impl Formula {
    /// Reads a formula that may call the built-in functions and these.
    ///
    /// # Errors
    ///
    /// Fails if its placeholders are wrong, it is over 4,096 bytes long, or it nests over 32 deep.
    /// A syntax error or an unknown name is only one of the [`warnings`](Self::warnings), because
    /// dripline-python starts with those too.
    pub fn new(source: &str, functions: &Functions) -> Result<Self> {
        let template = Template::new(source)?;
        let mut warnings = Vec::new();
        match parser::parse(&paste::sample(&template), MAX_DEPTH) {
            Ok(expression) => warnings = eval::unknown_names(&expression, functions),
            Err(error) if error.kind() == ErrorKind::TooLarge => return Err(Error::invalid(error)),
            Err(error) => warnings.push(format!("{error}, so the formula gives no result")),
        }
        if template.has_placeholder_before("**") {
            let warning = "{} stands right before **, so a reading of -3 squared gives -9";
            warnings.push(format!("{warning}; write ({{}})** to raise the sign too"));
        }
        Ok(Self { template, functions: functions.clone(), warnings })
    }

    /// What its author should be told, such as the name of an unknown function.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// Computes the result for `value`. Text that reads as a number counts as that number.
    ///
    /// # Errors
    ///
    /// Fails if Python would raise an exception, if the result is not finite, or if `value` is
    /// non-numeric text and its placeholder is not within quotes.
    pub fn evaluate(&self, value: &Value) -> Result<Value> {
        let source = paste::paste(&self.template, &Object::from_json(value)?)?;
        // The value may add a list and a sign.
        eval::evaluate(&parser::parse(&source, MAX_DEPTH + 2)?, &self.functions)?.to_json()
    }
}

type Function = dyn Fn(Value) -> Result<Value> + Send + Sync;

/// A lab's own functions, for use in a [`Formula`]. Cheap to clone.
///
/// ```
/// use dripline::{Formula, Functions};
///
/// let functions = Functions::default()
///     .with("times3", |x: f64| 3.0 * x)
///     .with("offset", |(x, by): (f64, f64)| x + by);
/// let formula = Formula::new("offset(times3({}), 1)", &functions)?;
/// assert_eq!(formula.evaluate(&2.into())?, 7.0);
/// # Ok::<(), dripline::Error>(())
/// ```
#[derive(Clone, Default)]
pub struct Functions(BTreeMap<String, Arc<Function>>);

impl Functions {
    /// Adds a function, which hides any other of that name. One of several arguments takes them as
    /// a tuple. Returning `None` means that there is no result.
    #[must_use]
    pub fn with<F, A, R>(mut self, name: impl Into<String>, function: F) -> Self
    where
        F: Fn(A) -> R + Send + Sync + 'static,
        A: DeserializeOwned,
        R: Serialize,
    {
        let untyped = move |arguments| {
            let arguments = A::deserialize(arguments).map_err(Error::invalid)?;
            serde_json::to_value(function(arguments)).map_err(Error::invalid)
        };
        self.0.insert(name.into(), Arc::new(untyped));
        self
    }
}

impl fmt::Debug for Functions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.0.keys()).finish()
    }
}

/// Refuses a value of this many bytes and items before it is built.
fn check_size(size: usize) -> Result<()> {
    if size > MAX_SIZE {
        return Err(Error::invalid(format_args!("a value has over {MAX_SIZE} bytes or items")));
    }
    Ok(())
}
