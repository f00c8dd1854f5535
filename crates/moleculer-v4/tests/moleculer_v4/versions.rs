//! Protocols 4 and 5 in one cluster.

use moleculer_v4::{Buffer, ByteStream, Context, ErrorKind, Protocol, Serializer, Service};
use serde_json::{Value, json};

use crate::support::{Cluster, Log, settle, test_service};

#[tokio::test(start_paused = true)]
async fn one_node_serves_and_calls_each_peer_in_its_own_version_and_serializer() {
    let (cluster, mut log) = (Cluster::new(), Log::new());
    let start = async |id, protocol, serializer| {
        let builder = cluster.builder(id).protocol(protocol).serializer(serializer);
        let service = log.listen(test_service(), "tick");
        builder.service(service).start().await.unwrap()
    };
    let old = start("old", Protocol::V4, Serializer::Json).await;
    let both = start("both", Protocol::Both, Serializer::JsonExt).await;
    let new = start("new", Protocol::V5, Serializer::JsonExt).await;
    let value = (Buffer("ab".into()), "[[BF]]YWI=".to_owned());
    for (from, to) in [(&old, &both), (&both, &old), (&new, &both), (&both, &new)] {
        let call = from.call::<(Buffer, String)>("test.echo", &value);
        assert_eq!(call.node(to.id()).await.unwrap(), value);
    }
    both.broadcast("tick", ()).await.unwrap();
    assert_eq!(log.nodes().await, ["both", "new", "old"]);
    let error = old.call::<()>("test.echo", ()).node("new").await;
    assert_eq!(error.unwrap_err().kind(), ErrorKind::NotFound);
}

#[tokio::test(start_paused = true)]
async fn headers_last_one_hop_and_params_travel_beside_a_stream_only_in_protocol_5() {
    let service = Service::new("s")
        .action("inner", |ctx: Context, (): ()| async move { Ok(ctx.headers()) })
        .action("outer", |ctx: Context, name: String| async move {
            ctx.set_response_header("back", 2)?;
            let mut upload: ByteStream = ctx.stream()?;
            let length = tokio::io::copy(&mut upload, &mut tokio::io::sink()).await?;
            let inherited: Value = ctx.call("s.inner", ()).await?;
            Ok((name, length, ctx.headers(), inherited))
        });
    let run = async |options| {
        let cluster = Cluster::with(options);
        let _server = cluster.node("a", service.clone()).await;
        let client = cluster.client().await;
        settle().await;
        let call = client.call::<Value>("s.outer", "x").header("h", 1);
        call.stream(ByteStream::from_reader(&b"abc"[..])).reply().await
    };
    let reply = run("protocol=both").await.unwrap();
    assert_eq!(reply.data, json!(["x", 3, {"h": 1}, {}]));
    assert_eq!(reply.headers.describe(), json!({"back": 2}));
    let error = run("protocol=4").await.unwrap_err();
    assert!(error.kind() == ErrorKind::Unsupported && !error.may_have_run());
}
