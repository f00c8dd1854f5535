//! Payloads and headers as people give them, and as `--json` shows them.

use bytes::Bytes;
use mesh_cli::MeshUrl;
use mesh_core::{Error, Limits, Result, mesh::Headers, text};
use serde::de::IgnoredAny;
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncReadExt};

/// The payload that an argument stands for: JSON in any common text encoding if the mesh carries
/// JSON, and otherwise the bytes untouched.
pub(crate) async fn for_mesh(argument: Option<&str>, url: &MeshUrl) -> Result<Bytes> {
    let Some(argument) = argument else {
        return Ok(Bytes::new());
    };
    let bytes = read(argument).await?;
    if !url.carries_json() {
        return Ok(bytes.into());
    }
    let json = match text::decode(&bytes).and_then(|text| checked_json(&text)) {
        // An empty file or pipe usually comes from a failed export. Sending nothing could turn a
        // command into a get.
        Ok(json) if json.is_empty() && !argument.trim_ascii().is_empty() => {
            Err(Error::invalid("it is empty; to send no payload, leave the argument out"))
        }
        json => json,
    };
    json.map_err(|error| error.context(source(argument)))
}

/// The bytes of stdin for `-`, of a file for `@path`, and otherwise of the argument itself.
pub(crate) async fn read(argument: &str) -> Result<Vec<u8>> {
    let bytes = match (argument, argument.strip_prefix('@')) {
        ("-", _) => read_bounded(tokio::io::stdin()).await,
        (_, Some(path)) => match tokio::fs::File::open(path).await {
            Ok(file) => read_bounded(file).await,
            Err(error) => Err(Error::invalid(error)),
        },
        _ => Ok(argument.into()),
    };
    bytes.map_err(|error| error.context(source(argument)))
}

/// Reads to the end, but stops with an error past the largest message.
pub(crate) async fn read_bounded(reader: impl AsyncRead + Unpin) -> Result<Vec<u8>> {
    let (limit, mut bytes) = (Limits::default().message_bytes, Vec::new());
    reader.take(limit as u64 + 1).read_to_end(&mut bytes).await.map_err(Error::invalid)?;
    if bytes.len() > limit {
        let message = format_args!("it is over the limit of {limit} bytes");
        return Err(Error::new(mesh_core::ErrorKind::TooLarge, message));
    }
    Ok(bytes)
}

/// Output of unknown form as JSON: itself if it is JSON, or else a string of its text.
pub(crate) fn json_or_string(bytes: Bytes) -> Result<Bytes> {
    if serde_json::from_slice::<IgnoredAny>(&bytes).is_ok() && str::from_utf8(&bytes).is_ok() {
        return Ok(bytes);
    }
    let text =
        text::decode(&bytes).map_err(|_| Error::failed("the reply is neither JSON nor text"))?;
    let as_string = |_| Value::from(text.trim_end_matches(['\r', '\n'])).to_string().into();
    Ok(checked_json(&text).unwrap_or_else(as_string))
}

/// Parses `Name: value` or `name=value`. An error does not quote it, as it may hold a token.
pub(crate) fn headers(arguments: &[String]) -> Result<Headers> {
    let parse = |argument: &String| match argument.split_once([':', '=']) {
        Some((name, value)) if !name.trim().is_empty() => {
            Ok((name.trim().into(), value.trim().into()))
        }
        _ => Err(Error::invalid("--header takes NAME: VALUE")),
    };
    arguments.iter().map(parse).collect()
}

/// Whether an HTTP header is needed to read the body, and so goes wherever the body does.
pub(crate) fn describes_body(header: &str) -> bool {
    ["content-type", "content-encoding"].iter().any(|name| header.eq_ignore_ascii_case(name))
}

/// Adds a payload to a JSON object: as `payload` if it is JSON or empty, as `payload_text` if it
/// is other text, or else as `payload_hex`.
pub(crate) fn insert(object: &mut Value, bytes: &[u8]) {
    match (serde_json::from_slice(bytes), str::from_utf8(bytes)) {
        (Ok(value), _) => object["payload"] = value,
        (_, Ok("")) => object["payload"] = Value::Null,
        (_, Ok(text)) => object["payload_text"] = text.into(),
        _ => object["payload_hex"] = hex::encode(bytes).into(),
    }
}

/// The text without surrounding white space, if that is JSON or nothing.
fn checked_json(text: &str) -> Result<Bytes> {
    let trimmed = text.trim_ascii();
    if !trimmed.is_empty() {
        serde_json::from_str::<IgnoredAny>(text)
            .map_err(|error| Error::invalid(format_args!("not valid JSON: {error}")))?;
    }
    Ok(Bytes::copy_from_slice(trimmed.as_bytes()))
}

fn source(argument: &str) -> &str {
    match argument {
        "-" => "stdin",
        _ => argument.strip_prefix('@').unwrap_or("the payload"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_that_is_not_json_becomes_a_string() {
        let convert = |bytes: &'static [u8]| json_or_string(bytes.into());
        assert_eq!(convert(b"\xef\xbb\xbf[1]\r\n").unwrap(), "[1]");
        assert_eq!(convert(b"say \"hi\"\n").unwrap(), r#""say \"hi\"""#);
        assert_eq!(convert(b"\n").unwrap(), "");
        assert!(convert(b"\"\xff\"").is_err());
    }

    #[test]
    fn a_header_is_split_at_its_first_separator() {
        let parsed = headers(&["Location: http://x?a=b".into(), "user=a:b".into()]).unwrap();
        assert_eq!(
            parsed,
            [("Location".into(), "http://x?a=b".into()), ("user".into(), "a:b".into())]
        );
        assert!(headers(&["token".into()]).is_err());
    }
}
