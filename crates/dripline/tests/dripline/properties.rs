//! Properties of the codec and of reassembly.

use std::time::Instant;

use dripline::{
    Formula, Functions, Limits, LockoutKey, adapter,
    wire::{Assembler, Chunk, Message, strategies},
};
use mesh_core::{
    fuzz,
    transport::amqp::{self, Field},
};
use proptest::{collection::vec, prelude::*, sample::Index};

use crate::support::SECOND;

/// Cuts a message into at most `parts` chunks.
fn chunks(message: &Message, parts: usize) -> Vec<amqp::Message> {
    let size = message.payload.len().div_ceil(parts);
    message.clone().encode("requests", size).collect()
}

/// Does with each AMQP message all that a monitor would, and returns the whole ones.
fn receive(messages: impl IntoIterator<Item = amqp::Message>) -> Vec<Message> {
    let (mut assembler, now) = (Assembler::new(SECOND, &Limits::default()), Instant::now());
    let chunks = messages.into_iter().filter_map(|m| Chunk::decode(m).ok());
    let whole: Vec<_> = chunks.filter_map(|c| assembler.insert(c, now).ok()?).collect();
    for message in &whole {
        let _ = (message.to_json(), message.time());
    }
    while let Some(broken) = assembler.expire(now + SECOND) {
        assert!(broken.message.payload.len() <= 4096);
    }
    assert_eq!(assembler.held_bytes(), 0);
    whole
}

fn field() -> impl Strategy<Value = Field> {
    let leaf = prop_oneof![
        Just(Field::Void),
        any::<i32>().prop_map(Field::I32),
        (0..12u32).prop_map(Field::U32),
        vec(any::<u8>(), 0..40).prop_map(|bytes| Field::Text(bytes.into())),
    ];
    leaf.prop_recursive(3, 12, 5, |inner| {
        let name = "exe|hostname|username|service_name|versions|version";
        vec((name, inner), 0..6).prop_map(Field::Table)
    })
}

proptest! {
    #![proptest_config(fuzz::config())]

    #[test]
    fn chunks_in_any_order_and_number_give_the_message_once(
        message in strategies::message(),
        parts in 1..6usize,
        order in vec(any::<Index>(), 0..5),
    ) {
        let chunks = chunks(&message, parts);
        prop_assert!(chunks.iter().all(|chunk| !chunk.body.is_empty()));
        let some: Vec<_> = order.iter().map(|at| at.get(&chunks).clone()).collect();
        let all = some.iter().chain(chunks.iter().rev()).chain(&some).cloned();
        prop_assert_eq!(receive(all), [message]);
    }

    #[test]
    fn any_header_is_read_or_refused(
        message in strategies::message(),
        place in any::<Index>(),
        value in proptest::option::of(field()),
    ) {
        let mut chunks = chunks(&message, 2);
        let headers = &mut chunks[0].headers;
        let (name, _) = headers.remove(place.index(headers.len()));
        headers.extend(value.map(|value| (name, value)));
        prop_assert!(receive(chunks).iter().all(|whole| whole.payload == message.payload));
    }

    #[test]
    fn damaged_ids_and_timestamps_are_read_or_refused(
        mut message in strategies::message(),
        places in vec(fuzz::mutated(Just(b"/1/3".to_vec())), 1..4),
        timestamp in fuzz::mutated(Just(b"2026-12-21T09:53:03.182812Z".to_vec())),
    ) {
        message.timestamp = String::from_utf8_lossy(&timestamp).into();
        let mut chunks = chunks(&message, 3);
        for (chunk, place) in chunks.iter_mut().zip(places) {
            chunk.message_id = Some(format!("{}{}", message.id, String::from_utf8_lossy(&place)));
        }
        let _ = message.time();
        prop_assert!(receive(chunks).iter().all(|whole| whole.kind == message.kind));
    }

    #[test]
    fn a_body_decodes_exactly_if_it_is_json(
        body in prop_oneof![
            vec(any::<u8>(), 1..64),
            fuzz::json().prop_map(|json| json.to_string().into_bytes()),
            fuzz::mutated(fuzz::json().prop_map(|json| json.to_string().into_bytes())),
        ].prop_filter("an empty body is null", |body| !body.is_empty()),
    ) {
        let decoded = adapter::decode("key", None, &body).ok();
        let expected = serde_json::from_slice::<serde_json::Value>(&body).ok();
        prop_assert_eq!(decoded.map(|sighting| sighting.message["payload"].clone()), expected);
    }

    #[test]
    fn a_damaged_key_is_refused_or_has_32_digits(
        text in fuzz::mutated(strategies::lockout_key().prop_map(|k| k.to_string().into_bytes())),
    ) {
        let text = String::from_utf8_lossy(&text);
        if let Ok(key) = text.parse::<LockoutKey>() {
            let digits = text.chars().filter(char::is_ascii_hexdigit).count();
            prop_assert!(digits == 32 || text.is_empty());
            prop_assert_eq!(key.to_string().parse::<LockoutKey>().unwrap(), key);
        }
    }
}

/// Text made of a formula's tokens, so that much of it parses.
fn formula_text() -> impl Strategy<Value = String> {
    const TOKENS: &str = "{0} {0} {0:.2f} {0!r} 0 1 -1 2.5 1e308 0x 170141183460469231731687303715884105727 \
        'é' '{0}' \" \\ + - * / // % ** << >> & ~ < == in not and if else , : ( ) [ ] . \
        round( int( log( max( sum( hex( chr( format( .split( .replace( .join( True None";
    let tokens: Vec<_> = TOKENS.split_whitespace().collect();
    let soup =
        vec(proptest::sample::select(tokens.clone()), 0..10).prop_map(|parts| parts.join(" "));
    let [leaves, operators, functions] = [&tokens[..13], &tokens[15..28], &tokens[40..48]]
        .map(|some| proptest::sample::select(some.to_vec()));
    let tree = leaves.prop_map(String::from).prop_recursive(4, 16, 2, move |inner| {
        let pair = (inner.clone(), inner);
        prop_oneof![
            (pair.clone(), operators.clone()).prop_map(|((a, b), op)| format!("({a} {op} {b})")),
            (pair.clone(), functions.clone()).prop_map(|((a, b), f)| format!("{f}{a}, {b})")),
            pair.prop_map(|(a, b)| format!("[{a}, 1][{b}::{b}]")),
        ]
    });
    let damaged = fuzz::mutated(tree.clone().prop_map(String::into_bytes));
    prop_oneof![soup, tree, damaged.prop_map(|bytes| String::from_utf8_lossy(&bytes).into_owned())]
}

proptest! {
    #![proptest_config(fuzz::config())]

    #[test]
    fn no_formula_or_reading_panics(source in formula_text(), raw in fuzz::json()) {
        if let Ok(formula) = Formula::new(&source, &Functions::default()) {
            let _ = formula.evaluate(&raw);
        }
    }

    #[test]
    fn text_within_quotes_stays_that_text(text in prop_oneof![fuzz::text(), formula_text()]) {
        for source in ["'{}'", "\"{}\""] {
            let formula = Formula::new(source, &Functions::default()).unwrap();
            prop_assert_eq!(formula.evaluate(&text.as_str().into()).unwrap(), text.trim());
        }
    }

    #[test]
    fn a_number_survives_being_pasted(x in proptest::num::f64::NORMAL) {
        let formula = Formula::new("{}", &Functions::default()).unwrap();
        prop_assert_eq!(formula.evaluate(&x.into()).unwrap(), x);
    }
}
