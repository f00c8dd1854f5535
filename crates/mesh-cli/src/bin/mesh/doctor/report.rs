//! The doctor's findings, printed as they are made.

use std::fmt::Display;

use mesh_core::{Error, Result, text::printable};
use serde_json::json;

use crate::output::{Output, Style, redact};

pub(super) struct Report<'a> {
    out: &'a Output,
    /// The URL as it was typed, with any `${NAME}` still in it.
    typed: &'a str,
    /// The first check that failed.
    pub(super) failure: Option<Error>,
}

impl<'a> Report<'a> {
    pub(super) fn new(out: &'a Output, typed: &'a str) -> Self {
        Self { out, typed, failure: None }
    }

    pub(super) async fn ok(&self, check: &str, detail: impl Display) -> Result<()> {
        self.print(("ok", Style::Green), check, detail).await
    }

    /// Reports a check whose result could not be determined.
    pub(super) async fn unknown(&self, check: &str, detail: impl Display) -> Result<()> {
        self.print(("unknown", Style::Yellow), check, detail).await
    }

    pub(super) async fn failed(&mut self, check: &str, error: Error) -> Result<()> {
        self.print(("failed", Style::Red), check, &error).await?;
        self.failure.get_or_insert(Error::new(
            error.kind(),
            format_args!("the check of the {check} failed"),
        ));
        Ok(())
    }

    /// Reports either way, and returns whether the check passed.
    pub(super) async fn outcome(
        &mut self,
        check: &str,
        outcome: Result<impl Display>,
    ) -> Result<bool> {
        match outcome {
            Ok(detail) => self.ok(check, detail).await.map(|()| true),
            Err(error) => self.failed(check, error).await.map(|()| false),
        }
    }

    /// Prints the URL that joins: the typed one with these options set, or removed by `None`.
    pub(super) async fn url(&self, options: &[(&str, Option<String>)]) -> Result<()> {
        self.print(("join", Style::Cyan), "url", with_options(self.typed, options)).await
    }

    async fn print(
        &self,
        (status, style): (&str, Style),
        check: &str,
        detail: impl Display,
    ) -> Result<()> {
        let (out, detail) = (self.out, detail.to_string());
        let detail = if status == "join" { detail } else { redact(&detail) };
        if out.json {
            return out
                .json_line(&json!({ "status": status, "check": check, "detail": detail }))
                .await;
        }
        let detail = printable(&detail);
        if !out.terminal {
            return out.line(format_args!("{status}\t{check}\t{detail}")).await;
        }
        out.line(format_args!(
            "{}  {check:11}  {detail}",
            out.paint(style, format_args!("{status:7}"))
        ))
        .await
    }
}

/// Secrets are hidden, unless they are only the names of variables.
fn with_options(typed: &str, changes: &[(&str, Option<String>)]) -> String {
    let typed = typed.trim();
    // A password may hold a question mark, so the options begin after the login.
    let login_end = typed.find('@').filter(|at| !typed[..*at].contains('=')).unwrap_or(0);
    let end = typed[login_end..].find('?').map_or(typed.len(), |at| login_end + at);
    let (address, query) = (&typed[..end], typed.get(end + 1..).unwrap_or_default());
    let is_variable =
        |text: &str| text.starts_with("${") && text.ends_with('}') && !text.contains(":-");
    let password = address.rsplit_once('@').and_then(|(login, _)| login.rsplit([':', '/']).next());
    let address = if password.is_some_and(is_variable) { address.into() } else { redact(address) };

    let kept = query.split('&').filter_map(|option| option.split_once('='));
    let kept = kept.filter(|(name, _)| changes.iter().all(|(changed, _)| changed != name));
    let kept = kept.map(|(name, value)| {
        let is_secret = ["secret", "password", "token", "lockout_key", "_iv", "nkey", "jwt"];
        if is_secret.iter().any(|end| name.ends_with(end)) && !is_variable(value) {
            return format!("{name}=***");
        }
        format!("{name}={}", redact(value))
    });
    let set =
        changes.iter().filter_map(|(name, value)| Some(format!("{name}={}", value.as_ref()?)));
    match kept.chain(set).collect::<Vec<_>>().join("&") {
        none if none.is_empty() => address,
        options => format!("{address}?{options}"),
    }
}

#[cfg(test)]
mod tests {
    use super::with_options;

    #[test]
    fn the_url_keeps_other_options_and_variables_but_no_secret() {
        let changes = [("namespace", Some("prod".into())), ("serializer", None)];
        for (typed, expected) in [
            ("m+nats://h", "m+nats://h?namespace=prod"),
            ("m+nats://u:p@h?serializer=cbor&ca=a", "m+nats://***@h?ca=a&namespace=prod"),
            ("m+nats://u:${P}@h?namespace=x", "m+nats://u:${P}@h?namespace=prod"),
            (
                "m+nats://h?encryption_iv=x&d=r://:p@r",
                "m+nats://h?encryption_iv=***&d=r://***@r&namespace=prod",
            ),
        ] {
            assert_eq!(with_options(typed, &changes), expected);
        }
    }
}
