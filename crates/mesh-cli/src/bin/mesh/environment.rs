//! `${NAME}` in URLs and bridge files, which keeps secrets out of files and process listings.

use mesh_cli::MeshUrl;
use mesh_core::{Error, Result};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

/// Expands and parses a mesh's URL.
pub(crate) fn mesh_url(text: &str) -> Result<MeshUrl> {
    let url = expand(text)?;
    MeshUrl::parse(&url).map_err(|error| {
        if url.contains("://") {
            error
        } else {
            Error::invalid(format_args!("{error}; give it first, or set MESH_URL"))
        }
    })
}

/// Replaces `${NAME}` and `${NAME:-default}` from the environment; `$${` is a plain `${`. A value
/// that lands in a URL's login is escaped, so that any password works.
pub(crate) fn expand(text: &str) -> Result<String> {
    expand_with(text, |name| std::env::var(name).ok())
}

fn expand_with(mut text: &str, variable: impl Fn(&str) -> Option<String>) -> Result<String> {
    let mut expanded = String::new();
    while let Some((before, rest)) = text.split_once("${") {
        expanded.push_str(before);
        if before.ends_with('$') {
            expanded.push('{');
            text = rest;
            continue;
        }
        let (inside, after) =
            rest.split_once('}').ok_or_else(|| Error::invalid("a ${ has no }"))?;
        let (name, default) = inside.split_once(":-").map_or((inside, None), |(n, d)| (n, Some(d)));
        let value = variable(name).filter(|value| !value.is_empty() || default.is_none());
        let value = value.or(default.map(str::to_owned)).ok_or_else(|| {
            Error::invalid(format_args!("the environment variable {name} is not set"))
        })?;
        let in_login = expanded.contains("://")
            && !expanded.contains('?')
            && after.split('?').next().is_some_and(|address| address.contains('@'));
        if in_login {
            expanded.extend(utf8_percent_encode(&value, NON_ALPHANUMERIC))
        } else {
            expanded.push_str(&value)
        }
        text = after;
    }
    Ok(expanded + text)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn expand(text: &str) -> Result<String> {
        expand_with(text, |name| (name == "A").then(|| "p%41:1".into()))
    }

    #[test]
    fn a_value_is_escaped_in_a_login_only() {
        assert_eq!(expand("x://u:${A}@${A}").unwrap(), "x://u:p%2541%3A1@p%41:1");
    }

    #[test]
    fn defaults_escapes_and_mistakes() {
        assert_eq!(expand("$node.${B:-list} $${A}").unwrap(), "$node.list ${A}");
        assert_eq!(
            expand("${B}").unwrap_err().to_string(),
            "the environment variable B is not set"
        );
        assert!(expand("${A").is_err());
    }
}
