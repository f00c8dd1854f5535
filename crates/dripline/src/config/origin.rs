//! Where in which file each key was written.

use std::{collections::HashMap, fmt, path::Path, sync::Arc};

use serde::{
    Deserialize, Deserializer,
    de::{MapAccess, SeqAccess, Visitor},
};
use serde_json::{Map, Value};
use serde_saphyr::Spanned;

use crate::Error;

/// The file and line of a key. An error about the key has it as its [`detail`](Error::detail).
///
/// ```no_run
/// if let Err(error) = dripline::Config::loader().file("store.yaml").load() {
///     match error.detail::<dripline::Origin>() {
///         Some(origin) => eprintln!("{origin}: {error}"),
///         None => eprintln!("{error}"),
///     }
/// }
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Origin {
    file: Arc<str>,
    line: u64,
}

/// Such as `store.yaml, line 7`.
impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, line {}", self.file, self.line)
    }
}

impl std::error::Error for Origin {}

/// The origins of a value and of what it holds. A list's items go by their indexes.
#[derive(Clone, Debug, Default)]
pub(super) struct Origins {
    pub(super) own: Option<Origin>,
    pub(super) children: HashMap<String, Origins>,
}

impl Origins {
    /// Finds the keys of a YAML or JSON file. If it cannot, errors go without their lines.
    pub(super) fn of_file(path: &Path) -> Self {
        let read = mesh_core::text::read(path).and_then(|content| super::tree::yaml(&content));
        let mut origins = read.unwrap_or_else(|_| Self::default()).at_line(1);
        origins.name_file(&path.display().to_string().into());
        origins
    }

    /// Merges the origins `over` in the same way as [`merge`](super::tree::merge) merges their
    /// `values`.
    pub(super) fn merge(&mut self, mut over: Self, values: &Map<String, Value>) {
        self.own = over.own.take().or(self.own.take());
        for (key, value) in values {
            let origins = over.children.remove(key).unwrap_or_default();
            match (self.children.get_mut(key), value) {
                (Some(base), Value::Object(values)) => base.merge(origins, values),
                (Some(_), Value::Null) => {}
                _ => drop(self.children.insert(key.clone(), origins)),
            }
        }
    }

    /// Adds this value's origin to `error`, unless it already has that of a nested value.
    pub(super) fn locate(origins: Option<&Self>, error: Error) -> Error {
        match origins.and_then(|origins| origins.own.clone()) {
            Some(origin) if error.detail::<Origin>().is_none() => error.with_detail(origin),
            _ => error,
        }
    }

    fn at_line(self, line: u64) -> Self {
        Self { own: Some(Origin { file: "".into(), line }), ..self }
    }

    fn name_file(&mut self, file: &Arc<str>) {
        self.own.iter_mut().for_each(|origin| origin.file = file.clone());
        self.children.values_mut().for_each(|child| child.name_file(file));
    }
}

impl<'de> Deserialize<'de> for Origins {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self::default())
    }
}

macro_rules! scalars {
    ($($method:ident($($type:ty)?))*) => {$(
        fn $method<E>(self, $(_: $type)?) -> Result<Self, E> {
            Ok(self)
        }
    )*};
}

impl<'de> Visitor<'de> for Origins {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any value")
    }

    scalars! {
        visit_unit() visit_none() visit_bool(bool) visit_i64(i64) visit_u64(u64) visit_f64(f64)
        visit_str(&str)
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<Self, A::Error> {
        while let Some(item) = items.next_element::<Spanned<Self>>()? {
            let index = self.children.len().to_string();
            self.children.insert(index, item.value.at_line(item.referenced.line()));
        }
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut pairs: A) -> Result<Self, A::Error> {
        while let Some((key, value)) = pairs.next_entry::<Spanned<String>, Self>()? {
            self.children.insert(key.value, value.at_line(key.defined.line()));
        }
        Ok(self)
    }
}
