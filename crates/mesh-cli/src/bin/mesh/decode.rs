//! `mesh decode`.

use mesh_core::{Error, Result, text};

use crate::{args::Decode, output::Output, payload};

pub(crate) async fn run(args: Decode, out: &Output) -> Result<()> {
    let bytes = match &args.hex {
        Some(argument) => from_hex(&text::decode(&payload::read(argument).await?)?)?,
        None => payload::read("-").await?,
    };
    // The bytes are this command's input, so whatever is wrong with them is bad input.
    let sighting = args.protocol.decode(&args.topic, args.serializer.as_deref(), &bytes);
    let message = sighting.map_err(Error::invalid)?.message;
    if out.terminal && !out.json {
        out.payload(format!("{message:#}").as_bytes(), true).await
    } else {
        out.json_line(&message).await
    }
}

/// Reads hexadecimal as tools print it: with white space, colons or a leading `0x`.
fn from_hex(hex: &str) -> Result<Vec<u8>> {
    let start = hex.len() - hex.trim_start().trim_start_matches("0x").len();
    let mut digits = String::new();
    for (at, c) in hex.char_indices().skip_while(|(at, _)| *at < start) {
        if c.is_ascii_hexdigit() {
            digits.push(c);
        } else if !c.is_whitespace() && c != ':' {
            let (line, column) = text::position(hex, at);
            return Err(Error::invalid(format_args!(
                "--hex: line {line}, column {column}: {c:?} is not a hexadecimal digit"
            )));
        }
    }
    hex::decode(digits).map_err(|_| Error::invalid("--hex: the number of digits is odd"))
}

#[cfg(test)]
mod tests {
    use super::from_hex;

    #[test]
    fn hexadecimal_as_tools_print_it() {
        for text in ["0x7b7D", "7b 7d\r\n", "7b:7d"] {
            assert_eq!(from_hex(text).unwrap(), b"{}");
        }
        assert!(from_hex("7b\n7g").unwrap_err().to_string().contains("line 2, column 2"));
        assert!(from_hex("7b7").is_err());
    }
}
