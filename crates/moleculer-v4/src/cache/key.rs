//! The key under which a call's result is cached, as Moleculer 0.14 and 0.15 write it.

use std::borrow::Cow;

use base64::{Engine, engine::general_purpose::STANDARD};
use sha2::{Digest, Sha256};

use crate::{
    js::{self, Js},
    wire::Version,
};

/// The length of a SHA-256 hash in base64.
const HASH_LENGTH: usize = 44;

/// What a key is made from.
#[derive(Default)]
pub(super) struct Call {
    pub(super) params: Js,
    pub(super) meta: Js,
    pub(super) headers: Js,
}

#[derive(Clone, Copy)]
pub(super) struct KeyFormat {
    pub(super) version: Version,
    pub(super) max_params_length: Option<usize>,
}

impl KeyFormat {
    /// The key from the values at `paths`, or else from all params.
    pub(super) fn key(self, action: &str, paths: Option<&[String]>, call: &Call) -> String {
        let text = match paths {
            None => self.text(&call.params),
            Some([]) => return action.to_owned(),
            Some(paths) => {
                Vec::from_iter(paths.iter().map(|path| self.part(&self.find(path, call)))).join("|")
            }
        };
        format!("{action}:{}", self.shorten(text))
    }

    fn find<'a>(self, path: &str, call: &'a Call) -> Cow<'a, Js> {
        match path.split_at_checked(1) {
            Some(("#", path)) => call.meta.at_path(path),
            Some(("@", path)) if self.version != Version::V4 => call.headers.at_path(path),
            _ => call.params.at_path(path),
        }
    }

    fn part(self, value: &Js) -> String {
        match value {
            Js::Undefined => "undefined".into(),
            value if value.is_reference() => self.shorten(self.text(value)),
            value => self.text(value),
        }
    }

    fn text(self, value: &Js) -> String {
        let join = |parts: &mut dyn Iterator<Item = String>| Vec::from_iter(parts).join("|");
        match value {
            Js::Array(items) => {
                format!("[{}]", join(&mut items.iter().map(|item| self.text(item))))
            }
            Js::Object(members) => join(
                &mut members.iter().map(|(name, value)| format!("{name}|{}", self.text(value))),
            ),
            Js::Buffer(bytes) => {
                join(&mut bytes.iter().enumerate().map(|(index, byte)| format!("{index}|{byte}")))
            }
            Js::Date(millis) => millis.to_string(),
            Js::Undefined if self.version == Version::V4 => "null".into(),
            Js::String(text) if self.version != Version::V4 => format!("\"{text}\""),
            scalar => scalar.to_text().into_owned(),
        }
    }

    fn shorten(self, text: String) -> String {
        let exceeded = |limit: &usize| (HASH_LENGTH..js::length(&text)).contains(limit);
        let Some(limit) = self.max_params_length.filter(exceeded) else { return text };
        let start: Vec<_> = text.encode_utf16().take(limit - HASH_LENGTH).collect();
        String::from_utf16_lossy(&start) + &STANDARD.encode(Sha256::digest(&text))
    }
}
