//! Proptest strategies for subjects and records, the catalogue's and your own.

use std::fmt::Debug;

use bytes::Bytes;
use mesh_core::fuzz;
use proptest::{
    collection::{btree_map, vec},
    prelude::*,
    sample::select,
    strategy::Union,
};

use super::{Avro, Layout, Record, Schema, Subject, Value, Writer, schema::Kind, value::ARMS};
use crate::catalogue;

/// Any value of a record. No number in it is NaN.
pub fn record<R: Record + Debug>() -> impl Strategy<Value = R> {
    payload(R::SCHEMA, Layout::CURRENT).prop_map(|payload| {
        R::decode(&payload.into(), Layout::CURRENT).expect("written from the same schema")
    })
}

/// Any payload of a record, as this crate would write it.
pub fn payload(schema: &'static Schema, layout: Layout) -> impl Strategy<Value = Vec<u8>> {
    encoded(&Kind::Record(schema), false, layout)
}

/// Any record of the catalogue.
pub fn schema() -> impl Strategy<Value = &'static Schema> {
    select(catalogue::schemas().collect::<Vec<_>>())
}

/// The current layout, or one from before any of the changes.
pub fn layout() -> impl Strategy<Value = Layout> {
    prop_oneof![
        Just(Layout::CURRENT),
        (2023..2027u16, 1..=12u8).prop_map(|(y, m)| Layout::before(y, m))
    ]
}

/// Any subject.
pub fn subject() -> impl Strategy<Value = Subject> {
    let token =
        || vec(select(&['a', 'Z', '7', '-', '_', 'é'][..]), 1..8).prop_map(String::from_iter);
    (0..4, [token(), token(), token(), token(), token()]).prop_map(|(form, [a, b, c, d, e])| {
        let subject = match form {
            0 => Subject::service(&a, &b, &c),
            1 => Subject::replica(&a, &b, &format!("{c}.{d}")),
            2 => Subject::event(&a, &b, &c, &d),
            _ => Subject::event(&a, &b, &c, &d).and_then(|event| event.with_extra(&e)),
        };
        subject.expect("the tokens are plain")
    })
}

fn encoded(kind: &Kind, null_last: bool, layout: Layout) -> BoxedStrategy<Vec<u8>> {
    let arm = |index: usize, kind: &Kind| {
        let prefixed = move |value| [bytes_of(&(index as i64)), value].concat();
        encoded(kind, false, layout).prop_map(prefixed).boxed()
    };
    match kind {
        Kind::Boolean => scalar(any::<bool>()),
        Kind::Int => scalar(any::<i32>()),
        Kind::Long => scalar(prop_oneof![any::<i64>(), -70..70i64, Just(i64::MIN), Just(i64::MAX)]),
        Kind::Float => scalar(prop_oneof![9 => any::<f32>(), 1 => Just(f32::INFINITY)]),
        Kind::Double => scalar(prop_oneof![9 => any::<f64>(), 1 => Just(f64::NEG_INFINITY)]),
        Kind::String | Kind::Secret => scalar(fuzz::text()),
        Kind::Bytes => scalar(vec(any::<u8>(), 0..80).prop_map(Bytes::from)),
        Kind::Value => {
            let arms = ARMS.iter().enumerate().map(|(index, (_, kind))| arm(index, kind));
            Union::new(arms.chain([scalar(Just(Value::Null))])).boxed()
        }
        Kind::Nullable(value) => {
            prop_oneof![scalar(Just(i64::from(null_last))), arm((!null_last).into(), value)].boxed()
        }
        Kind::Array(item) => vec(encoded(item, false, layout), 0..4).prop_map(block).boxed(),
        Kind::Map(value) => btree_map(fuzz::text(), encoded(value, false, layout), 0..4)
            .prop_map(|map| {
                block(map.into_iter().map(|(k, v)| [bytes_of(&k), v].concat()).collect())
            })
            .boxed(),
        Kind::Record(schema) => {
            let fields = schema.fields.iter().filter(|field| field.is_in(layout));
            let fields: Vec<_> = fields.map(|f| encoded(&f.kind, f.null_last, layout)).collect();
            fields.prop_map(|fields| fields.concat()).boxed()
        }
    }
}

fn scalar(values: impl Strategy<Value: Avro> + 'static) -> BoxedStrategy<Vec<u8>> {
    values.prop_map(|value| bytes_of(&value)).boxed()
}

fn block(items: Vec<Vec<u8>>) -> Vec<u8> {
    let mut writer = Writer::new(Layout::CURRENT, None);
    writer.block(items.len(), |writer| writer.raw(&items.concat()));
    writer.out
}

fn bytes_of(value: &impl Avro) -> Vec<u8> {
    let mut writer = Writer::new(Layout::CURRENT, None);
    value.write(&mut writer);
    writer.out
}
