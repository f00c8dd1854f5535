//! Printing messages.

use std::io;

use clap::Args;
use dripline::{
    Config, Result,
    wire::{Kind, Message},
};
use mesh_core::text::printable;
use serde_json::Value;
use tokio::io::{AsyncWriteExt, Stdout};

/// How messages are printed.
#[derive(Args, Clone, Copy, Debug)]
#[command(next_help_heading = "Output")]
pub struct Style {
    /// Print each message as one line of JSON
    #[arg(long)]
    json_print: bool,
    /// Print each message as indented JSON
    #[arg(long)]
    pretty_print: bool,
}

/// Writes messages, and nothing else, to standard output.
#[derive(Debug)]
pub struct Printer<'a> {
    style: Style,
    config: &'a Config,
    stdout: Stdout,
}

impl<'a> Printer<'a> {
    /// The configuration may switch a style on too, and names the mesh's own return codes.
    pub fn new(style: Style, config: &'a Config) -> Result<Self> {
        let is_on = |key| super::is_on(config, key);
        let style = Style {
            json_print: style.json_print || is_on("json_print")?,
            pretty_print: style.pretty_print || is_on("pretty_print")?,
        };
        Ok(Self { style, config, stdout: tokio::io::stdout() })
    }

    /// Prints a message. Returns false if nobody reads the output any more.
    pub async fn print(&mut self, message: &Message) -> Result<bool> {
        let lines = match (self.style.pretty_print, self.style.json_print) {
            (true, _) => indented(&message.to_json()?),
            (_, true) => vec![message.to_json()?.to_string()],
            _ => self.for_people(message)?,
        };
        let text: String = lines.iter().map(|l| format!("{}\n", printable(l))).collect();
        let written = async {
            self.stdout.write_all(text.as_bytes()).await?;
            self.stdout.flush().await
        };
        match written.await {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
            written => Ok(written.map(|()| true)?),
        }
    }

    fn for_people(&self, message: &Message) -> Result<Vec<String>> {
        let (sender, key) = (&message.sender, &message.routing_key);
        let (service, user, host) = (sender.service_name(), sender.username(), sender.hostname());
        let mut lines = vec![
            format!("{} to {key} at {}", message.kind.as_str(), message.timestamp),
            format!("  From: {service} ({user}@{host})"),
        ];
        match &message.kind {
            Kind::Request { operation, .. } => lines.push(format!("  Operation: {operation}")),
            Kind::Reply { code, message } => {
                let meaning = self.config.describe(*code).unwrap_or("not a known code");
                lines.push(format!("  Return Code: {} ({meaning})", code.value()));
                lines.push(format!("  Return Message: {message}"));
            }
            Kind::Alert => {}
        }
        if !message.specifier.is_empty() {
            lines.push(format!("  Specifier: {}", message.specifier));
        }
        let mut payload = indented(&message.parse()?).into_iter();
        lines.extend(payload.next().map(|first| format!("  Payload: {first}")));
        lines.extend(payload.map(|line| format!("  {line}")));
        Ok(lines)
    }
}

fn indented(value: &Value) -> Vec<String> {
    format!("{value:#}").lines().map(Into::into).collect()
}
