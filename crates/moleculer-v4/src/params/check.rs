//! Checking a value against a rule.
//!
//! As in JavaScript, objects and arrays are changed in place, while a converted scalar is returned
//! for its container to store. So a conversion of the params as a whole is checked but not kept.

use std::collections::HashSet;

use super::{
    failure::{At, Failure, Path},
    formats,
    rule::{ArrayRule, Bounds, Kind, NumberRule, ObjectRule, Rule, Unknown},
};
use crate::js::{self, Js, Object};

/// The most failures in one error. More would not fit a broker's usual limit on a packet.
const MAX_FAILURES: usize = 2_000;

#[derive(Default)]
pub(super) struct Checker {
    pub(super) failures: Vec<Failure>,
    /// Whether anything was converted, filled in or removed.
    pub(super) changed: bool,
}

impl Checker {
    pub(super) fn root(&mut self, rule: &Rule, params: &mut Js) {
        let at =
            At { rule, path: &Path::Root, label: rule.label.as_deref(), parent: &Js::Undefined };
        self.check(at, params);
    }

    pub(super) fn fail(&mut self, at: At<'_>, kind: &'static str, actual: &Js) {
        self.fail_expecting(at, kind, Js::Undefined, actual);
    }

    pub(super) fn fail_expecting(
        &mut self,
        at: At<'_>,
        kind: &'static str,
        expected: Js,
        actual: &Js,
    ) {
        if self.failures.len() < MAX_FAILURES {
            self.failures.push(Failure::new(at, kind, expected, actual.clone()));
        }
    }

    /// Checks a length or a count. `kinds` are the failures for too few, too many and not exact.
    pub(super) fn count(
        &mut self,
        at: At<'_>,
        bounds: Bounds,
        count: usize,
        kinds: [&'static str; 3],
    ) {
        self.within(at, bounds, count as f64, &count.into(), kinds);
    }

    fn within(
        &mut self,
        at: At<'_>,
        bounds: Bounds,
        number: f64,
        actual: &Js,
        kinds: [&'static str; 3],
    ) {
        let broken = [
            bounds.min.filter(|min| number < *min),
            bounds.max.filter(|max| number > *max),
            bounds.exact.filter(|exact| number != *exact),
        ];
        for (kind, bound) in kinds.into_iter().zip(broken) {
            if let Some(bound) = bound {
                self.fail_expecting(at, kind, Js::Number(bound), actual);
            }
        }
    }

    /// Checks a member or an element, and stores what replaces it.
    fn check_slot(&mut self, at: At<'_>, owner: At<'_>, slot: &mut Js) {
        if let Some(replacement) = self.check_present(at, owner, slot) {
            (*slot, self.changed) = (replacement, true);
        }
    }

    /// Checks a value that may be missing, and returns what replaces it. A missing one is reported
    /// under the path and label of `owner`.
    fn check_present(&mut self, at: At<'_>, owner: At<'_>, slot: &mut Js) -> Option<Js> {
        match slot {
            Js::Undefined if at.rule.allows_undefined => None,
            Js::Null if at.rule.allows_null => None,
            Js::Undefined | Js::Null => at.rule.default.clone().or_else(|| {
                self.fail(At { rule: at.rule, ..owner }, "required", slot);
                None
            }),
            _ => self.check(at, slot),
        }
    }

    /// Checks a value that is neither null nor undefined, and returns what replaces it.
    fn check(&mut self, at: At<'_>, value: &mut Js) -> Option<Js> {
        match &at.rule.kind {
            Kind::Any => {}
            Kind::Array(rule) => return self.array(at, rule, value),
            Kind::Boolean { convert } => return self.boolean(at, *convert, value),
            Kind::Date { convert } => return self.date(at, *convert, value),
            Kind::Multi(rules) => return self.multi(at, rules, value),
            Kind::Number(rule) => return self.number(at, rule, value),
            Kind::Object(rule) => self.object(at, rule, value),
            Kind::Record { key, value: rule } => return self.record(at, key, rule, value),
            Kind::String(rule) => return rule.check(self, at, value),
            Kind::Tuple { refuses_empty, items } => {
                self.tuple(at, *refuses_empty, items.as_deref(), value);
            }
            Kind::Forbidden { remove: true } => return Some(Js::Undefined),
            Kind::Forbidden { remove: false } => self.fail(at, "forbidden", value),
            Kind::Enum(allowed) => {
                if !allowed.iter().any(|one| one.strictly_equals(value)) {
                    self.fail_expecting(
                        at,
                        "enumValue",
                        Js::String(js::join(allowed, ", ")),
                        value,
                    );
                }
            }
            Kind::EqualField { field, strict } => {
                // The value itself has been taken out of its parent.
                let is_own = matches!(at.path, Path::Property(_, name) | Path::Key(_, name) if name == field);
                if !is_own && !equals(value, at.parent.member(field), *strict) {
                    self.fail_expecting(at, "equalField", field.as_str().into(), value);
                }
            }
            Kind::EqualValue { value: expected, strict } => {
                if !equals(value, expected, *strict) {
                    self.fail_expecting(at, "equalValue", expected.clone(), value);
                }
            }
            Kind::Currency(pattern) => {
                if !value.as_str().is_some_and(|text| pattern.matches(text)) {
                    self.fail(at, "currency", value);
                }
            }
            Kind::Email { .. } | Kind::Luhn | Kind::Mac | Kind::Url { .. } | Kind::Uuid { .. } => {
                match value.as_str() {
                    Some(text) => return self.format(at, text, value),
                    None => self.fail(at, "string", value),
                }
            }
        }
        None
    }

    /// The rules for strings of one format.
    fn format(&mut self, at: At<'_>, text: &str, value: &Js) -> Option<Js> {
        match at.rule.kind {
            Kind::Email { allows_empty: true, .. } | Kind::Url { allows_empty: true }
                if text.is_empty() => {}
            Kind::Email { .. } if text.is_empty() => self.fail(at, "emailEmpty", value),
            Kind::Url { .. } if text.is_empty() => self.fail(at, "urlEmpty", value),
            Kind::Email { normalize, precise, length, .. } => {
                let normal = normalize.then(|| text.trim_matches(js::is_space).to_lowercase());
                let text = normal.as_deref().unwrap_or(text);
                self.count(at, length, js::length(text), ["emailMin", "emailMax", ""]);
                let fits = if precise { formats::is_precise_email } else { formats::is_email };
                if !fits(text) {
                    self.fail(at, "email", &text.into());
                }
                return normal.map(Js::String);
            }
            Kind::Url { .. } if !formats::is_url(text) => self.fail(at, "url", value),
            Kind::Luhn if !formats::is_luhn(text) => self.fail(at, "luhn", value),
            Kind::Mac if !formats::is_mac(text) => self.fail(at, "mac", value),
            Kind::Uuid { version: wanted } => match (formats::uuid_version(text), wanted) {
                (Some((version, _)), Some(wanted)) if f64::from(version) != wanted => {
                    let version = Js::Number(version.into());
                    self.fail_expecting(at, "uuidVersion", Js::Number(wanted), &version);
                }
                (Some((_, true)), _) => {}
                _ => self.fail(at, "uuid", value),
            },
            _ => {}
        }
        None
    }

    fn boolean(&mut self, at: At<'_>, convert: bool, value: &Js) -> Option<Js> {
        let converted = match value {
            Js::Bool(_) => return None,
            Js::Number(number @ (0.0 | 1.0)) if convert => Some(*number == 1.0),
            Js::String(text) if convert => js::parse_flag(text),
            _ => None,
        };
        if converted.is_none() {
            self.fail(at, "boolean", value);
        }
        converted.map(Js::Bool)
    }

    fn date(&mut self, at: At<'_>, convert: bool, value: &Js) -> Option<Js> {
        let has_length = match value {
            Js::Date(_) => return None,
            Js::String(text) => !text.is_empty(),
            Js::Array(items) => !items.is_empty(),
            _ => false,
        };
        let millis = has_length.then(|| value.to_number()).filter(|millis| !millis.is_nan());
        let date =
            convert.then(|| millis.map(Js::Number).as_ref().unwrap_or(value).to_date()).flatten();
        if date.is_none() {
            self.fail(at, "date", value);
        }
        convert.then(|| date.map_or(Js::InvalidDate, Js::Date))
    }

    fn number(&mut self, at: At<'_>, rule: &NumberRule, value: &Js) -> Option<Js> {
        let converted = (rule.convert && value.as_number().is_none()).then(|| value.to_number());
        let Some(number) = value.as_number().or(converted).filter(|number| number.is_finite())
        else {
            self.fail(at, "number", value);
            return converted.map(Js::Number);
        };
        self.within(at, rule.bounds, number, value, ["numberMin", "numberMax", "numberEqual"]);
        if rule.not_equal == Some(number) {
            self.fail_expecting(at, "numberNotEqual", Js::Number(number), value);
        }
        for (broken, kind) in [
            (rule.integer && number.fract() != 0.0, "numberInteger"),
            (rule.positive && number <= 0.0, "numberPositive"),
            (rule.negative && number >= 0.0, "numberNegative"),
        ] {
            if broken {
                self.fail(at, kind, value);
            }
        }
        converted.map(Js::Number)
    }

    fn array(&mut self, at: At<'_>, rule: &ArrayRule, value: &mut Js) -> Option<Js> {
        let Js::Array(items) = value else {
            if !rule.convert {
                self.fail(at, "array", value);
                return None;
            }
            let mut wrapped = Js::Array(vec![value.clone()]);
            self.array(at, rule, &mut wrapped);
            // An object is the same one inside the new array, so it shares that one's changes.
            if let (Js::Object(_), item @ Js::Object(_)) = (&*value, wrapped.member("0")) {
                *value = item.clone();
            }
            return Some(wrapped);
        };
        // These failures show the array as it is once its items are converted.
        let (first, later) = (self.failures.len(), Js::Undefined);
        if rule.refuses_empty && items.is_empty() {
            self.fail(at, "arrayEmpty", &later);
        }
        self.count(at, rule.length, items.len(), ["arrayMin", "arrayMax", "arrayLength"]);
        if let Some(wanted) = &rule.contains
            && !items.iter().any(|item| item.strictly_equals(wanted))
        {
            self.fail_expecting(at, "arrayContains", wanted.clone(), &later);
        }
        if let Some(repeated) = rule.unique.then(|| repeated(items)).filter(|all| !all.is_empty()) {
            self.fail_expecting(at, "arrayUnique", Js::Array(repeated), &later);
        }
        let own = first..self.failures.len();
        let is_refused = |item: &Js| {
            rule.allowed
                .as_ref()
                .is_some_and(|all| !all.iter().any(|one| one.strictly_equals(item)))
        };
        let refused: Vec<_> = (0..items.len()).filter(|index| is_refused(&items[*index])).collect();
        for index in &refused {
            let allowed = js::join(rule.allowed.as_deref().unwrap_or_default(), ", ");
            self.fail_expecting(at, "arrayEnum", Js::String(allowed), &items[*index]);
        }
        if let Some(rule) = &rule.items {
            self.elements(at, std::iter::repeat(rule), items);
        }
        for (failure, index) in self.failures[own.end..].iter_mut().zip(refused) {
            failure.refresh(&items[index]);
        }
        for failure in self.failures[own].iter_mut().filter(|failure| failure.actual == later) {
            failure.actual = value.clone();
        }
        None
    }

    fn tuple(&mut self, at: At<'_>, refuses_empty: bool, rules: Option<&[Rule]>, value: &mut Js) {
        match (&mut *value, rules) {
            (Js::Array(items), _) if items.is_empty() && refuses_empty => {
                self.fail(at, "tupleEmpty", value);
            }
            (Js::Array(items), Some(rules)) if !items.is_empty() && items.len() != rules.len() => {
                self.fail_expecting(at, "tupleLength", rules.len().into(), &items.len().into());
            }
            (Js::Array(items), rules) => self.elements(at, rules.into_iter().flatten(), items),
            _ => self.fail(at, "tuple", value),
        }
    }

    fn elements<'a>(
        &mut self,
        at: At<'_>,
        rules: impl Iterator<Item = &'a Rule>,
        items: &mut [Js],
    ) {
        for (index, (item, rule)) in items.iter_mut().zip(rules).enumerate() {
            let path = &Path::Element(at.path, index);
            self.check_slot(At { rule, path, label: None, ..at }, at, item);
        }
    }

    fn object(&mut self, at: At<'_>, rule: &ObjectRule, value: &mut Js) {
        if matches!(value, Js::Array(_)) || !value.is_reference() {
            return self.fail(at, "object", value);
        }
        for (name, rule) in &rule.properties {
            // The member is taken out, so that its rule can look at the rest of the object.
            let slot = members(value).and_then(|members| members.get_mut(name));
            let mut member = slot.map(std::mem::take).unwrap_or_default();
            let (path, label) = (&Path::Property(at.path, name), rule.label.as_deref());
            let inner = At { rule, path, label, parent: value };
            self.check_slot(inner, inner, &mut member);
            match members(value) {
                Some(members) if members.contains_key(name) => members[name] = member,
                Some(members) if member != Js::Undefined => {
                    drop(members.insert(name.clone(), member))
                }
                _ => {}
            }
        }
        let Some(members) = members(value) else { return };
        // fastest-validator reports the object's own failures under its last property's label.
        let label = rule.properties.last().map_or(at.label, |(_, last)| last.label.as_deref());
        let at = At { label, ..at };
        let is_unknown = |name: &String| !rule.known.contains(name);
        if rule.unknown != Unknown::Keep && members.keys().any(is_unknown) {
            if rule.unknown == Unknown::Refuse {
                let names: Vec<_> =
                    members.keys().filter(|name| is_unknown(name)).cloned().collect();
                let [known, names] = [&rule.known, &names].map(|all| Js::String(all.join(", ")));
                self.fail_expecting(at, "objectStrict", known, &names);
            } else if self.failures.is_empty() {
                members.retain(|name, _| !is_unknown(name));
                self.changed = true;
            }
        }
        self.count(at, rule.count, members.len(), ["objectMinProps", "objectMaxProps", ""]);
    }

    fn record(&mut self, at: At<'_>, keys: &Rule, values: &Rule, value: &mut Js) -> Option<Js> {
        let Some(count) = members(value).map(|members| members.len()) else {
            self.fail(at, "record", value);
            return None;
        };
        let mut result = Object::with_capacity(count);
        for index in 0..count {
            let (name, slot) = members(value)?.get_index_mut(index)?;
            let (name, mut member) = (name.clone(), std::mem::take(slot));
            let inner =
                At { rule: keys, path: &Path::Key(at.path, &name), label: None, parent: value };
            let key = self.check(inner, &mut name.as_str().into());
            let replacement = self.check_present(At { rule: values, ..inner }, at, &mut member);
            let checked = replacement.unwrap_or_else(|| member.clone());
            members(value)?[index] = member;
            result.insert(key.map_or(name, |key| key.to_text().into_owned()), checked);
        }
        Some(Js::object(result))
    }

    /// The first alternative that fits decides. If none does, the failures of all are reported.
    fn multi(&mut self, at: At<'_>, rules: &[Rule], value: &mut Js) -> Option<Js> {
        let mut failures = Vec::new();
        for rule in rules {
            let mut alternative = Self::default();
            let replacement = alternative.check(At { rule, label: None, ..at }, value);
            self.changed |= alternative.changed;
            if alternative.failures.is_empty() {
                return replacement;
            }
            failures.append(&mut alternative.failures);
        }
        // An object that a failure shows may have been converted by a later alternative.
        let field = at.path.field();
        for failure in failures.iter_mut().filter(|failure| failure.field == field) {
            if failure.kind != "arrayEnum" {
                failure.refresh(value);
            }
        }
        failures.truncate(MAX_FAILURES - self.failures.len());
        self.failures.append(&mut failures);
        None
    }
}

fn members(value: &mut Js) -> Option<&mut Object> {
    match value {
        Js::Object(members) => Some(members),
        _ => None,
    }
}

fn equals(a: &Js, b: &Js, strict: bool) -> bool {
    if strict { a.strictly_equals(b) } else { a.loosely_equals(b) }
}

/// Each scalar that `items` has more than once, in the order of their first repetitions.
fn repeated(items: &[Js]) -> Vec<Js> {
    let (mut seen, mut reported) = (HashSet::new(), HashSet::new());
    let scalars = items.iter().filter(|item| !item.is_reference());
    let is_first_repetition = |item: &&Js| {
        let key = || (std::mem::discriminant(*item), item.to_text().into_owned());
        !seen.insert(key()) && reported.insert(key())
    };
    scalars.filter(is_first_repetition).cloned().collect()
}
