//! Which user and password a configuration means.

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
};

use mesh_core::{Secret, text};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::tree::{self, Env, Section};
use crate::{Error, Result, loose};

/// The groups of logins, each with the name that it has in older auth files.
const OLD_GROUP_NAMES: [(&str, &str); 2] = [("dripline", "amqp"), ("postgres", "postgresql")];

/// The content of the `auth_file`.
pub(super) struct AuthFile {
    path: PathBuf,
    groups: Map<String, Value>,
}

impl AuthFile {
    /// Reads the file that `top` names. If it is `optional`, its absence is only logged.
    pub(super) fn read(top: Section, env: Env, optional: bool) -> Result<Option<Self>> {
        let read = top.get("auth_file", |path| {
            let path = loose::string(path)?;
            let path = match (path.strip_prefix("~/"), env("HOME")) {
                (Some(within), Some(home)) => Path::new(&home).join(within),
                _ => path.into(),
            };
            if optional && !path.exists() {
                let path = path.display();
                tracing::warn!("auth_file: {path} is not there; it is needed to start");
                return Ok(None);
            }
            Ok(Some(Self { groups: auth_groups(&path)?, path }))
        });
        read.map(Option::flatten)
    }

    /// The broker's address, which version 4 keeps beside its login, as settings of the mesh.
    pub(super) fn mesh_settings(&self) -> Map<String, Value> {
        let group = self.groups.get("amqp").filter(|_| !self.groups.contains_key("dripline"));
        let setting = |key: &str| Some((key.replace('-', "_"), group?.get(key)?.clone()));
        ["broker", "broker-port"].into_iter().filter_map(setting).collect()
    }

    fn value(&self, group: &str, key: &str) -> Result<Option<String>> {
        let old_name = OLD_GROUP_NAMES.iter().find(|(name, _)| *name == group).map(|names| names.1);
        let name = old_name.filter(|_| !self.groups.contains_key(group)).unwrap_or(group);
        let Some(login) = Section::new(&self.groups).get(name, Section::of)? else {
            // Only a missing login for the broker is sure to be a mistake in the file.
            let lacking = Error::invalid("it has no group \"dripline\" or \"amqp\"");
            return if group == "dripline" { Err(lacking) } else { Ok(None) };
        };
        let value = login.get(key, loose::string)?;
        if value.is_none() {
            tracing::warn!("{}: the group {name:?} has no {key}", self.path.display());
        }
        Ok(value)
    }
}

/// The user and password of `group`, each if any source gives it.
pub(super) fn find(
    group: &str,
    top: Section,
    auth_file: Option<&AuthFile>,
    env: Env,
) -> Result<[Option<Secret>; 2]> {
    let specification = top.section("auth_groups")?.section(group)?;
    let find = |key, suffix: &str| {
        let sources = specification.section(key)?;
        if let Some(value) = sources.get("value", quoted).map_err(|e| e.context(key))? {
            return Ok(Some(value));
        }
        if let Some(path) = sources.get("file", loose::string)? {
            return only_line(path.as_ref()).map(Some);
        }
        let variable = format!("{}_{suffix}", group.to_uppercase());
        if let Some(value) = env(&sources.or("env", loose::string, variable)?) {
            return Ok(Some(value));
        }
        if let Some(file) = auth_file
            && let Some(value) =
                file.value(group, key).map_err(|e| e.context(file.path.display()))?
        {
            return Ok(Some(value));
        }
        sources.get("default", quoted).map_err(|e| e.context(key))
    };
    let found: [Result<_>; 2] = [find("username", "USER"), find("password", "PASSWORD")];
    let [user, password] = found.map(|found| found.map(|text| text.map(Secret::from)));
    Ok([user?, password?])
}

/// The groups of an auth file, with the logins as they were typed: to YAML, `0123` is a number.
fn auth_groups(path: &Path) -> Result<Map<String, Value>> {
    type Group = Option<HashMap<String, Option<String>>>;

    #[derive(Deserialize)]
    struct AsTyped {
        dripline: Group,
        amqp: Group,
        postgres: Group,
        postgresql: Group,
    }

    let read = tree::read_map(path, None);
    // This error could quote a password.
    let Ok(AsTyped { dripline, amqp, postgres, postgresql }) = tree::read(path, None) else {
        return read;
    };
    // A password such as a very long number can be read only as it was typed.
    let mut groups = read.unwrap_or_default();
    let names = OLD_GROUP_NAMES.into_iter().flat_map(<[_; 2]>::from);
    for (name, group) in names.zip([dripline, amqp, postgres, postgresql]) {
        groups.extend(group.map(|group| (name.into(), Value::from_iter(group))));
    }
    Ok(groups)
}

/// Reads a login that must be text. A number would have lost its spelling by now.
fn quoted(value: &Value) -> Result<String> {
    let text = value.as_str().map(Into::into);
    text.ok_or_else(|| Error::invalid("it must be a string; put it in quotes"))
}

/// The content of a password file, without the blank lines that editors and `echo` add.
fn only_line(path: &Path) -> Result<String> {
    let (content, path) = (text::read(path)?, path.display());
    let mut lines = content.split(['\r', '\n']).filter(|line| !line.trim().is_empty());
    let (Some(line), None) = (lines.next(), lines.next()) else {
        let message = format_args!("{path}: it must have exactly one line of text");
        return Err(Error::invalid(message));
    };
    if line != line.trim() {
        tracing::warn!("{path}: the spaces around its text count as part of it");
    }
    Ok(line.into())
}
