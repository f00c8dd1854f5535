//! Our BERT against Erlang's own `binary_to_term` and `term_to_binary`.

use std::{fmt::Write, process::Command};

use anyhow::{Context, Result, ensure};
use ensq_rpc::{Limits, Term, wire::strategies};
use proptest::{
    strategy::{Strategy, ValueTree},
    test_runner::TestRunner,
};
use tokio::sync::OnceCell;

use super::rules;
use crate::{
    lab::{self, Lab},
    report::Group,
};

const GENERATED: usize = 1000;

pub(super) async fn run(group: &Group, lab: &Lab) {
    let erlang = &Erlang { lab, verdicts: OnceCell::new() };
    rules! { group, WeCall, (erlang); "binary_to_term reads each of our terms as the same value" => they_read, }
    rules! { group, PeerCalls, (erlang);
        "we read each form that term_to_binary writes" => we_read,
        "we write the bytes that term_to_binary writes" => same_bytes,
    }
}

/// Runs the terms through Erlang once, for whichever cases run.
struct Erlang<'a> {
    lab: &'a Lab,
    verdicts: OnceCell<Vec<Verdict>>,
}

impl Erlang<'_> {
    async fn verdicts(&self) -> Result<Vec<Verdict>> {
        let verdicts = self.verdicts.get_or_try_init(|| verdicts(self.lab));
        verdicts.await.cloned()
    }
}

/// What Erlang made of one term, which it was given both as bytes and in its own notation.
#[derive(Clone)]
struct Verdict {
    term: Term,
    same: bool,
    forms: Vec<Vec<u8>>,
}

async fn they_read(erlang: &Erlang<'_>) -> Result<()> {
    for Verdict { term, same, .. } in erlang.verdicts().await? {
        ensure!(same, "Erlang reads something else for {term}");
    }
    Ok(())
}

async fn we_read(erlang: &Erlang<'_>) -> Result<()> {
    let mut first_tags = std::collections::BTreeSet::new();
    for Verdict { term, forms, .. } in erlang.verdicts().await? {
        for form in forms {
            first_tags.insert(form[1]);
            assert_eq!(
                sorted(Term::decode(&form.into(), &Limits::default())?),
                sorted(term.clone())
            );
        }
    }
    let all = [70, 80, 97, 98, 99, 100, 104, 105, 106, 107, 108, 109, 110, 111, 116, 118, 119];
    assert_eq!(Vec::from_iter(first_tags), all);
    Ok(())
}

/// Erlang chooses the order of a map's keys, so its own order is what is written back.
async fn same_bytes(erlang: &Erlang<'_>) -> Result<()> {
    for Verdict { term, mut forms, .. } in erlang.verdicts().await? {
        let theirs = forms.swap_remove(0).into();
        ensure!(Term::decode(&theirs, &Limits::default())?.encode()? == theirs, "{term}");
    }
    Ok(())
}

async fn verdicts(lab: &Lab) -> Result<Vec<Verdict>> {
    let terms = terms()?;
    let mut input = String::new();
    for term in &terms {
        writeln!(input, "{} {term}", hex::encode(term.encode()?))?;
    }
    let escript = lab::find("escript");
    let escript =
        escript.context("escript is missing; install it with: sudo apt-get install erlang-base")?;
    let mut command = Command::new(escript);
    command.arg(lab::root().join("tests/peers/ensq/terms.escript"));
    let output = lab.output(&mut command, input.as_bytes()).await?.expect(0)?.text();
    assert_eq!(output.lines().count(), terms.len());
    let verdict = |(term, line): (Term, &str)| {
        let mut words = line.split(' ');
        let same = words.next() == Some("true");
        let forms = words.map(hex::decode).collect::<Result<_, _>>()?;
        Ok(Verdict { term, same, forms })
    };
    terms.into_iter().zip(output.lines()).map(verdict).collect()
}

/// Each side of every boundary between two forms, and generated terms.
fn terms() -> Result<Vec<Term>> {
    let edges = [0, 1 << 8, 1 << 31, -(1 << 31), 1 << 64, i128::MIN + 1, i128::MAX];
    let mut terms: Vec<_> = edges.iter().flat_map(|n| [n - 1, *n]).map(Term::Integer).collect();
    let sevens = |count| vec![Term::Integer(7); count];
    terms.extend([0, 65_535, 65_536].map(|count| Term::List(sevens(count))));
    terms.extend([0, 255, 256].map(|count| Term::Tuple(sevens(count))));
    terms.extend([0, 85, 86, 255].map(|count| Term::atom("日".repeat(count))));
    terms.extend([0.0, f64::MAX, f64::MIN_POSITIVE, 5e-324, 0.1].map(Term::Float));
    terms.extend(
        [16, 255, 256]
            .map(|count| Term::BigInteger { negative: count == 255, digits: vec![0xFF; count] }),
    );
    terms.push(Term::Map((0..100).map(|n| (Term::Integer(n), Term::atom("x"))).collect()));
    let (mut runner, strategy) = (TestRunner::deterministic(), strategies::term());
    for _ in 0..GENERATED {
        let tree = strategy.new_tree(&mut runner);
        terms.push(tree.map_err(|why| anyhow::anyhow!("{why}"))?.current());
    }
    Ok(terms)
}

fn sorted(term: Term) -> Term {
    let all = |items: Vec<Term>| items.into_iter().map(sorted).collect();
    match term {
        Term::Tuple(items) => Term::Tuple(all(items)),
        Term::List(items) => Term::List(all(items)),
        Term::ImproperList(items, tail) => Term::ImproperList(all(items), tail),
        Term::Map(pairs) => {
            let mut pairs: Vec<_> = pairs.into_iter().map(|(k, v)| (k, sorted(v))).collect();
            pairs.sort_by_cached_key(|(key, _)| key.to_string());
            Term::Map(pairs)
        }
        leaf => leaf,
    }
}
