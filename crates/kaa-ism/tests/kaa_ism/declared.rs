//! A protocol declared outside the crate.

use kaa_ism::{Bytes, ErrorKind, Layout, wire::Record};

use crate::support::TestBroker;

kaa_ism::records! {
    request Order("shop.order") -> Receipt {
        r#type: String,
        count: i32 [since(2025, 1)] = 12,
        ..common,
    }

    message Receipt("shop.receipt") {
        total: f64,
        r#type: Option<String> [echo, null_last],
        correlation_id: String,
    }

    record Nothing { later: i32 [since(2025, 1)] }

    record Nothings { all: Vec<Vec<Nothing>> }
}

#[tokio::test(start_paused = true)]
async fn common_fields_work_wherever_they_stand() {
    let net = TestBroker::new();
    let shop = net.replica("shop", "s").await;
    let price =
        |_, order: Order| async move { Ok(Receipt::default().total(f64::from(order.count) / 2.0)) };
    shop.serve(price).await.unwrap();
    let receipt = shop.call("shop", &Order::default().r#type("egg")).correlation_id("c").await;
    assert_eq!(receipt.unwrap(), Receipt::default().total(6.0).r#type("egg").correlation_id("c"));
}

#[test]
fn a_field_that_a_layout_lacks_reads_as_its_default() {
    let old = Layout::before(2025, 1);
    let payload = Order::default().count(1).encode(old);
    assert_eq!(Order::decode(&payload, old).unwrap().count, 12);
    let json = Order::SCHEMA.to_json(&payload, old).unwrap();
    assert_eq!(json, r#"{"type":"","correlationId":"","timestamp":0,"timeout":0}"#);
}

#[test]
fn items_of_no_bytes_cannot_be_repeated_without_bound() {
    let payload = Bytes::from_static(b"\x02\xfe\xff\xff\xff\x0f\x00\x00");
    let error = Nothings::decode(&payload, Layout::before(2025, 1)).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Malformed);
}
