//! What reaches stdout and stderr.

use std::{
    fmt::Display,
    io::{self, IsTerminal, Write},
};

use anstream::{AutoStream, ColorChoice};
use anstyle::AnsiColor;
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

#[derive(Clone, Copy)]
pub(crate) enum Style {
    Bold,
    Dim,
    Red,
    Green,
    Yellow,
    Cyan,
}

impl Output {
    pub(crate) fn new(json: bool) -> Self {
        let terminal = io::stdout().is_terminal();
        let is_wanted = AutoStream::choice(&io::stdout()) != ColorChoice::Never;
        Self { json, terminal, colour: terminal && is_wanted }
    }

    /// The terminal's columns and rows.
    pub(crate) fn size(&self) -> (usize, usize) {
        #[cfg(unix)]
        if let Ok(size) = rustix::termios::tcgetwinsize(io::stdout())
            && size.ws_col > 0
        {
            return (size.ws_col.into(), size.ws_row.into());
        }
        (120, 24)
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
        if !self.json {
            let details = validation_details(error).into_iter().filter(|d| !message.contains(d));
            details.for_each(|detail| note(format_args!("  {detail}")));
        } else {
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
        let style = match style {
            _ if !self.colour => anstyle::Style::new(),
            Style::Bold => anstyle::Style::new().bold(),
            Style::Dim => anstyle::Style::new().dimmed(),
            Style::Red => AnsiColor::Red.on_default(),
            Style::Green => AnsiColor::Green.on_default(),
            Style::Yellow => AnsiColor::Yellow.on_default(),
            Style::Cyan => AnsiColor::Cyan.on_default(),
        };
        format!("{style}{text}{style:#}")
    }
}

/// The messages of a Moleculer validation error, whose own message names no field.
fn validation_details(error: &Error) -> Vec<String> {
    let failures = error.payload().and_then(|data| serde_json::from_slice::<Vec<Value>>(data).ok());
    let failures = failures.unwrap_or_default().into_iter().filter(|f| f.get("field").is_some());
    failures.filter_map(|failure| Some(failure["message"].as_str()?.to_owned())).collect()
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
