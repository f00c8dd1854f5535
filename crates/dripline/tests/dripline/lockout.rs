//! The lockout table.

use dripline::{Endpoint, ErrorKind, LockoutKey, Operation::*, Sensor};
use mesh_core::transport::amqp::Field;
use serde_json::Value;

use crate::support::*;

const RIGHT: &str = "01234567-89ab-cdef-0123-456789abcdef";
const WRONG: &str = "ffffffff-ffff-4fff-8fff-ffffffffffff";

#[tokio::test(start_paused = true)]
async fn every_request_in_either_state_with_every_key() {
    let store = Endpoint::from(Sensor::key_value_store("e", 1));
    let lab = Lab::of(store.condition(100, |_| async { Ok(()) })).await;
    let mut probe = RawClient::new(&lab.url).await;
    let holder = lab.client.with_key(RIGHT.parse().unwrap());
    let (one, force) = (r#"{"values":[100]}"#, r#"{"force":true}"#);
    // The codes for no key, the right one, a wrong one and a malformed one: unlocked, then locked.
    for (operation, specifier, body, codes) in [
        (Cmd, "lock", "{}", [[0, 0, 0, 308], [307, 307, 307, 308]]),
        (Set, "", one, [[0; 4], [307, 0, 307, 308]]),
        (Cmd, "stop_logging", "{}", [[0; 4], [307, 0, 307, 308]]),
        (Cmd, "unheard_of", "{}", [[306; 4], [307, 306, 307, 308]]),
        (Get, "", "{}", [[0; 4]; 2]),
        (Cmd, "ping", "{}", [[0; 4]; 2]),
        (Cmd, "set_condition", one, [[0; 4]; 2]),
        (Cmd, "unlock", "null", [[1; 4], [307, 0, 307, 308]]),
        (Cmd, "unlock", r#"{"force":"true"}"#, [[1; 4], [307, 0, 307, 308]]),
        (Cmd, "unlock", force, [[1; 4], [0; 4]]),
    ] {
        for (locked, codes) in [false, true].into_iter().zip(codes) {
            for (key, expected) in ["", RIGHT, WRONG, "nonsense"].into_iter().zip(codes) {
                holder.force_unlock("e").await.unwrap();
                if locked {
                    holder.lock("e").await.unwrap();
                }
                let mut message = unsplit(request(operation, "e", specifier, body));
                set_header(&mut message, "lockout_key", Field::text(key));
                let row = format!("{operation} {specifier} {body}, locked {locked}, key {key:?}");
                assert_eq!(probe.ask(message).await, Some(expected), "{row}");
                let is_locked = match (specifier, expected) {
                    ("lock", 0) => true,
                    ("unlock", 0) => false,
                    _ => locked,
                };
                assert_eq!(holder.is_locked("e").await.unwrap(), is_locked, "{row}");
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_lock_holds_one_endpoint_and_names_its_locker() {
    let store = |name| Sensor::key_value_store(name, 0);
    let lab = Lab::with(store("own"), |s| s.endpoint(store("a")).endpoint(store("b"))).await;
    let holder = lab.client.with_key(lab.client.lock("a").await.unwrap());
    assert_eq!(lab.client.set("a", 1).await.unwrap_err().kind(), ErrorKind::Denied);
    holder.set("a", 1).await.unwrap();
    lab.client.lock("own").await.unwrap();
    lab.client.set("b", 1).await.unwrap();
    let state: Value = lab.client.get("a.is-locked").await.unwrap();
    assert_eq!(state["tag"]["versions"]["dripline"]["version"], "3.0.0");
    holder.unlock("a").await.unwrap();
    lab.client.set("a", 2).await.unwrap();
}

#[test]
fn every_32_digit_form_is_the_same_key() {
    for form in [
        "0123456789abcdef0123456789abcdef",
        "01234567-89ab-cdef-0123456789abcdef",
        "{01234567-89AB-CDEF-0123-456789ABCDEF}",
    ] {
        assert_eq!(form.parse::<LockoutKey>().unwrap().to_string(), RIGHT);
    }
    assert_eq!("0".repeat(32).parse::<LockoutKey>().unwrap(), LockoutKey::NONE);
    for malformed in ["0123456789abcdef", "-", &"g".repeat(32), &"0".repeat(33)] {
        assert!(malformed.parse::<LockoutKey>().is_err(), "{malformed}");
    }
}
