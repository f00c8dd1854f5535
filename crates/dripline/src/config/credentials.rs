//! Which user and password a configuration means.

use std::{collections::HashMap, path::Path};

use mesh_core::{Secret, text};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::tree::{self, Env, Section};
use crate::{Error, Result, loose};

/// The user and password, each if any source gives it.
pub(super) fn find(top: Section, env: Env) -> Result<[Option<Secret>; 2]> {
    let auth_file = top.get("auth_file", |path| {
        let path = loose::string(path)?;
        Ok((auth_groups(path.as_ref())?, path))
    })?;
    let specification = top.section("auth_groups")?.section("dripline")?;
    let find = |key, variable: &str| {
        let sources = specification.section(key)?;
        if let Some(value) = sources.get("value", quoted).map_err(|e| e.context(key))? {
            return Ok(Some(value));
        }
        if let Some(path) = sources.get("file", loose::string)? {
            return only_line(path.as_ref()).map(Some);
        }
        if let Some(value) = env(&sources.or("env", loose::string, variable.into())?) {
            return Ok(Some(value));
        }
        if let Some((groups, path)) = &auth_file {
            match filed(groups, key).map_err(|error| error.context(path))? {
                Some(value) => return Ok(Some(value)),
                None => tracing::warn!("{path}: the group \"dripline\" has no {key}"),
            }
        }
        sources.get("default", quoted).map_err(|e| e.context(key))
    };
    let found: [Result<_>; 2] =
        [find("username", "DRIPLINE_USER"), find("password", "DRIPLINE_PASSWORD")];
    let [user, password] = found.map(|found| found.map(|text| text.map(Secret::from)));
    Ok([user?, password?])
}

/// The groups of an auth file, with our own as it was typed: to YAML, `0123` is the number 123.
fn auth_groups(path: &Path) -> Result<Map<String, Value>> {
    #[derive(Deserialize)]
    struct AsTyped {
        dripline: HashMap<String, Option<String>>,
    }

    match tree::read(path, None) {
        Ok(AsTyped { dripline }) => {
            Ok(Map::from_iter([("dripline".into(), Value::from_iter(dripline))]))
        }
        // That error could quote the password.
        Err(_) => tree::read_map(path, None),
    }
}

fn filed(groups: &Map<String, Value>, key: &str) -> Result<Option<String>> {
    let group = Section(Some(groups)).get("dripline", Section::of)?;
    let lacking = || Error::invalid("it has no group \"dripline\"");
    group.ok_or_else(lacking)?.get(key, loose::string)
}

/// A number has lost its spelling by now.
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
