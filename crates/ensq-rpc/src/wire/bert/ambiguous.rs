//! Terms that stand for more than one serde value.
//!
//! `{say, X}` is a tuple or an enum's variant, and `97` a number or a `char`. A type normally asks
//! for the one that it wants. But for `#[serde(tag)]`, `flatten` and `untagged`, serde reads the whole
//! value before it looks at the type, so the decoder has to guess. When a guess proves wrong, this
//! module rewrites the terms that the error can be about, and decodes again.

use std::{
    collections::HashSet,
    hash::{DefaultHasher, Hash, Hasher},
};

use serde::de::Unexpected;

use super::{Failure, Term};

/// Retries of one body stop once about this many terms have been read in all.
const MAX_TERMS_READ: usize = 1 << 20;
const MIN_ATTEMPTS: usize = 16;
const MAX_ATTEMPTS: usize = 512;
/// A map with more pairs than this is taken for a collection, whose values all have one type.
const MAX_STRUCT_FIELDS: usize = 64;

/// The other meaning of a term.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Meaning {
    /// `{ok, X}` or `{error, X}` is a `Result`.
    Result,
    /// `{name, ...}` is a variant.
    Variant,
    /// A list of pairs is a list, and not a map.
    List,
    /// `true` or `nil` is the name of a variant or a field.
    Name,
    Char,
}

/// What a decoding error reveals about the wrong guess that caused it.
#[derive(Clone, Copy, Debug)]
pub(super) enum Hint {
    WantedVariant,
    WantedChar(u64),
    UnwantedMap,
    UnwantedAtom,
    /// An untagged enum does not tell why its variants failed.
    Untagged,
}

impl Hint {
    pub(super) fn of_invalid_type(found: Unexpected, wanted: &str) -> Option<Self> {
        match (found, wanted) {
            (Unexpected::Seq, "string or map") => Some(Self::WantedVariant),
            (Unexpected::Unsigned(n), "a character") => Some(Self::WantedChar(n)),
            (Unexpected::Map, _) => Some(Self::UnwantedMap),
            (Unexpected::Bool(_) | Unexpected::Unit, _) => Some(Self::UnwantedAtom),
            _ => None,
        }
    }

    pub(super) fn of_message(message: &str) -> Option<Self> {
        message.starts_with("data did not match any variant").then_some(Self::Untagged)
    }

    fn fits(self, meaning: Meaning, term: &Term) -> bool {
        match (self, meaning) {
            (Self::WantedChar(n), Meaning::Char) => *term == Term::Integer(n.into()),
            (Self::WantedVariant, Meaning::Result | Meaning::Variant)
            | (Self::UnwantedMap, Meaning::List)
            | (Self::UnwantedAtom, Meaning::Name)
            | (Self::Untagged, _) => true,
            _ => false,
        }
    }
}

/// A hash of the path from the top of a body to a term.
type PathHash = u64;
/// The places whose terms have another meaning than the usual one.
type Choices = Vec<(PathHash, Meaning)>;

/// Looks for the meanings under which `decode` succeeds, after it has failed with `hint` on `term`
/// as it is.
pub(super) fn resolve<T>(
    term: &Term,
    hint: Hint,
    decode: impl Fn(Term) -> Result<T, Failure>,
) -> Option<T> {
    // The items of a list mostly have one type, so they are first treated as one place.
    [true, false].into_iter().find_map(|merges_items| {
        let mut search = Search { term, decode: &decode, merges_items, attempts_left: 0 };
        let mut terms = 0;
        search.rewritten(&[], &mut |_, _| terms += 1);
        search.attempts_left = (MAX_TERMS_READ / terms).clamp(MIN_ATTEMPTS, MAX_ATTEMPTS);
        let mut choices = Vec::new();
        let value = search.extend(&mut choices, hint, &mut HashSet::new())?;
        Some(search.without_needless(choices).unwrap_or(value))
    })
}

struct Search<'a, T> {
    term: &'a Term,
    decode: &'a dyn Fn(Term) -> Result<T, Failure>,
    merges_items: bool,
    attempts_left: usize,
}

impl<T> Search<'_, T> {
    /// Adds to `choices` until the term decodes. A wrong choice gives an error that no further
    /// choice fixes.
    fn extend(&mut self, choices: &mut Choices, hint: Hint, tried: &mut HashSet<u64>) -> Option<T> {
        for choice in self.candidates(choices, hint) {
            choices.push(choice);
            let in_any_order = choices.iter().map(hash).fold(0, u64::wrapping_add);
            if tried.insert(in_any_order) {
                self.attempts_left = self.attempts_left.checked_sub(1)?;
                let found = match self.attempt(choices) {
                    Ok(value) => Some(value),
                    Err(failure) => failure.hint.and_then(|hint| self.extend(choices, hint, tried)),
                };
                if found.is_some() || self.attempts_left == 0 {
                    return found;
                }
            }
            choices.pop();
        }
        None
    }

    /// Undoes each choice in turn, since a field that takes any value, such as a `Term`, lets a
    /// wrong choice pass. Returns the value if any choice was needless.
    fn without_needless(&self, mut choices: Choices) -> Option<T> {
        let mut value = None;
        for at in (0..choices.len()).rev() {
            let choice = choices.remove(at);
            match self.attempt(&choices) {
                Ok(plainer) => value = Some(plainer),
                Err(_) => choices.insert(at, choice),
            }
        }
        value
    }

    fn attempt(&self, choices: &[(PathHash, Meaning)]) -> Result<T, Failure> {
        (self.decode)(self.rewritten(choices, &mut |_, _| {}))
    }

    /// The choices that could fix a failure, in the order of the body.
    fn candidates(&self, choices: &Choices, hint: Hint) -> Choices {
        let (mut candidates, mut seen) = (Vec::new(), HashSet::new());
        self.rewritten(choices, &mut |place, term| {
            for &meaning in meanings(term).iter().filter(|meaning| hint.fits(**meaning, term)) {
                let is_open = choices.iter().all(|(chosen, _)| *chosen != place);
                if is_open && candidates.len() < MAX_ATTEMPTS && seen.insert((place, meaning)) {
                    candidates.push((place, meaning));
                }
            }
        });
        // Any number could be a character, so those guesses are the worst.
        candidates.sort_by_key(|(_, meaning)| *meaning == Meaning::Char);
        candidates
    }

    /// The term with `choices` applied. `visit` sees each part of it as it was.
    fn rewritten(
        &self,
        choices: &[(PathHash, Meaning)],
        visit: &mut dyn FnMut(PathHash, &Term),
    ) -> Term {
        Rewriter { choices, visit, merges_items: self.merges_items }.term(self.term, 0)
    }
}

struct Rewriter<'a> {
    choices: &'a [(PathHash, Meaning)],
    visit: &'a mut dyn FnMut(PathHash, &Term),
    merges_items: bool,
}

impl Rewriter<'_> {
    fn term(&mut self, term: &Term, place: PathHash) -> Term {
        // Each kind of term, each variant and each atom is a place of its own.
        let name = if let Term::Atom(name) = term { Some(&**name) } else { variant_name(term) };
        let place = hash((place, std::mem::discriminant(term), name));
        (self.visit)(place, term);
        let copy = match term {
            Term::Tuple(items) => Term::Tuple(self.items(items, place, false)),
            Term::List(items) => Term::List(self.items(items, place, self.merges_items)),
            Term::Map(pairs) => Term::Map(self.pairs(pairs, place)),
            leaf => leaf.clone(),
        };
        match self.choices.iter().find(|(chosen, _)| *chosen == place) {
            Some((_, meaning)) if meanings(term).contains(meaning) => rewrite(copy, *meaning),
            _ => copy,
        }
    }

    fn items(&mut self, items: &[Term], place: PathHash, as_one: bool) -> Vec<Term> {
        let mut copies = Vec::with_capacity(items.len());
        for (index, item) in items.iter().enumerate() {
            copies.push(self.term(item, hash((place, if as_one { 0 } else { index }))));
        }
        copies
    }

    fn pairs(&mut self, pairs: &[(Term, Term)], place: PathHash) -> Vec<(Term, Term)> {
        let mut copies = Vec::with_capacity(pairs.len());
        for (index, (key, value)) in pairs.iter().enumerate() {
            let pair = if self.merges_items {
                hash((place, key.as_str().filter(|_| pairs.len() <= MAX_STRUCT_FIELDS)))
            } else {
                hash((place, index))
            };
            copies.push((self.term(key, hash((pair, 0))), self.term(value, hash((pair, 1)))));
        }
        copies
    }
}

fn variant_name(term: &Term) -> Option<&str> {
    match term {
        Term::Tuple(items) if let Some(Term::Atom(name)) = items.first() => Some(name),
        _ => None,
    }
}

fn meanings(term: &Term) -> &'static [Meaning] {
    match (term, variant_name(term)) {
        (_, Some("ok" | "error")) => &[Meaning::Result, Meaning::Variant],
        (_, Some(_)) => &[Meaning::Variant],
        (Term::Integer(0..=0x10_FFFF), _) => &[Meaning::Char],
        (Term::Atom(name), _) if term.is_nothing() || name == "true" || name == "false" => {
            &[Meaning::Name]
        }
        _ if term.is_property_list() => &[Meaning::List],
        _ => &[],
    }
}

/// Rewrites `term` so that it has only this meaning.
fn rewrite(term: Term, meaning: Meaning) -> Term {
    match (term, meaning) {
        (Term::Tuple(mut fields), _) => {
            let head = fields.remove(0);
            let name = match (head.as_str().unwrap_or_default(), meaning) {
                ("ok", Meaning::Result) => "Ok",
                ("error", Meaning::Result) => "Err",
                (name, _) => name,
            };
            let content = if fields.len() == 1 { fields.remove(0) } else { Term::Tuple(fields) };
            Term::Map(vec![(Term::Binary(name.to_owned().into()), content)])
        }
        (Term::List(items), _) => Term::Tuple(items),
        (Term::Atom(name), _) => Term::Binary(name.into()),
        // No body holds an improper list without items, so the decoder knows it for a character.
        (number, _) => Term::ImproperList(Vec::new(), number.into()),
    }
}

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}
