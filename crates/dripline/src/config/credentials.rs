//! Which user and password a configuration means.

use std::path::Path;

use mesh_core::{Secret, text};

use super::tree::{self, Env, Section};
use crate::{Error, Result, loose};

/// The user and password, each if any source gives it.
pub(super) fn find(top: Section, env: Env) -> Result<[Option<Secret>; 2]> {
    let auth_file = top.get("auth_file", |path| {
        let path = loose::string(path)?;
        Ok((tree::read_map(path.as_ref(), None)?, path))
    })?;
    let specification = top.section("auth_groups")?.section("dripline")?;
    let find = |key, variable: &str| {
        let sources = specification.section(key)?;
        if let Some(value) = sources.get("value", loose::string)? {
            return Ok(Some(value));
        }
        if let Some(path) = sources.get("file", loose::string)? {
            return first_line(path.as_ref()).map(Some);
        }
        if let Some(value) = env(&sources.or("env", loose::string, variable.into())?) {
            return Ok(Some(value));
        }
        let filed = auth_file.as_ref().map(|(groups, path)| {
            let group = Section(Some(groups)).get("dripline", Section::of);
            let lacking = || Error::invalid("it has no group \"dripline\"");
            let value = group.and_then(|g| g.ok_or_else(lacking)?.get(key, loose::string));
            value.map_err(|error| error.context(path))
        });
        let default = sources.get("default", loose::string)?;
        Ok(filed.transpose()?.flatten().or(default))
    };
    let found: [Result<_>; 2] = [
        find("username", "DRIPLINE_USER"),
        find("password", "DRIPLINE_PASSWORD"),
    ];
    let [user, password] = found.map(|found| found.map(|text| text.map(Secret::from)));
    Ok([user?, password?])
}

/// The content of a password file, without the line ends that editors and `echo` add.
fn first_line(path: &Path) -> Result<String> {
    let content = text::read(path)?;
    let line = content.trim_matches(['\r', '\n']);
    if line.contains(['\r', '\n']) {
        let message = format_args!("{}: it must have only one line", path.display());
        return Err(Error::invalid(message));
    }
    Ok(line.into())
}
