//! TOML configuration files, with errors that name the file, line and key.

use std::{
    fmt::Display,
    path::{Path, PathBuf},
};

use mesh_core::{Error, Result, text};
use serde::de::DeserializeOwned;

/// The text of a TOML file, in any encoding that [`text::decode`] reads.
pub struct TomlFile {
    path: PathBuf,
    text: String,
}

impl TomlFile {
    /// Reads a file.
    pub fn read(path: &Path) -> Result<Self> {
        Ok(Self::new(path, &text::read(path)?))
    }

    /// Text that errors attribute to `path`.
    pub fn new(path: &Path, text: &str) -> Self {
        // TOML takes LF and CRLF; a file that has only CR gets LF, which keeps every offset.
        let text = if text.contains('\n') { text.to_owned() } else { text.replace('\r', "\n") };
        Self { path: path.to_owned(), text }
    }

    /// Parses the file. Errors do not quote its lines, which may hold passwords.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        let start = |error: &toml::de::Error| error.span().map_or(0, |span| span.start);
        let document = toml::Deserializer::parse(&self.text).map_err(|error| {
            let (at, why) = (start(&error), error.message());
            self.error(at, "", format_args!("{why}{}", self.lookalike(at)))
        })?;
        serde_path_to_error::deserialize(document).map_err(|error| {
            let key = error.path().to_string().replace(".$__serde_spanned_private_value", "");
            self.error(start(error.inner()), key.trim_matches('.'), reword(error.inner().message()))
        })
    }

    /// An error about `key`, whose value starts at byte `offset` (see [`toml::Spanned`]).
    pub fn error(&self, offset: usize, key: &str, why: impl Display) -> Error {
        let (line, column) = text::position(&self.text, offset);
        let key = if key.is_empty() { String::new() } else { format!("{key}: ") };
        let path = self.path.display();
        Error::invalid(format_args!("{path}: line {line}, column {column}: {key}{why}"))
    }

    /// Names a character on the line of `offset` that only looks like a space or a quote, as in
    /// pasted text.
    fn lookalike(&self, offset: usize) -> &'static str {
        let (line, _) = text::position(&self.text, offset);
        let line = self.text.lines().nth(line - 1).unwrap_or_default();
        if line.contains(['\u{a0}', '\u{200b}', '\u{202f}']) {
            "; the line has a no-break or zero-width space"
        } else if line.contains(['“', '”', '‘', '’']) {
            "; the line has a typographic quote"
        } else {
            ""
        }
    }
}

impl std::fmt::Debug for TomlFile {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("TomlFile").field(&self.path).finish()
    }
}

/// Takes a quoted value, which may be a secret, out of serde's message, and suggests the key that
/// an unknown one misspells.
fn reword(message: &str) -> String {
    if let Some((before, rest)) = message.split_once("string \"")
        && let Some((_, after)) = rest.rsplit_once("\", expected")
    {
        return format!("{before}string, expected{after}");
    }
    let mut names = message.split('`').skip(1).step_by(2);
    match names.next().filter(|_| message.starts_with("unknown ")) {
        Some(typed) => format!("{message}{}", text::suggest(typed, names)),
        None => message.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, serde::Deserialize, PartialEq)]
    #[serde(deny_unknown_fields)]
    struct Http {
        port: u16,
    }

    fn parse(text: &str) -> Result<std::collections::BTreeMap<String, Http>> {
        TomlFile::new(Path::new("a.toml"), text).parse()
    }

    #[test]
    fn every_line_end_is_read() {
        for end in ["\n", "\r\n", "\r"] {
            assert_eq!(
                parse(&format!("[http]{end}port = 1{end}")).unwrap()["http"],
                Http { port: 1 }
            );
        }
    }

    #[test]
    fn a_wrong_value_is_placed_but_not_quoted() {
        assert_eq!(
            parse("[http]\nport = \"hunter2\"").unwrap_err().to_string(),
            "a.toml: line 2, column 8: http.port: invalid type: string, expected u16"
        );
    }

    #[test]
    fn a_pasted_lookalike_is_named() {
        for (text, hint) in
            [("port =\u{a0}1", "zero-width space"), ("port = “1”", "typographic quote")]
        {
            let error = parse(&format!("[http]\n{text}")).unwrap_err().to_string();
            assert!(error.contains("line 2") && error.ends_with(hint), "{error}");
        }
    }

    #[test]
    fn a_misspelt_key_draws_a_suggestion() {
        let error = parse("[http]\nprot = 1").unwrap_err().to_string();
        assert!(error.contains("line 2") && error.ends_with("did you mean \"port\"?"), "{error}");
    }
}
