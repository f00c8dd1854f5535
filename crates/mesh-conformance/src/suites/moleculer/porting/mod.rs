//! What a Rust service needs in order to take the place of a Node.js one in an application.

mod cacher;
mod generated;
mod neighbours;
#[path = "../../../../../moleculer-v4/examples/moleculer_shop/products.rs"]
mod products;
mod shop;
mod spans;

use super::{NATS, TCP, group, test_node::Implementation};
use crate::{
    lab::Lab,
    report::{
        Direction::{Other, PeerCalls},
        Report,
    },
};

pub(super) async fn run(lab: &Lab, report: &Report) {
    let shops = async {
        // One after the other, since the example keeps its products in a static.
        for implementation in [Implementation::Node14, Implementation::Node15] {
            let rule =
                "a shop has the same responses, cache, spans and metrics with a Rust service";
            let group = group(report, NATS, &format!("{}, moleculer-web", implementation.label()));
            group.case(PeerCalls, rule, shop::same_with_rust(lab, implementation)).await;
        }
    };
    tokio::join!(shops, run_generated(lab, report), run_neighbours(lab, report));
}

async fn run_generated(lab: &Lab, report: &Report) {
    let validator = report.group("moleculer", "none", "fastest-validator");
    let rule = "generated schemas and values give the same params or the same failures";
    validator.case(Other, rule, generated::params(lab)).await;
    let cachers = report.group("moleculer", "none", "Moleculer 0.14 and 0.15");
    cachers.case(Other, "generated calls have the same cache keys", generated::keys(lab)).await;
    let redis = report.group("moleculer", "Redis", "cacher");
    let rule = "a cache that is absent, frozen or restarted fails no call and misses no removal";
    redis.case(Other, rule, cacher::outages(lab)).await;
}

async fn run_neighbours(lab: &Lab, report: &Report) {
    let json = |broker, implementation: Implementation| {
        group(report, broker, &format!("{}, json", implementation.label()))
    };
    for broker in [NATS, TCP] {
        let rule = "with no protocol chosen, a node meets 0.15 whichever starts first";
        json(broker, Implementation::Node15)
            .case(Other, rule, neighbours::newer(lab, broker))
            .await;
    }
    let rule = "with no protocol chosen, a node costs 0.14 one warning, and still finds 0.15";
    json(NATS, Implementation::Node14).case(Other, rule, neighbours::older(lab)).await;
    let rule = "a peer without heartbeats is kept while it lives, and given up when it is killed";
    json(NATS, Implementation::Node14).case(Other, rule, neighbours::without_heartbeats(lab)).await;
    for serializer in [moleculer_v4::Serializer::MsgPack, moleculer_v4::Serializer::Cbor] {
        let group = group(report, NATS, &format!("Moleculer 0.14, {serializer}"));
        let rule = "nanoseconds fill an i64, and an undefined member spoils no enum";
        group.case(PeerCalls, rule, neighbours::loose_values(lab, serializer)).await;
    }
}
