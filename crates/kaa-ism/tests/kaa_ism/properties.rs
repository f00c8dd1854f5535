//! What holds for every record, subject and input.

use kaa_ism::{
    Bytes, Layout,
    catalogue::{self, tstp::TimeSeriesEvent},
    wire::{Parts, Record, Schema, Subject, strategies},
};
use mesh_core::fuzz;
use proptest::{collection::vec, prelude::*};

type Case = (&'static Schema, Layout, Vec<u8>);

fn cases<S: Strategy<Value = Vec<u8>>>(
    bytes: fn(&'static Schema, Layout) -> S,
) -> impl Strategy<Value = Case> {
    (strategies::schema(), strategies::layout())
        .prop_flat_map(move |(schema, layout)| (Just(schema), Just(layout), bytes(schema, layout)))
}

fn json(schema: &'static Schema, layout: Layout) -> impl Strategy<Value = Vec<u8>> {
    strategies::payload(schema, layout)
        .prop_map(move |payload| schema.to_json(&payload, layout).unwrap().into())
}

/// The typed decoder and the JSON one accept the same payloads.
fn decoders_agree((schema, layout, bytes): Case) {
    let json = schema.to_json(&bytes, layout);
    assert_eq!(schema.convert(&bytes.into(), layout, layout).is_ok(), json.is_ok());
    if let Ok(json) = json {
        schema.from_json(&json, layout).unwrap();
    }
}

/// JSON that is accepted gives a payload that decodes.
fn json_is_refused_or_sound((schema, layout, text): Case) {
    if let Ok(payload) = schema.from_json(&text, layout) {
        schema.convert(&payload, layout, layout).unwrap();
    }
}

proptest! {
    #![proptest_config(fuzz::config())]

    #[test]
    fn a_typed_record_round_trips(record in strategies::record::<TimeSeriesEvent>()) {
        let payload = record.encode(Layout::CURRENT);
        prop_assert_eq!(TimeSeriesEvent::decode(&payload, Layout::CURRENT).unwrap(), record);
    }

    #[test]
    fn payloads_round_trip_typed_and_as_json((schema, layout, bytes) in cases(strategies::payload)) {
        let payload = Bytes::from(bytes);
        prop_assert_eq!(&schema.convert(&payload, layout, layout).unwrap(), &payload);
        let json = schema.to_json(&payload, layout).unwrap();
        prop_assert_eq!(&schema.from_json(&json, layout).unwrap(), &payload);
    }

    #[test]
    fn arbitrary_bytes(case in cases(|_, _| vec(prop_oneof![0..4u8, any::<u8>()], 0..64))) {
        decoders_agree(case.clone());
        json_is_refused_or_sound(case);
    }

    #[test]
    fn mutated_payloads(case in cases(|s, l| fuzz::mutated(strategies::payload(s, l)))) {
        decoders_agree(case);
    }

    #[test]
    fn mutated_json(case in cases(|s, l| fuzz::mutated(json(s, l)))) {
        json_is_refused_or_sound(case);
    }

    #[test]
    fn subjects_round_trip(subject in strategies::subject()) {
        prop_assert_eq!(&subject.as_str().parse::<Subject>().unwrap(), &subject);
        let rebuilt = match subject.parts() {
            Parts::Service { instance, protocol, message_type } => {
                Subject::service(instance, protocol, message_type)
            }
            Parts::Replica { replica, protocol, message_type } => {
                Subject::replica(replica, protocol, message_type)
            }
            Parts::Event { originator, entity_type, event_group, event_type, extra } => {
                let event = Subject::event(originator, entity_type, event_group, event_type);
                extra.iter().fold(event, |event, extra| event?.with_extra(extra))
            }
            other => panic!("{other:?}"),
        };
        prop_assert_eq!(rebuilt.unwrap(), subject);
    }

    #[test]
    fn mutated_subjects(
        bytes in fuzz::mutated(strategies::subject().prop_map(|s| s.to_string().into_bytes()))
    ) {
        let text = String::from_utf8_lossy(&bytes);
        let _ = catalogue::find(&text);
        if let Ok(subject) = text.parse::<Subject>() {
            let _ = subject.parts();
            prop_assert!(text.starts_with("kaa.v1.") && !text.contains([' ', '\r', '\n']));
        }
    }
}
