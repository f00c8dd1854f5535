//! What may stand in a routing key or binding.

use mesh_core::transport::amqp::check_name;

use crate::{Error, Result};

/// An endpoint's name is one word, and leaves room for the `.#` of its binding.
pub(crate) fn check_endpoint(name: &str) -> Result<()> {
    check_key("endpoint name", name)?;
    if name.contains('.') {
        return Err(Error::invalid(format_args!(
            "the endpoint name {name:?} has a dot, which would start a specifier"
        )));
    }
    check_name("binding of the endpoint", &format!("{name}.#"))
}

/// A routing key is a pattern without wildcards.
pub(crate) fn check_key(what: &str, key: &str) -> Result<()> {
    check_pattern(what, key)?;
    if key.split('.').any(|word| word == "*" || word == "#") {
        let message = format_args!("the {what} {key:?} has a wildcard, * or #");
        return Err(Error::invalid(message));
    }
    Ok(())
}

pub(crate) fn check_pattern(what: &str, pattern: &str) -> Result<()> {
    if pattern.is_empty() {
        return Err(Error::invalid(format_args!("the {what} is empty")));
    }
    check_text(what, pattern)
}

pub(crate) fn check_text(what: &str, text: &str) -> Result<()> {
    check_name(what, text)?;
    if text.contains(char::is_control) {
        let message = format_args!("the {what} {text:?} has a control character");
        return Err(Error::invalid(message));
    }
    Ok(())
}

/// Splits `endpoint.specifier`, or any dotted text into its first word and the rest.
pub(crate) fn split(target: &str) -> (&str, &str) {
    target.split_once('.').unwrap_or((target, ""))
}
