//! HTTP headers as `Name: value` entries.

use bytes::{BufMut, Bytes, BytesMut};
use http::{
    HeaderMap, HeaderName, HeaderValue,
    header::{CONNECTION, CONTENT_LENGTH, EXPECT, HOST, TE, TRAILER, TRANSFER_ENCODING, UPGRADE},
};

use crate::{Error, ErrorKind, Result};

/// The most header entries that a message may have.
pub const MAX_HEADERS: usize = 1000;

/// The headers that apply to one connection only, and are not forwarded.
static HOP_BY_HOP: [HeaderName; 9] = [
    CONNECTION,
    EXPECT,
    HOST,
    HeaderName::from_static("keep-alive"),
    HeaderName::from_static("proxy-connection"),
    TE,
    TRAILER,
    TRANSFER_ENCODING,
    UPGRADE,
];

/// One entry for each end-to-end header value, with names in the case that Go gives them.
/// A `Content-Length` is restated as `length`, if that is known.
pub(super) fn to_entries(headers: &HeaderMap, length: Option<usize>) -> Result<Vec<Bytes>> {
    check_count(headers.len())?;
    let size = headers.iter().map(|(name, value)| name.as_str().len() + 2 + value.len());
    let mut buffer = BytesMut::with_capacity(size.sum());
    let mut entries = Vec::with_capacity(headers.len());
    let named = named_by_connection(headers);
    for name in headers.keys() {
        if HOP_BY_HOP.contains(name) || named.contains(name) {
            continue;
        }
        match length.filter(|_| name == CONTENT_LENGTH) {
            Some(length) => entries.push(entry(&mut buffer, name, &length.into())),
            None => {
                let values = headers.get_all(name).iter();
                entries.extend(values.map(|value| entry(&mut buffer, name, value)));
            }
        }
    }
    Ok(entries)
}

/// The end-to-end headers among `entries`, and the first entry that had to be left out because it
/// is no header. A `Content-Length` is restated as `length`, if that is known.
pub(super) fn from_entries(entries: &[Bytes], length: Option<usize>) -> (HeaderMap, Option<Error>) {
    let mut invalid_entry = check_count(entries.len()).err();
    let entries = &entries[..entries.len().min(MAX_HEADERS)];
    let mut headers = HeaderMap::with_capacity(entries.len());
    for (index, entry) in entries.iter().enumerate() {
        // The entry is not quoted: it may be a credential.
        if let Err(why) = append(&mut headers, entry) {
            let number = index + 1;
            invalid_entry
                .get_or_insert_with(|| Error::invalid(format_args!("header entry {number} {why}")));
        }
    }
    if headers.keys().any(|name| HOP_BY_HOP.contains(name)) {
        for name in named_by_connection(&headers).iter().chain(&HOP_BY_HOP) {
            headers.remove(name);
        }
    }
    if let Some(length) = length
        && headers.contains_key(CONTENT_LENGTH)
    {
        headers.insert(CONTENT_LENGTH, length.into());
    }
    (headers, invalid_entry)
}

pub(super) fn check_count(count: usize) -> Result<()> {
    if count <= MAX_HEADERS {
        return Ok(());
    }
    Err(Error::new(
        ErrorKind::TooLarge,
        format_args!("the message has more than {MAX_HEADERS} headers"),
    ))
}

fn entry(buffer: &mut BytesMut, name: &HeaderName, value: &HeaderValue) -> Bytes {
    buffer.put_slice(name.as_ref());
    for word in buffer.split_mut(|&byte| byte == b'-') {
        if let Some(initial) = word.first_mut() {
            initial.make_ascii_uppercase();
        }
    }
    buffer.put_slice(b": ");
    buffer.put_slice(value.as_bytes());
    buffer.split().freeze()
}

fn append(headers: &mut HeaderMap, entry: &Bytes) -> Result<(), &'static str> {
    let colon = entry.iter().position(|&byte| byte == b':');
    let (name, value) = entry.split_at(colon.ok_or("has no colon")?);
    let name = HeaderName::from_bytes(name.trim_ascii()).map_err(|_| "has an invalid name")?;
    let value = HeaderValue::from_maybe_shared(entry.slice_ref(value[1..].trim_ascii()))
        .map_err(|_| "has a control character in its value")?;
    headers.try_append(name, value).map(drop).map_err(|_| "is one too many")
}

/// The further hop-by-hop headers that `Connection` lists.
fn named_by_connection(headers: &HeaderMap) -> Vec<HeaderName> {
    headers
        .get_all(CONNECTION)
        .iter()
        .flat_map(|value| value.as_bytes().split(|&byte| byte == b','))
        .take(MAX_HEADERS)
        .filter_map(|name| HeaderName::from_bytes(name.trim_ascii()).ok())
        .collect()
}
