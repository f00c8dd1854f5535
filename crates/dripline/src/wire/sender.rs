//! The `sender_info` header.

use std::{env, fs};

use mesh_core::transport::amqp::{Field, Table, field};
use serde_json::{Map, Value};

use crate::{Error, Result};

const TEXTS: [&str; 4] = ["exe", "hostname", "service_name", "username"];

/// Who sent a message. Text that is not UTF-8 reads as empty.
///
/// ```
/// let sender = dripline::wire::SenderInfo::local("oven");
/// assert_eq!(sender.service_name(), "oven");
/// println!("{}@{} runs {}", sender.username(), sender.hostname(), sender.exe());
/// ```
// The checked table is kept as it came, since most messages never have it read.
#[derive(Clone, Debug)]
pub struct SenderInfo(Table);

/// One component of a sender's software.
///
/// ```
/// let sender = dripline::wire::SenderInfo::local("oven");
/// let protocol = sender.versions().find(|component| component.name == "dripline").unwrap();
/// assert_eq!(protocol.version, "3.0.0");
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Version<'a> {
    /// Its name, such as `dripline-cpp`. The one called `dripline` is the wire protocol.
    pub name: &'a str,
    /// Its version.
    pub version: &'a str,
    /// Where it comes from.
    pub package: Option<&'a str>,
    /// The commit that it was built from.
    pub commit: Option<&'a str>,
}

impl SenderInfo {
    /// This process, under the given service name. A plain client calls itself `unknown`.
    pub fn local(service_name: &str) -> Self {
        let exe = env::current_exe().unwrap_or_default();
        let user = ["USER", "LOGNAME", "USERNAME"]
            .into_iter()
            .find_map(|name| env::var(name).ok())
            .or_else(account_name);
        let host = gethostname::gethostname();
        let user = user.as_deref().unwrap_or("unknown");
        Self::new([&exe.to_string_lossy(), &host.to_string_lossy(), service_name, user])
    }

    /// The path of the program.
    pub fn exe(&self) -> &str {
        text(&self.0, "exe").unwrap_or_default()
    }

    /// The host that it runs on.
    pub fn hostname(&self) -> &str {
        text(&self.0, "hostname").unwrap_or_default()
    }

    /// The user that it runs as.
    pub fn username(&self) -> &str {
        text(&self.0, "username").unwrap_or_default()
    }

    /// The service's name, even if a child endpoint is replying.
    pub fn service_name(&self) -> &str {
        text(&self.0, "service_name").unwrap_or_default()
    }

    /// The components of its software.
    pub fn versions(&self) -> impl Iterator<Item = Version<'_>> {
        let components = field(&self.0, "versions").and_then(table).into_iter();
        components.flatten().filter_map(|(name, component)| {
            let component = table(component)?;
            Some(Version {
                name,
                version: text(component, "version").unwrap_or_default(),
                package: text(component, "package"),
                commit: text(component, "commit"),
            })
        })
    }

    /// The form in which `dl-agent` prints it and `is-locked` returns it.
    pub fn to_json(&self) -> Value {
        let versions = self.versions().map(|component| {
            let parts = [
                ("commit", component.commit),
                ("package", component.package),
                ("version", Some(component.version)),
            ];
            let given = parts.into_iter().filter_map(|(k, v)| Some((k, v?)));
            (component.name, Value::from_iter(given))
        });
        let texts = TEXTS.map(|name| (name.into(), text(&self.0, name).unwrap_or("").into()));
        let mut json = Map::from_iter(texts);
        json.insert("versions".into(), versions.collect());
        json.into()
    }

    /// `texts` are in the order of [`TEXTS`].
    pub(crate) fn new(texts: [&str; 4]) -> Self {
        let component = |name: &str, version: &'static str| {
            let version = ("version".to_owned(), Field::Text(version.into()));
            (name.to_owned(), Field::Table(vec![version]))
        };
        let versions = vec![
            component("dripline", "3.0.0"),
            component("dripline-rust", env!("CARGO_PKG_VERSION")),
        ];
        let texts = TEXTS.into_iter().zip(texts);
        let mut table: Table = texts.map(|(k, v)| (k.into(), Field::text(v))).collect();
        table.push(("versions".into(), Field::Table(versions)));
        Self(table)
    }

    /// Refuses what dripline-cpp refuses, so that a sender which works here works there.
    pub(super) fn decode(header: Option<Field>) -> Result<Self> {
        let Some(Field::Table(info)) = header else {
            return Err(Error::malformed("sender_info is absent or not a table"));
        };
        let lacks = |what: &str| Error::malformed(format_args!("sender_info lacks {what}"));
        let has_text = |table: &Table, name| matches!(field(table, name), Some(Field::Text(_)));
        if let Some(name) = TEXTS.into_iter().find(|name| !has_text(&info, name)) {
            return Err(lacks(name));
        }
        let versions = field(&info, "versions").and_then(table);
        let mut components = versions.ok_or_else(|| lacks("versions"))?.iter();
        if !components.all(|(_, c)| table(c).is_some_and(|c| has_text(c, "version"))) {
            return Err(lacks("the version of a component"));
        }
        Ok(Self(info))
    }

    pub(super) fn encode(self) -> Field {
        Field::Table(self.0)
    }

    /// Roughly the memory that it holds.
    pub(super) fn memory_size(&self) -> usize {
        table_size(&self.0)
    }
}

/// The order of a table's entries means nothing.
impl PartialEq for SenderInfo {
    fn eq(&self, other: &Self) -> bool {
        self.to_json() == other.to_json()
    }
}

/// Looks the user's name up by the process's user id. Containers set none of the usual variables,
/// and a lock should still show who holds it.
fn account_name() -> Option<String> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let ids = status.lines().find_map(|line| line.strip_prefix("Uid:"))?;
    let id = ids.split_whitespace().next()?;
    let accounts = fs::read_to_string("/etc/passwd").ok()?;
    let account = accounts.lines().find(|line| line.split(':').nth(2) == Some(id))?;
    account.split(':').next().map(Into::into)
}

fn text<'a>(table: &'a Table, name: &str) -> Option<&'a str> {
    field(table, name)?.as_str()
}

fn table(value: &Field) -> Option<&Table> {
    match value {
        Field::Table(table) => Some(table),
        _ => None,
    }
}

fn table_size(table: &Table) -> usize {
    let entry =
        |(name, value): &(String, Field)| size_of::<String>() + name.len() + memory_size(value);
    table.iter().map(entry).sum()
}

fn memory_size(value: &Field) -> usize {
    let beyond = match value {
        Field::Text(bytes) | Field::Bytes(bytes) => bytes.len(),
        Field::Array(values) => values.iter().map(memory_size).sum(),
        Field::Table(table) => table_size(table),
        _ => 0,
    };
    size_of::<Field>() + beyond
}
