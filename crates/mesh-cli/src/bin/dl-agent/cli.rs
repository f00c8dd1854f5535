//! The command line.

use std::{ffi::OsString, time::Duration};

use clap::{CommandFactory, Parser, ValueEnum};
use mesh_cli::dl::{self, Options, Style};
use mesh_core::text;

const AFTER_HELP: &str = "\
Bare arguments fill the payload's `values`, and name=value stands beside them. a.b=1 nests, a.0=1
makes a list, and name= is null. true, false and numbers are sent as such, the rest as strings.

The exit status is the return code divided by 100: 0 for success and warnings, 1 for no broker or
a refused login, 2 and 3 for the service's errors, 4 for bad usage, no such endpoint or no answer.

Examples:
  dl-agent get gain
  dl-agent set gain 2.5
  dl-agent cmd store -s unlock force=true
  dl-agent cmd broadcast -s set_condition 100
  dl-agent alert status_message.operator.notice 'filling with helium'";

/// Hides the dash of a negative number from clap. No real argument can contain this character.
const MASK: char = '\0';

/// Sends one request, alert or reply to a dripline mesh.
#[derive(Debug, Parser)]
#[command(name = "dl-agent", version, after_help = AFTER_HELP)]
pub(crate) struct Cli {
    /// What to send
    pub(crate) verb: Verb,
    /// The endpoint, or the routing key of an alert or reply
    pub(crate) routing_key: String,
    /// The payload
    #[arg(value_name = "VALUE | NAME=VALUE", value_parser = unmask)]
    pub(crate) arguments: Vec<String>,
    /// The command or attribute meant
    #[arg(short, long)]
    pub(crate) specifier: Option<String>,
    /// The key of a locked endpoint
    #[arg(short = 'k', long, value_name = "KEY")]
    pub(crate) lockout_key: Option<String>,
    /// How long to wait for the reply; 0 waits for ever [default: 10]
    #[arg(short, long, value_name = "SECONDS", value_parser = text::duration)]
    #[arg(allow_negative_numbers = true)]
    pub(crate) timeout: Option<Duration>,
    /// More values, after the bare ones. These may contain =
    #[arg(long, num_args = 1.., value_name = "VALUE", value_parser = unmask)]
    pub(crate) values: Vec<String>,
    /// More of the payload: name=value, or a JSON object
    #[arg(short = 'P', long, num_args = 1.., value_name = "NAME=VALUE")]
    pub(crate) payload: Vec<String>,
    /// The return code of a reply [default: 0]
    #[arg(long, value_name = "CODE")]
    pub(crate) return_code: Option<u32>,
    /// The return message of a reply
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    pub(crate) return_msg: Option<String>,
    /// Print the message instead of sending it
    #[arg(long)]
    pub(crate) dry_run_msg: bool,
    /// Do not print the reply
    #[arg(long, help_heading = "Output")]
    pub(crate) suppress_output: bool,
    #[command(flatten)]
    pub(crate) style: Style,
    #[command(flatten)]
    pub(crate) options: Options,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Verb {
    Get,
    Set,
    Cmd,
    Alert,
    Reply,
}

impl Cli {
    /// Parses a command line in which any negative number, `-1e-3` and `-.5` too, is a value.
    pub(crate) fn read(arguments: impl IntoIterator<Item = OsString>) -> Self {
        let mut awaits_value = false;
        dl::parse(arguments.into_iter().map(|argument| {
            let text = argument.to_str().unwrap_or_default();
            let is_own = !std::mem::replace(&mut awaits_value, takes_one_value(text));
            if is_own && text.starts_with('-') && text.parse::<f64>().is_ok() {
                format!("{MASK}{text}").into()
            } else {
                argument
            }
        }))
    }
}

fn takes_one_value(argument: &str) -> bool {
    Cli::command().get_arguments().any(|option| {
        let long = option.get_long().map(|long| format!("--{long}"));
        let short = option.get_short().map(|short| format!("-{short}"));
        matches!(option.get_action(), clap::ArgAction::Set)
            && [long, short].iter().flatten().any(|name| name == argument)
    })
}

fn unmask(argument: &str) -> Result<String, std::convert::Infallible> {
    Ok(argument.trim_start_matches(MASK).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_and_negative_numbers_may_stand_anywhere() {
        let line =
            "dl-agent -s ramp cmd -t 2 magnet -1e-3 --return-msg -5 -.5 -v 7 --values -2 a=b";
        let cli = Cli::read(line.split(' ').map(Into::into));
        assert_eq!((cli.verb, cli.routing_key.as_str()), (Verb::Cmd, "magnet"));
        assert_eq!(cli.arguments, ["-1e-3", "-.5", "7"]);
        assert_eq!(cli.values, ["-2", "a=b"]);
        assert_eq!(cli.return_msg.as_deref(), Some("-5"));
        assert_eq!(cli.timeout, Some(Duration::from_secs(2)));
    }
}
