//! What reaches stdout and stderr.

use std::{
    fmt::Display,
    io::{self, IsTerminal, Write},
};

use mesh_core::{Error, ErrorKind, Result, text::printable};
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;

use crate::payload;

/// Standard output, and the form that it takes.
pub(crate) struct Output {
    pub(crate) json: bool,
    pub(crate) terminal: bool,
    colour: bool,
}

/// Select Graphic Rendition codes.
#[derive(Clone, Copy)]
pub(crate) enum Style {
    Bold = 1,
    Dim = 2,
    Red = 31,
    Green = 32,
    Cyan = 36,
}

impl Output {
    pub(crate) fn new(json: bool) -> Self {
        let terminal = io::stdout().is_terminal();
        let unwanted = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty())
            || std::env::var_os("TERM").is_some_and(|term| term == "dumb");
        Self { json, terminal, colour: terminal && !unwanted }
    }

    /// Writes off the runtime's thread, so that a stalled reader does not stop the heartbeats.
    pub(crate) async fn write(&self, bytes: &[u8]) -> Result<()> {
        let mut stdout = tokio::io::stdout();
        let written = async { stdout.write_all(bytes).await.and(stdout.flush().await) };
        written.await.map_err(|error| {
            Error::invalid(format_args!("cannot write to stdout: {error}")).with_detail(error)
        })
    }

    pub(crate) async fn line(&self, text: impl Display) -> Result<()> {
        self.write(format!("{text}\n").as_bytes()).await
    }

    pub(crate) async fn json_line(&self, value: &Value) -> Result<()> {
        self.line(printable(&value.to_string())).await
    }

    /// A pipe gets the bytes untouched, with a line end after JSON. A terminal gets them escaped.
    pub(crate) async fn payload(&self, bytes: &[u8], is_json: bool) -> Result<()> {
        match (bytes.is_empty(), self.terminal) {
            (true, _) => Ok(()),
            (false, true) => self.write(printable_lines(bytes).as_bytes()).await,
            (false, false) if is_json => self.write(&[bytes.trim_ascii(), b"\n"].concat()).await,
            (false, false) => self.write(bytes).await,
        }
    }

    pub(crate) async fn ready(&self) -> Result<()> {
        self.line(if self.json { r#"{"ready":true}"# } else { "ready" }).await
    }

    /// Reports the error that ends the program.
    pub(crate) async fn error(&self, error: &Error) {
        let message = redact(&error.to_string());
        let origin = if error.is_remote() { "remote error" } else { "error" };
        note(format_args!("{origin}: {message}"));
        if self.json {
            let mut fields = json!({
                "kind": error.kind().as_str(),
                "message": message,
                "code": error.code(),
                "remote": error.is_remote(),
                "may_have_run": error.may_have_run(),
            });
            payload::insert(&mut fields, error.payload().map_or(&[], |bytes| bytes));
            // The same has just been said on stderr.
            let _ = self.json_line(&json!({ "error": fields })).await;
        }
    }

    pub(crate) fn paint(&self, style: Style, text: impl Display) -> String {
        match self.colour {
            true => format!("\x1b[{}m{text}\x1b[0m", style as u8),
            false => text.to_string(),
        }
    }
}

/// One line on stderr. Unlike `eprintln!`, it does not panic if that is closed.
pub(crate) fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "mesh: {}", printable(&text.to_string()));
}

/// Whether the reader of stdout has gone, as `head` does.
pub(crate) fn is_closed_pipe(error: &Error) -> bool {
    let cause = error.detail::<io::Error>().map(io::Error::kind);
    error.kind() == ErrorKind::Invalid && cause == Some(io::ErrorKind::BrokenPipe)
}

/// Hides the login of any URL in a message.
pub(crate) fn redact(message: &str) -> String {
    let hide = |word: &str| match (word.find("://"), word.rfind('@')) {
        (Some(scheme), Some(at)) if scheme < at => {
            format!("{}://***{}", &word[..scheme], &word[at..])
        }
        _ => word.to_owned(),
    };
    message.split_inclusive(char::is_whitespace).map(hide).collect()
}

fn printable_lines(bytes: &[u8]) -> String {
    let cells = |line: &str| line.split('\t').map(printable).collect::<Vec<_>>().join("\t");
    String::from_utf8_lossy(bytes).lines().map(|line| cells(line) + "\n").collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn logins_are_hidden() {
        assert_eq!(redact("bad 'x+amqp://u:p@ss@h/v' a@b"), "bad 'x+amqp://***@h/v' a@b");
    }

    #[test]
    fn a_terminal_gets_only_tabs_and_line_ends_raw() {
        assert_eq!(printable_lines(b"a\t\x1b[2J\r\nb\rc"), "a\t\\u001b[2J\nb\\u000dc\n");
    }
}
