//! The command line, in Go's spelling as well as the usual one.

use std::{ffi::OsString, path::Path};

use clap::Parser;

/// Carries HTTP calls between services over RabbitMQ.
///
/// A request to http://localhost:8130/SERVICE/PATH is answered by an instance of SERVICE, and
/// requests for this sidecar's own service are passed to its backend.
#[derive(Debug, Parser)]
#[command(name = "postman", version, args_override_self = true)]
#[command(after_help = "Options may have one dash or two: postman -config config.toml -v 2")]
pub(crate) struct Args {
    /// The TOML configuration file. Without one, every setting has its default
    #[arg(long, value_name = "FILE")]
    config: Option<OsString>,

    /// Only check the configuration, and print the settings
    #[arg(long)]
    pub(crate) check: bool,

    /// 2 also logs the settings, and 3 each message
    #[arg(short, long, value_name = "1-3", default_value_t = 1)]
    pub(crate) v: u8,
}

impl Args {
    pub(crate) fn from_command_line() -> Self {
        Self::parse_from(std::env::args_os().map(double_dash))
    }

    /// To the Go program an empty name means no file.
    pub(crate) fn config(&self) -> Option<&Path> {
        let name = self.config.as_ref().filter(|name| !name.is_empty());
        name.map(Path::new)
    }
}

/// Turns Go's `-config` spelling of a long option into `--config`.
fn double_dash(arg: OsString) -> OsString {
    let name = arg.as_encoded_bytes().split(|&byte| byte == b'=').next();
    match name {
        Some(b"-check" | b"-config" | b"-help" | b"-version") => {
            [OsString::from("-"), arg].into_iter().collect()
        }
        _ => arg,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_have_one_dash_or_two() {
        for line in [
            "postman -config a.toml -v 3",
            "postman -config=a.toml -v=3",
            "postman --config a.toml --v 3",
            "postman --v=1 --config=a.toml -v3",
        ] {
            let args = Args::parse_from(line.split(' ').map(OsString::from).map(double_dash));
            assert_eq!((args.config(), args.v), (Some(Path::new("a.toml")), 3));
        }
    }
}
