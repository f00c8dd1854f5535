//! Records and subjects as bytes.

use kaa_ism::{
    Bytes, Layout,
    catalogue::{self, cap, ecap, esp::ClientData},
    wire::{Filter, Parts, Record, Subject},
};

fn client_data() -> ClientData {
    let head =
        ClientData::default().correlation_id("c1").timestamp(1_700_000_000_000).timeout(3000);
    head.app_version_name("v1").resource_path("/json").payload("{}")
}

#[test]
fn both_orders_of_null_occur_in_one_record() {
    let expected = "046331 80a0abfef962 f02e 047631 02 0a2f6a736f6e 02 047b7d 00".replace(' ', "");
    assert_eq!(hex::encode(client_data().encode(Layout::CURRENT)), expected);
    let set = client_data().endpoint_id("e").config_name("n").encode(Layout::CURRENT);
    assert!(hex::encode(set).ends_with("0002650a2f6a736f6e02047b7d02026e"));
}

#[test]
fn only_an_appended_field_may_be_missing_and_more_may_follow() {
    let whole = client_data().encode(Layout::CURRENT);
    let older = client_data().config_name("n").encode(Layout::before(2026, 1));
    assert_eq!(older, whole[..whole.len() - 1]);
    for payload in [older.clone(), Bytes::from([&whole[..], b"future"].concat())] {
        assert_eq!(ClientData::decode(&payload, Layout::CURRENT).unwrap(), client_data());
    }
    for length in 0..older.len() {
        assert!(ClientData::decode(&whole.slice(..length), Layout::CURRENT).is_err(), "{length}");
    }
}

#[test]
fn debug_shows_no_password_or_token() {
    let shown = format!(
        "{:?}",
        (
            cap::ClientBasicAuthenticationRequest::default().username("ann").password("hunter2"),
            ecap::ClientUsernamePasswordValidationRequest::default().password("hunter2"),
            ecap::EndpointTokenValidationRequest::default().token("hunter2"),
            ecap::EndpointTokenStatusTransitionRequest::default().token("hunter2"),
        )
    );
    assert!(shown.contains("ann") && !shown.contains("hunter2"), "{shown}");
}

#[test]
fn the_catalogue_is_found_by_subject() {
    assert_eq!(catalogue::schemas().count(), 70);
    let name = |subject: &str| {
        catalogue::find(&format!("kaa.v1.{subject}")).map(|s| s.name()).map_err(|e| e.to_string())
    };
    assert_eq!(name("replica.r.esp.~17.ExtensionData").unwrap(), "ExtensionData");
    assert_eq!(name("events.i.tenant.lifecycle.updated.eu").unwrap(), "UpdatedEvent");
    assert!(name("events.i.tenant.lifecycle.updatedx").is_err());
    assert!(name("events.i.service.configuration.drop").is_err());
    assert!(name("service.i.cdtp.reqest").unwrap_err().ends_with("did you mean \"cdtp.request\"?"));
}

#[test]
fn subjects_keep_long_types_and_extra_tokens() {
    let long = Subject::service("i", "scmp", "configuration.upsert").unwrap();
    assert_eq!(
        long.parts(),
        Parts::Service { instance: "i", protocol: "scmp", message_type: "configuration.upsert" }
    );
    let event = Subject::event("i", "a", "b", "c").unwrap().with_extra("d.e").unwrap();
    assert!(matches!(event.parts(), Parts::Event { event_type: "c", extra: Some("d.e"), .. }));
    assert!(Filter::events("*.a.>").unwrap().matches(&event));
    assert!(!Filter::events("kaa.v1.events.*.a.b.*").unwrap().matches(&event));
    for bad in [
        "kaa.v2.service.i.p.t",
        "kaa.v1.service.i.p",
        "kaa.v1.events.i.a.b",
        "kaa.v1.replica.*.p.t",
        "_INBOX.x",
    ] {
        assert!(bad.parse::<Subject>().is_err(), "{bad}");
    }
    for bad in ["", "*.endpoint.*", "a.>.b.c", "a.b*.c.d", "a b.>"] {
        assert!(Filter::events(bad).is_err(), "{bad}");
    }
}
