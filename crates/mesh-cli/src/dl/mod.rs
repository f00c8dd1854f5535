//! What `dl-agent` and `dl-mon` share: options, output and exit statuses.

mod output;

use std::{ffi::OsString, process::ExitCode};

use clap::Parser;
pub use dl_serve::Options;
use dripline::{Config, Error, ErrorKind, ReturnCode};
use mesh_core::text::printable;
pub use output::{Printer, Style};

/// Parses a command line. Bad usage ends the program as a client error, and not with the usual 2,
/// which here means that an instrument has failed.
pub fn parse<P: Parser>(arguments: impl IntoIterator<Item = OsString>) -> P {
    P::try_parse_from(arguments).unwrap_or_else(|error| {
        // There is nowhere left to report a closed output.
        let _ = error.print();
        let code = if error.use_stderr() { ReturnCode::CLIENT_ERROR } else { ReturnCode::SUCCESS };
        std::process::exit(exit_status(code).into())
    })
}

/// Starts logging and reads the configuration. `settings` are `name=value` arguments.
pub fn load<'a>(
    options: &Options,
    settings: impl IntoIterator<Item = (&'a str, &'a str)>,
) -> Result<Config, Error> {
    crate::logging::init(options.level(), std::io::stderr);
    options.loader(settings).load()
}

/// Whether the configuration switches `key` on. As in dripline-cpp, quotes mean nothing.
pub fn is_on(config: &Config, key: &str) -> Result<bool, Error> {
    let value = config.keys().get(key).unwrap_or_default();
    match value.to_string().trim_matches('"').to_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" | "null" => Ok(false),
        _ => Err(Error::invalid(format_args!("{key}: {value} is not true or false"))),
    }
}

/// Reports a failure, if any, and gives the exit status.
pub fn finish(program: &str, outcome: Result<ReturnCode, Error>) -> ExitCode {
    let code = outcome.unwrap_or_else(|error| {
        let code = code_for(&error);
        eprintln!("{program}: {}: return code {code}", printable(&error.to_string()));
        code
    });
    exit_status(code).into()
}

/// The code divided by 100. An error never wraps round to success.
fn exit_status(code: ReturnCode) -> u8 {
    match code.value() {
        ..0 => exit_status(ReturnCode::UNHANDLED_ERROR),
        value => u8::try_from(value / 100).unwrap_or(u8::MAX),
    }
}

/// The code for a failure at this end.
fn code_for(error: &Error) -> ReturnCode {
    use ErrorKind::*;
    match error.kind() {
        Unreachable | Login | Tls | Disconnected => ReturnCode::BROKER_CONNECTION,
        NotFound | Denied => ReturnCode::UNABLE_TO_SEND,
        Timeout => ReturnCode::CLIENT_TIMEOUT,
        Malformed => ReturnCode::HANDLING_REPLY,
        _ => ReturnCode::CLIENT_ERROR,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_switch_is_read_in_any_spelling_or_refused() {
        let read = |value: serde_json::Value| {
            let loader = Config::loader().environment([("", ""); 0]);
            is_on(&loader.set("json_print", value).load().unwrap(), "json_print").ok()
        };
        let values = [true.into(), "True".into(), "yes".into(), "off".into(), "ture".into()];
        assert_eq!(values.map(read), [Some(true), Some(true), Some(true), Some(false), None]);
    }

    #[test]
    fn the_exit_status_is_the_hundreds_of_the_return_code() {
        let statuses = [0, 99, 101, 307, 999, 1001, 25_600].map(ReturnCode::new).map(exit_status);
        assert_eq!(statuses, [0, 0, 1, 3, 9, 10, 255]);
    }
}
