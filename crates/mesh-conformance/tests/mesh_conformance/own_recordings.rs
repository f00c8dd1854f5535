//! `--vectors` with recordings of another mesh than the bundled ones.

use ensq_rpc::{
    Body, Encoding,
    wire::{Request, Response},
};
use mesh_conformance::{
    lab::{Lab, root},
    report::Report,
    suites,
    vectors::{VectorFile, bytes},
};
use serde_json::{Value, json};

/// Checks these files as a user's, and returns the totals and the report.
async fn check(folder: &str, files: &[(&str, String)]) -> ([usize; 3], String) {
    let (lab, report) = (Lab::new().unwrap(), Report::new(""));
    let top = lab.folder("vectors").unwrap();
    std::fs::create_dir(top.join(folder)).unwrap();
    for (name, content) in files {
        std::fs::write(top.join(folder).join(name), content).unwrap();
    }
    let suite = suites::ALL.iter().find(|suite| suite.is_called(folder)).unwrap();
    suite.check_vectors(&lab, &report, &top).await;
    (report.totals(), report.render())
}

fn bundled(name: &str) -> String {
    std::fs::read_to_string(root().join("tests/vectors/dripline").join(name)).unwrap()
}

fn renamed(name: &str) -> String {
    bundled(name).replace("\"simple", "\"pump").replace("\"store", "\"cryostat")
}

#[tokio::test]
async fn dripline_checks_other_services_and_skips_what_depends_on_them() {
    let names =
        ["agent_cli", "builtin", "chunking", "edge_cases", "lockout"].map(|n| format!("{n}.jsonl"));
    let mut files: Vec<_> = names.iter().map(|name| (name.as_str(), renamed(name))).collect();
    files.push(("my_lab.jsonl", renamed("python_store.jsonl")));
    files.push(("signed.jsonl", bundled("alerts.jsonl").replace(r#""type":"i""#, r#""type":"l""#)));
    let ([passed, failed, _], report) = check("dripline", &files).await;
    assert!(passed > 300 && failed == 0, "{report}");
    assert!(
        report.contains("my_lab.jsonl: the replies' codes and payloads: they depend"),
        "{report}"
    );
}

#[tokio::test]
async fn dripline_still_finds_a_wrong_reply() {
    let id = "b1b4ff55-925b-4632-ac14-7ad60a733496";
    let stray = renamed("builtin.jsonl").replacen(id, "another", 1);
    let wrong_code = bundled("lockout.jsonl").replacen(r#""value":307"#, r#""value":306"#, 1);
    let files = [("builtin.jsonl", stray), ("lockout.jsonl", wrong_code)];
    let ([_, failed, _], report) = check("dripline", &files).await;
    assert_eq!(failed, 2, "{report}");
}

/// The bundled exchange, with another first request and other JSON.
fn reencode_flow(first: Body, resent: &'static str) -> String {
    let mut flow = VectorFile::committed("ensq-rpc/reencode-flow.jsonl").unwrap().vectors.remove(0);
    let mut request = Request::decode(bytes(&flow, "hex").unwrap().into()).unwrap();
    for (step, body) in [(0, first), (2, Body::new(Encoding::Json, resent))] {
        (request.encoding, request.body) = (body.encoding.code(), body.bytes);
        flow["steps"][step]["hex"] = hex::encode(request.encode().unwrap()).into();
    }
    let response = Response::new(request.id, Body::new(Encoding::Json, r#"{"n":1}"#));
    flow["steps"][3]["hex"] = hex::encode(response.encode()).into();
    flow["hex"] = flow["steps"][2]["hex"].clone();
    flow["expect"]["body_hex"] = hex::encode(resent).into();
    flow["expect"]["caller_result"] = json!(r#"{ok,[{<<"n">>,1}]}"#);
    flow.to_string()
}

#[tokio::test]
async fn ensq_follows_a_resend_from_any_encoding() {
    let flows = [
        reencode_flow(Body::new(Encoding::Binary, "plain text"), r#""plain text""#),
        reencode_flow(Body::new(Encoding::Binary, "7"), r#""7""#),
        reencode_flow(Body::encode(Encoding::MessagePack, &[1, 2]).unwrap(), "[1,2]"),
        reencode_flow(Body::new(Encoding::Json, "1"), "1"),
        reencode_flow(Body::new(Encoding::Binary, "a"), r#""b""#),
    ];
    let (totals, report) = check("ensq-rpc", &[("reencode-flow.jsonl", flows.join("\n"))]).await;
    assert_eq!(totals, [3, 1, 1], "{report}");
}

/// The first vector of a bundled file for which `wanted` holds.
fn find(path: &str, wanted: impl Fn(&Value) -> bool) -> Value {
    VectorFile::committed(path).unwrap().vectors.into_iter().find(wanted).unwrap()
}

/// A copy of `vector` with other values at these JSON pointers. Null removes a member.
fn edited<const N: usize>(vector: &Value, edits: [(&str, Value); N]) -> Value {
    let mut vector = vector.clone();
    for (pointer, value) in edits {
        let (parent, name) = pointer.rsplit_once('/').unwrap();
        let parent = vector.pointer_mut(parent).unwrap().as_object_mut().unwrap();
        match value {
            Value::Null => parent.remove(name),
            value => parent.insert(name.into(), value),
        };
    }
    vector
}

fn lines(vectors: &[Value]) -> String {
    vectors.iter().map(|vector| format!("{vector}\n")).collect()
}

#[tokio::test]
async fn dripline_takes_other_clients_repeats_and_empty_readings() {
    let request = find("dripline/builtin.jsonl", |line| line["origin"] == "dripline-cpp");
    let sparse = [
        ("/origin", json!("lab-script")),
        ("/properties/message_id", json!("bare")),
        ("/properties/content_type", json!("application/json")),
        ("/headers/specifier", Value::Null),
        ("/headers/lockout_key/value", json!("")),
    ];
    let reading = find("dripline/alerts.jsonl", |line| {
        line["routing_key"].as_str().unwrap().starts_with("sensor_value.")
    });
    let empty = edited(&reading, [("/body", json!("null"))]);
    let anonymous = edited(&request, [("/headers/sender_info", Value::Null)]);
    let file = lines(&[edited(&request, sparse), empty.clone(), empty, anonymous]);
    let ([passed, failed, _], report) = check("dripline", &[("lab.jsonl", file)]).await;
    assert_eq!([passed, failed], [2, 1], "{report}");
    assert!(report.contains("it repeats") && report.contains("sender_info is absent"), "{report}");
}

#[tokio::test]
async fn dripline_pairs_requests_and_replies_that_alternate() {
    let file = VectorFile::committed("dripline/lockout.jsonl").unwrap();
    let alternating = [0, 2, 1, 3].map(|n| file.vectors[n].clone());
    let (totals, report) = check("dripline", &[("lab.jsonl", lines(&alternating))]).await;
    assert_eq!(totals, [6, 0, 1], "{report}");
}

#[tokio::test]
async fn ensq_takes_any_valid_form_of_a_term_and_of_json() {
    let response = find("ensq-rpc/responses.jsonl", |vector| vector["expect"]["encoding"] == 2);
    let with_body = |body: &str, term: &str| {
        let hex = format!("{}{body}", &response["hex"].as_str().unwrap()[..36]);
        let (body, term) =
            (("/expect/body_hex", body.into()), ("/expect/erlang_term", term.into()));
        edited(&response, [("/hex", hex.into()), body, term])
    };
    // Since OTP 26, every atom is written as UTF-8.
    let responses = [with_body("8377026f6b", "ok"), with_body("8377026f6b", "error")];
    let flow = reencode_flow(Body::encode(Encoding::Bert, &[1000.0]).unwrap(), "[1.0e3]");
    let files = [
        ("responses.jsonl", lines(&responses)),
        ("reencode-flow.jsonl", flow),
        ("monday.jsonl", lines(&responses)),
    ];
    let (totals, report) = check("ensq-rpc", &files).await;
    assert_eq!(totals, [2, 1, 1], "{report}");
}

#[tokio::test]
async fn ensq_takes_older_and_larger_clusters_and_failed_publishes() {
    let nsqd = |port| json!({"broadcast_address": "127.0.0.1", "tcp_port": port, "version": "1"});
    let answer = json!({"producers": [nsqd(2), nsqd(1)]});
    let lookups = [json!({"status_txt": "OK", "data": answer}), answer].map(|json| {
        json!({"hex": hex::encode(json.to_string()), "expect": {"status": 200, "json": json}})
    });
    let text = "E_PUB_FAILED PUB failed exiting";
    let dialogue = json!({
        "hex": format!("{:08x}00000001{}", 4 + text.len(), hex::encode(text)),
        "expect": {"frames": [{"frame_type": 1, "text": text}]},
    });
    let files = [("lookupd.jsonl", lines(&lookups)), ("nsq-clients.jsonl", lines(&[dialogue]))];
    let (totals, report) = check("ensq-rpc", &files).await;
    assert_eq!(totals, [3, 0, 0], "{report}");
}

#[tokio::test]
async fn kaa_takes_any_file_name_layout_and_valid_encoding() {
    let first = |name| find(&format!("kaa-ism/{name}.jsonl"), |_| true);
    let current = first("04-esp");
    let mut vectors = VectorFile::committed("kaa-ism/decode-only.jsonl").unwrap().vectors;
    vectors.extend(VectorFile::committed("kaa-ism/older-layouts.jsonl").unwrap().vectors);
    vectors.push(edited(&current, [("/expect", Value::Null), ("/record", Value::Null)]));
    let valid = vectors.len();
    vectors.push(edited(&current, [("/subject", json!("kaa.v1.service.a.lab.own-record"))]));
    vectors.push(edited(&current, [("/expect/resourcePath", json!("/other"))]));
    vectors.push(edited(&current, [("/hex", json!("48")), ("/expect", Value::Null)]));
    let (totals, report) = check("kaa-ism", &[("cluster.jsonl", lines(&vectors))]).await;
    assert_eq!(totals, [valid, 2, 1], "{report}");
}

#[tokio::test]
async fn moleculer_takes_packets_with_more_or_fewer_fields() {
    let vector = |topic: &str, packet: Value| {
        let hex = hex::encode(packet.to_string());
        json!({"topic": topic, "serializer": "JSON", "hex": hex, "expect": packet})
    };
    let request = json!({"ver": "4", "sender": "go-1", "id": "1", "action": "a.b"});
    let request = vector("MOL-prod.REQ.b", request);
    let vectors = [
        request.clone(),
        edited(&request, [("/expect", Value::Null)]),
        vector("MOL.HEARTBEAT", json!({"ver": "4", "sender": "a", "cpu": 1, "cpuSeq": 2})),
        edited(&request, [("/topic", json!("orders.created"))]),
        edited(&request, [("/serializer", json!("Thrift"))]),
        edited(&request, [("/expect/action", json!("a.c"))]),
        edited(&request, [("/expect/caller", json!("shop"))]),
    ];
    let (totals, report) = check("moleculer-v4", &[("prod.jsonl", lines(&vectors))]).await;
    assert_eq!(totals, [3, 2, 3], "{report}");
    assert!(report.contains("cpuSeq"), "{report}");
}

#[tokio::test]
async fn postman_needs_no_marks_on_the_faults_of_the_go_program() {
    let unmarked = |name: &'static str| {
        let vector = find(&format!("postman/{name}"), |v| v.get("original_fault").is_some());
        (name, lines(&[edited(&vector, [("/original_fault", Value::Null)])]))
    };
    let names = ["requests.jsonl", "responses.jsonl", "forwarding.jsonl", "http-replies.jsonl"];
    let (totals, report) = check("postman", &names.map(unmarked)).await;
    assert_eq!(totals, [4, 0, 4], "{report}");

    let request = find("postman/requests.jsonl", |_| true);
    let wrong = lines(&[edited(&request, [("/expect/endpoint", json!("/other"))])]);
    let (totals, report) = check("postman", &[("requests.jsonl", wrong)]).await;
    assert_eq!(totals, [0, 1, 1], "{report}");
}
