//! Proptest strategies for the wire types.

use bytes::Bytes;
use mesh_core::fuzz;
use proptest::{collection::vec, prelude::*, sample::select};

use super::{Body, Encoding, REENCODE, Request, Response, bert::Term};

/// Any request that can be written, with or without a usable reply address.
pub fn request() -> impl Strategy<Value = Request> {
    let fields = (any::<([u8; 16], u8, u32)>(), bytes(255), bytes(255), bytes(64));
    fields.prop_map(|((id, encoding, port), host, topic, body)| Request {
        id,
        encoding,
        host,
        port,
        topic,
        body,
    })
}

/// Any response that can be written.
pub fn response() -> impl Strategy<Value = Response> {
    let ordinary = (any::<[u8; 16]>(), 0..REENCODE, bytes(64));
    prop_oneof![
        1 => any::<[u8; 16]>().prop_map(Response::reencode),
        9 => ordinary.prop_map(|(id, encoding, body)| Response { id, encoding, body }),
    ]
}

/// A valid body in JSON, BERT or MessagePack.
pub fn body() -> impl Strategy<Value = Body> {
    let encoding = select(&Encoding::ASSIGNED[1..]);
    (encoding, fuzz::json())
        .prop_filter_map("it has a form", |(encoding, value)| Body::encode(encoding, &value).ok())
}

/// Any term that Erlang accepts, the long forms included.
pub fn term() -> impl Strategy<Value = Term> {
    leaf().prop_recursive(3, 24, 4, |inner| {
        let tail = leaf().prop_filter("no list", |tail| !matches!(tail, Term::List(_)));
        prop_oneof![
            vec(inner.clone(), 0..4).prop_map(Term::Tuple),
            vec(inner.clone(), 0..4).prop_map(Term::List),
            (vec(inner.clone(), 1..3), tail)
                .prop_map(|(items, t)| Term::ImproperList(items, t.into())),
            vec((leaf(), inner), 0..4).prop_map(map),
        ]
    })
}

fn leaf() -> impl Strategy<Value = Term> {
    let small = || any::<u8>().prop_map(|byte| Term::Integer(byte.into()));
    let atom = |characters: BoxedStrategy<char>, max| {
        vec(characters, 0..=max).prop_map(|name| Term::Atom(name.into_iter().collect()))
    };
    let big = (any::<bool>(), vec(any::<u8>(), 16..300), 1..=u8::MAX);
    prop_oneof![
        4 => small(),
        4 => (any::<i128>(), 0..128).prop_map(|(n, shift)| Term::Integer(n >> shift)),
        1 => big.prop_map(|(negative, mut digits, highest)| {
            digits.push(highest);
            Term::BigInteger { negative, digits }
        }),
        2 => any::<f64>().prop_filter("finite", |x| x.is_finite()).prop_map(Term::Float),
        3 => atom(any::<u8>().prop_map(char::from).boxed(), 8),
        1 => atom(proptest::char::range('\u{100}', '\u{d7ff}').boxed(), 255),
        3 => bytes(16).prop_map(Term::Binary),
        2 => vec(small(), 0..8).prop_map(Term::List),
        1 => vec(small(), 250..260).prop_map(Term::Tuple),
    ]
}

fn map(pairs: Vec<(Term, Term)>) -> Term {
    let mut distinct: Vec<(Term, Term)> = Vec::new();
    for pair in pairs {
        if distinct.iter().all(|(key, _)| *key != pair.0) {
            distinct.push(pair);
        }
    }
    Term::Map(distinct)
}

fn bytes(max: usize) -> impl Strategy<Value = Bytes> {
    vec(any::<u8>(), 0..=max).prop_map(Bytes::from)
}
