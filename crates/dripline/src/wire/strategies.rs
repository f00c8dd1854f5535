//! Proptest strategies for the wire types.

use mesh_core::fuzz;
use proptest::prelude::*;
use uuid::Uuid;

use super::{Kind, LockoutKey, Message, Operation, ReturnCode, SenderInfo};

/// Any message that can be sent, with a JSON payload.
pub fn message() -> impl Strategy<Value = Message> {
    let texts = proptest::array::uniform5(fuzz::text());
    let parts = (kind(), texts, uuid(), sender_info(), fuzz::json());
    parts.prop_map(|(kind, texts, id, sender, payload)| {
        let [routing_key, specifier, correlation_id, reply_to, timestamp] = texts;
        Message {
            kind,
            routing_key,
            specifier,
            id,
            correlation_id,
            reply_to,
            timestamp,
            sender,
            payload: payload.to_string().into(),
        }
    })
}

/// A request, reply or alert, with defined and undefined numbers.
fn kind() -> impl Strategy<Value = Kind> {
    let operation = prop_oneof![0..10i64, any::<i64>()].prop_map(Operation::from_number);
    let code = prop_oneof![0..1100i64, any::<i64>()].prop_map(ReturnCode);
    let request = (operation, proptest::option::of(lockout_key()));
    prop_oneof![
        request.prop_map(|(operation, lockout_key)| Kind::Request { operation, lockout_key }),
        (code, fuzz::text()).prop_map(|(code, message)| Kind::Reply { code, message }),
        Just(Kind::Alert),
    ]
}

/// Any key, or no key.
pub fn lockout_key() -> impl Strategy<Value = LockoutKey> {
    let any_key = uuid().prop_filter_map("a UUID is a key", |text| text.parse().ok());
    prop_oneof![Just(LockoutKey::NONE), any_key]
}

/// Any sender.
fn sender_info() -> impl Strategy<Value = SenderInfo> {
    let texts = proptest::array::uniform4(fuzz::text());
    texts.prop_map(|texts| SenderInfo::new(texts.each_ref().map(String::as_str)))
}

fn uuid() -> impl Strategy<Value = String> {
    any::<u128>().prop_map(|bits| Uuid::from_u128(bits).to_string())
}
