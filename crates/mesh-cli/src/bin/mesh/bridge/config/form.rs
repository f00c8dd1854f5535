//! The file as it is written, with the place of each value.

use serde::Deserialize;
use toml::Spanned;

pub(super) type Text = Spanned<String>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct FileForm {
    #[serde(default)]
    pub(super) route: Vec<Spanned<RouteForm>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct RouteForm {
    pub(super) serve: Option<ServeForm>,
    pub(super) call: Option<CallForm>,
    pub(super) listen: Option<ListenForm>,
    pub(super) emit: Option<EmitForm>,
    pub(super) timeout: Option<Spanned<toml::Value>>,
    pub(super) concurrency: Option<std::num::NonZeroU16>,
    pub(super) queue_bytes: Option<Spanned<std::num::NonZeroUsize>>,
    #[serde(default)]
    pub(super) headers: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct ServeForm {
    pub(super) url: Text,
    pub(super) target: Text,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct CallForm {
    pub(super) url: Text,
    pub(super) target: Text,
    pub(super) method: Option<Text>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct ListenForm {
    pub(super) url: Text,
    pub(super) event: Text,
    pub(super) group: Option<Text>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct EmitForm {
    pub(super) url: Text,
    pub(super) event: Option<Text>,
    pub(super) prefix: Option<Text>,
    pub(super) broadcast: Option<Spanned<bool>>,
}
