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
use serde_json::json;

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
