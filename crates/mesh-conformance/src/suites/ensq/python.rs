//! Both directions against a peer on pynsq.

use anyhow::Result;
use ensq_rpc::{Body, Caller, Encoding, Endpoint};
use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{caller, echo, rules};
use crate::{
    lab::{self, Lab, Process, Server},
    report::Group,
};

pub(super) async fn run(group: &Group, lab: &Lab, nsqd: &Server) {
    rules! { group, WeCall, (lab, nsqd);
        "JSON, MessagePack and binary are answered in kind" => we_call_in_kind,
        "a request that is turned down is resent as JSON" => we_resend,
        "100 calls at once each get their own response" => we_call_at_once,
    }
    rules! { group, PeerCalls, (lab, nsqd);
        "each of the four encodings is answered in kind" => peer_calls_in_kind,
        "an encoding that we lack draws 255 and no body" => peer_is_asked_for_json,
        "the adapter's error is a body that any peer can read" => peer_reads_an_error,
    }
}

#[derive(Serialize, Deserialize)]
struct Add {
    a: i64,
    b: i64,
}

fn sample() -> Value {
    json!({"text": "ž日\"\n🙂", "numbers": [0, -7, 1.5, u64::MAX], "nothing": null, "empty": {}})
}

async fn peer(lab: &Lab, nsqd: &Server, role: &str, topic: &str) -> Result<Process> {
    let mut command = lab::python("ensq/peer.py")?;
    command.args([role, &super::address(nsqd).to_string(), topic]);
    lab.spawn(&mut command)?.ready().await
}

async fn foreign_endpoint(lab: &Lab, nsqd: &Server) -> Result<(Process, Caller, String)> {
    let topic = lab.unique("python");
    Ok((peer(lab, nsqd, "serve", &topic).await?, caller(&nsqd.url()).await?, topic))
}

/// Has a new Python caller make each `(encoding, request)` and checks its `(encoding, response)`.
async fn foreign_calls(
    lab: &Lab,
    nsqd: &Server,
    topic: &str,
    calls: &[[(u8, Value); 2]],
) -> Result<()> {
    let mut peer = peer(lab, nsqd, "call", &lab.unique("replies")).await?;
    for [(sent, request), (received, response)] in calls {
        let answer = peer.ask(&json!({"topic": topic, "encoding": sent, "body": request})).await?;
        assert_eq!(answer, json!({"encoding": received, "body": response}));
    }
    Ok(())
}

async fn we_call_in_kind(lab: &Lab, nsqd: &Server) -> Result<()> {
    let (_peer, caller, topic) = foreign_endpoint(lab, nsqd).await?;
    for encoding in [Encoding::Json, Encoding::MessagePack] {
        let body = caller.call_raw(&topic, Body::encode(encoding, &sample())?).await?;
        assert_eq!(body.encoding, encoding);
        assert_eq!(body.decode::<Value>(&Default::default())?, json!({"got": sample()}));
    }
    let bytes = |order: Vec<u8>| Body::new(Encoding::Binary, order);
    let reversed = caller.call_raw(&topic, bytes((0..=255).collect())).await?;
    assert_eq!(reversed, bytes((0..=255).rev().collect()));
    Ok(())
}

async fn we_resend(lab: &Lab, nsqd: &Server) -> Result<()> {
    let (_peer, caller, topic) = foreign_endpoint(lab, nsqd).await?;
    let answer: Value = caller.call(&topic, &Add { a: 5, b: 3 }).encoding(Encoding::Bert).await?;
    assert_eq!(answer, json!({"got": {"a": 5, "b": 3}}));
    Ok(())
}

async fn we_call_at_once(lab: &Lab, nsqd: &Server) -> Result<()> {
    let (_peer, caller, topic) = foreign_endpoint(lab, nsqd).await?;
    let numbers: Vec<u8> = (0..100).collect();
    let answers =
        try_join_all(numbers.iter().map(|n| caller.call::<_, Value>(&topic, n).into_future()))
            .await?;
    assert_eq!(answers, numbers.iter().map(|n| json!({"got": n})).collect::<Vec<_>>());
    Ok(())
}

async fn peer_calls_in_kind(lab: &Lab, nsqd: &Server) -> Result<()> {
    let [add, any, raw] = ["add", "any", "raw"].map(|stem| lab.unique(stem));
    let _endpoint = Endpoint::builder(nsqd.url())
        .serve(&add, |_, Add { a, b }| async move { Ok(a + b) })
        .serve(&any, echo)
        .serve_raw(&raw, |_, body| async { Ok(body) })
        .start()
        .await?;
    let sum = |code| [(code, json!({"a": 5, "b": 3})), (code, json!(8))];
    // [{a,5},{b,3}], and 8.
    let properties = "836c00000002680264000161610568026400016261036a";
    let bert = [(2, json!(properties)), (2, json!("836108"))];
    foreign_calls(lab, nsqd, &add, &[sum(1), sum(3), bert]).await?;
    let same = |code, body: Value| [(code, body.clone()), (code, body)];
    foreign_calls(lab, nsqd, &any, &[same(1, sample()), same(3, sample())]).await?;
    foreign_calls(lab, nsqd, &raw, &[same(0, json!("00ff0a")), same(0, json!(""))]).await
}

async fn peer_is_asked_for_json(lab: &Lab, nsqd: &Server) -> Result<()> {
    let (topic, endpoint) = (lab.unique("json"), Endpoint::builder(nsqd.url()));
    let _endpoint = endpoint.encodings([]).serve(&topic, echo).start().await?;
    let again = || (255, json!(""));
    let calls =
        [[(3, json!(1)), again()], [(254, json!("00")), again()], [(1, json!(1)), (1, json!(1))]];
    foreign_calls(lab, nsqd, &topic, &calls).await
}

async fn peer_reads_an_error(lab: &Lab, nsqd: &Server) -> Result<()> {
    let mesh = ensq_rpc::adapter::join(nsqd.url().into(), Default::default()).await?;
    let (topic, fail) = (lab.unique("fail"), |_| async { Err(mesh_core::Error::invalid("no")) });
    mesh.serve(&topic, std::sync::Arc::new(fail)).await?;
    let error = json!({"$error": {"kind": "invalid", "message": "no"}});
    let calls = [1, 3].map(|code| [(code, json!(null)), (code, error.clone())]);
    foreign_calls(lab, nsqd, &topic, &calls).await
}
