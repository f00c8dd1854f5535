//! The environment variables that name Moleculer's broker options.

use std::{collections::BTreeMap, fmt};

use mesh_core::{Error, ErrorKind, Result};

/// The variables, each under its option's name in capitals, with `_` between nested names.
#[derive(Clone, Default)]
pub(crate) struct Variables(BTreeMap<String, Variable>);

#[derive(Clone)]
pub(super) struct Variable {
    /// The variable's name as it is spelt in the environment.
    pub(super) name: String,
    pub(super) value: String,
}

impl Variables {
    /// An empty variable counts as unset. `MOL_A_B__C` is the option `aB.c`, and beats `AB_C`.
    pub(super) fn new(all: impl IntoIterator<Item = (String, String)>) -> Self {
        let mut variables = BTreeMap::new();
        for (name, value) in all.into_iter().filter(|(_, value)| !value.trim().is_empty()) {
            let variable = Variable { name: name.clone(), value: value.trim().to_owned() };
            if let Some(path) = name.strip_prefix("MOL_") {
                let levels: Vec<_> = path.split("__").map(|level| level.replace('_', "")).collect();
                variables.insert(levels.join("_").to_ascii_uppercase(), variable);
            } else {
                variables.entry(name).or_insert(variable);
            }
        }
        Self(variables)
    }

    pub(super) fn take(&mut self, option: &str) -> Option<Variable> {
        self.0.remove(option)
    }

    /// Takes and parses a variable. The error names it, and says that it must be `wanted`.
    pub(super) fn parse<T>(
        &mut self,
        option: &str,
        wanted: &str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Result<Option<T>> {
        let parse =
            |variable: Variable| parse(&variable.value).ok_or_else(|| variable.must_be(wanted));
        self.take(option).map(parse).transpose()
    }

    pub(super) fn text(&mut self, option: &str) -> Option<String> {
        self.take(option).map(|variable| variable.value)
    }

    pub(super) fn flag(&mut self, option: &str) -> Result<Option<bool>> {
        self.parse(option, "true or false", |text| {
            crate::js::parse_flag(&text.to_ascii_lowercase())
        })
    }

    pub(super) fn number(&mut self, option: &str) -> Result<Option<f64>> {
        self.parse(option, "a number from 0 up", |text| {
            text.parse().ok().filter(|n| (0.0..1e15).contains(n))
        })
    }

    /// The variables that nobody has taken, with their options.
    pub(super) fn rest(&self) -> impl Iterator<Item = (&str, &Variable)> {
        self.0.iter().map(|(option, variable)| (option.as_str(), variable))
    }
}

/// No error quotes a value, which may be a URL with a password.
impl Variable {
    pub(super) fn must_be(&self, wanted: &str) -> Error {
        Error::invalid(format_args!("the environment variable {} must be {wanted}", self.name))
    }

    pub(super) fn unsupported(&self, why: &str) -> Error {
        let message = format_args!("cannot honour the environment variable {}: {why}", self.name);
        Error::new(ErrorKind::Unsupported, message)
    }
}

/// Leaves out everything, since an environment is full of secrets.
impl fmt::Debug for Variables {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Variables")
    }
}
