use serde_json::{Value, json};

use super::*;

/// A node `me` at `seq` 5 that knows `a` at `seq` 3.
fn cluster() -> Cluster {
    let mut cluster = Cluster::new("me".into(), Version::V4, 4, Instant::now());
    let info = Info { seq: 1, ..Info::default() };
    cluster.handle_own_info(info).unwrap();
    respond(&mut cluster, json!({"a": [{"seq": 3}, 2, 50]}), json!({}));
    cluster
}

fn gossip(online: Value, offline: Value) -> Gossip {
    let [online, offline] = [online, offline].map(|map| Payload::new(&map).unwrap());
    Gossip { online, offline }
}

fn respond(cluster: &mut Cluster, online: Value, offline: Value) -> Vec<(String, Value)> {
    let response = gossip(online, offline);
    cluster.handle_response(&response, Instant::now()).unwrap();
    effects(cluster)
}

fn request(cluster: &mut Cluster, online: Value, offline: Value) -> Vec<(String, Value)> {
    let request = gossip(online, offline);
    let handled = cluster.handle_request("a", &request, Instant::now());
    handled.unwrap();
    effects(cluster)
}

fn effects(cluster: &mut Cluster) -> Vec<(String, Value)> {
    let describe = |effect| {
        let (word, packet) = match effect {
            Effect::Send(to, body) => ("to", Packet::new(Version::V4, &*to, body)),
            Effect::Deliver(packet) => ("from", packet),
        };
        let label = format!("{} {word} {}", packet.kind(), packet.sender);
        (label, packet.describe())
    };
    cluster.effects.drain(..).map(describe).collect()
}

fn labels(effects: &[(String, Value)]) -> Vec<&str> {
    effects.iter().map(|(label, _)| label.as_str()).collect()
}

#[test]
fn a_request_that_agrees_gets_no_answer() {
    let online = json!({"me": [5, 0, 0], "a": [3, 2, 50]});
    assert_eq!(request(&mut cluster(), online, json!({})), []);
}

#[test]
fn a_response_holds_only_what_is_known_better() {
    let sent = request(&mut cluster(), json!({"a": [3, 1, 9]}), json!({}));
    assert_eq!(labels(&sent), ["GOSSIP_RES to a"]);
    assert_eq!(sent[0].1["online"]["a"], json!([2, 50]));
    assert_eq!(sent[0].1["online"]["me"][0]["seq"], 5);
    assert_eq!(sent[0].1.get("offline"), None);
}

#[test]
fn a_node_reported_offline_outbids_the_report() {
    let sent = request(&mut cluster(), json!({"a": [3, 2, 50]}), json!({"me": 9}));
    assert_eq!(sent[0].1["online"]["me"][0]["seq"], 10);
}

#[test]
fn only_a_higher_seq_changes_a_node() {
    let mut cluster = cluster();
    let stale = respond(&mut cluster, json!({"a": [{"seq": 3}]}), json!({"a": 3}));
    assert_eq!(stale, []);
    let gone = respond(&mut cluster, json!({}), json!({"a": 4}));
    assert_eq!(labels(&gone), ["DISCONNECT from a"]);
    let back = respond(&mut cluster, json!({"a": [{"seq": 5}, 3, 7]}), json!({}));
    assert_eq!(labels(&back), ["INFO from a", "HEARTBEAT from a"]);
}

#[test]
fn a_lost_node_is_reported_with_its_seq_plus_one_and_later_forgotten() {
    let (mut cluster, now) = (cluster(), Instant::now());
    cluster.handle_lost("a", now).unwrap();
    cluster.handle_period(now).unwrap();
    let sent = effects(&mut cluster);
    assert_eq!(labels(&sent), ["DISCONNECT from a", "GOSSIP_REQ to a"]);
    assert_eq!(sent[1].1["offline"], json!({"a": 4}));
    cluster.handle_period(now + OFFLINE_RETENTION).unwrap();
    assert!(cluster.member("a").is_none());
}

#[test]
fn a_lost_node_is_redialled_at_once_and_in_every_period_until_it_is_back() {
    let (mut cluster, now) = (cluster(), Instant::now());
    let crowd: serde_json::Map<_, _> =
        (0..50).map(|n| (n.to_string(), json!([{"seq": 1}]))).collect();
    respond(&mut cluster, crowd.into(), json!({}));
    let periods_that_ask_a = |cluster: &mut Cluster| {
        let asks = |_: &_| {
            cluster.handle_period(now).unwrap();
            labels(&effects(cluster)).contains(&"GOSSIP_REQ to a")
        };
        (0..20).filter(asks).count()
    };
    periods_that_ask_a(&mut cluster);
    cluster.handle_lost("a", now).unwrap();
    assert_eq!(labels(&effects(&mut cluster)), ["DISCONNECT from a", "GOSSIP_REQ to a"]);
    assert_eq!(periods_that_ask_a(&mut cluster), 20);
    // A dial that fails does not set off the next.
    cluster.handle_lost("a", now).unwrap();
    assert_eq!(effects(&mut cluster), []);
    respond(&mut cluster, json!({"a": [{"seq": 5}]}), json!({}));
    assert!(periods_that_ask_a(&mut cluster) < 20);
}

#[test]
fn a_third_node_is_taken_to_speak_the_protocol_of_its_moleculer() {
    let info = json!({"seq": 1, "client": {"type": "nodejs", "version": "0.15.2"}});
    let sent = respond(&mut cluster(), json!({"b": [info]}), json!({}));
    assert_eq!(labels(&sent), ["INFO from b", "GOSSIP_REQ to b"]);
    assert_eq!(sent[0].1["ver"], "5");
}

#[test]
fn the_table_and_each_response_are_bounded() {
    let mut cluster = cluster().bounded(1, 2);
    let stranger = gossip(json!({"b": [{"seq": 1}]}), json!({}));
    let refused = cluster.handle_response(&stranger, Instant::now());
    assert_eq!(refused.unwrap_err().kind(), ErrorKind::Overloaded);
    let sent = request(&mut cluster, json!({}), json!({}));
    assert_eq!(labels(&sent), ["GOSSIP_RES to a"; 2]);
}

#[test]
fn a_node_that_nobody_answers_raises_its_seq_with_the_clock() {
    let (mut cluster, now) = (cluster(), Instant::now());
    let later = now + Duration::from_secs(10);
    cluster.handle_period(later).unwrap();
    assert_eq!(effects(&mut cluster)[0].1["online"]["me"][0], 5);
    cluster.handle_lost("a", now).unwrap();
    assert_eq!(labels(&effects(&mut cluster)), ["DISCONNECT from a", "GOSSIP_REQ to a"]);
    cluster.handle_period(later).unwrap();
    let sent = effects(&mut cluster);
    assert_eq!(labels(&sent), ["GOSSIP_RES to a", "GOSSIP_REQ to a"]);
    assert!(sent[0].1["online"]["me"][0]["seq"].as_u64() >= Some(14));
}
