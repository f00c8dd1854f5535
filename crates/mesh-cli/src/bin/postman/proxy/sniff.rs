//! Guessing the type of an unlabelled body, as the Go program does for the common types.

/// What an HTML document may begin with, by the WHATWG's rules for sniffing.
const TAGS: &str =
    "!DOCTYPE HTML,HTML,HEAD,SCRIPT,IFRAME,H1,DIV,FONT,TABLE,A,STYLE,TITLE,B,BODY,BR,P,!--";

const SIGNATURES: [(&[u8], &str); 10] = [
    (b"%PDF-", "application/pdf"),
    (b"\xFE\xFF", "text/plain; charset=utf-16be"),
    (b"\xFF\xFE", "text/plain; charset=utf-16le"),
    (b"GIF87a", "image/gif"),
    (b"GIF89a", "image/gif"),
    (b"\x89PNG\r\n\x1A\n", "image/png"),
    (b"\xFF\xD8\xFF", "image/jpeg"),
    (b"\x1F\x8B\x08", "application/x-gzip"),
    (b"PK\x03\x04", "application/zip"),
    (b"\0asm", "application/wasm"),
];

pub(super) fn content_type(body: &[u8]) -> &'static str {
    let start = &body[..body.len().min(512)];
    if let Some(markup) = start.trim_ascii_start().strip_prefix(b"<") {
        let opens = |tag: &str| {
            markup.split_at_checked(tag.len()).is_some_and(|(name, rest)| {
                name.eq_ignore_ascii_case(tag.as_bytes()) && matches!(rest, [b' ' | b'>', ..])
            })
        };
        if TAGS.split(',').any(opens) {
            return "text/html; charset=utf-8";
        }
        if markup.starts_with(b"?xml") {
            return "text/xml; charset=utf-8";
        }
    }
    let is_binary = |byte: &u8| matches!(byte, 0..=8 | 0x0B | 0x0E..=0x1A | 0x1C..=0x1F);
    match SIGNATURES.iter().find(|(magic, _)| start.starts_with(magic)) {
        Some((_, name)) => name,
        None if start.iter().any(is_binary) => "application/octet-stream",
        None => "text/plain; charset=utf-8",
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn markup_signatures_text_and_binary_are_told_apart() {
        for (body, name) in [
            (&b"\n <p>x"[..], "text/html; charset=utf-8"),
            (b"<pre>x", "text/plain; charset=utf-8"),
            (b"<?xml ", "text/xml; charset=utf-8"),
            (b"{\"a\":\"\xc3\xa9\"}\r\n", "text/plain; charset=utf-8"),
            (b"%PDF-1.7\0", "application/pdf"),
            (b"a\0", "application/octet-stream"),
        ] {
            assert_eq!(super::content_type(body), name);
        }
    }
}
