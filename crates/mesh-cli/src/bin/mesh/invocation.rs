//! Reading the command line, with `MESH_URL` in place of a URL that is left out.

use std::ffi::OsString;

use clap::{CommandFactory, Parser, error::ErrorKind};

use crate::{args::Args, output::redact};

/// Parses the arguments, or exits.
pub(crate) fn parse() -> Args {
    let default_url = std::env::var_os("MESH_URL").filter(|url| !url.is_empty());
    let mut words: Vec<_> = std::env::args_os().collect();
    if let Some(url) = default_url
        && let Some(index) = missing_url(&words)
    {
        words.insert(index, url);
    }
    Args::try_parse_from(words).unwrap_or_else(|error| {
        // clap quotes an argument that is out of place, and that may be a URL with a password.
        let is_help = matches!(
            error.kind(),
            ErrorKind::DisplayHelp | ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand
        );
        let message = error.to_string();
        if !is_help && redact(&message) != message {
            eprint!("{}", redact(&message));
            std::process::exit(2);
        }
        error.exit()
    })
}

/// Where the URL belongs, if the command takes one and its first argument is none.
fn missing_url(words: &[OsString]) -> Option<usize> {
    let command = Args::command().ignore_errors(true);
    let matches = command.clone().try_get_matches_from(words).ok()?;
    let (name, arguments) = matches.subcommand()?;
    let subcommand = command.find_subcommand(name)?;
    subcommand.get_arguments().find(|argument| argument.get_id() == "url")?;
    if arguments.get_one::<String>("url").is_some_and(|first| is_url(first)) {
        return None;
    }
    let is_name =
        |word: &OsString| word == name || subcommand.get_all_aliases().any(|alias| word == alias);
    words.iter().skip(1).position(is_name).map(|index| index + 2)
}

/// A postman target may hold a URL, but only after a slash or a question mark.
fn is_url(word: &str) -> bool {
    word.starts_with("${")
        || word.split_once("://").is_some_and(|(scheme, _)| !scheme.contains(['/', '?']))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_url_is_missing_only_where_one_is_taken_and_none_is_given() {
        for (line, expected) in [
            ("mesh ls", Some(2)),
            ("mesh --threads 2 req -t 1s math.add {}", Some(4)),
            ("mesh call orders/go?to=http://x", Some(2)),
            ("mesh serve --echo a.b", Some(2)),
            ("mesh call -t 1s kaa+nats://h a", None),
            ("mesh call ${PROD} a", None),
            ("mesh bridge a.toml", None),
            ("mesh", None),
        ] {
            let words: Vec<_> = line.split(' ').map(OsString::from).collect();
            assert_eq!(missing_url(&words), expected, "{line}");
        }
    }
}
