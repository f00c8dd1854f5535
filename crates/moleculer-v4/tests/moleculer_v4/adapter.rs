//! A node behind the protocol-neutral traits.

use std::sync::Arc;

use futures_util::StreamExt;
use mesh_core::mesh::{Event, Mesh, Request, Response};
use moleculer_v4::{ByteStream, Deadline, Error, ErrorKind, Limits, Service, adapter};
use serde_json::json;

use crate::support::{Cluster, SECOND, test_service};

async fn join(cluster: &Cluster) -> Arc<dyn Mesh> {
    let joined = adapter::join(cluster.url.as_str().into(), Limits::default());
    joined.await.unwrap()
}

async fn echo(request: Request) -> Result<Response, Error> {
    let mut response = Response::new(request.payload);
    response.headers = request.headers;
    let left = request.deadline.unwrap().remaining().as_secs_f64().round();
    let seen = format!("{} {left}", request.correlation_id.unwrap());
    response.headers.push(("seen".into(), seen));
    Ok(response)
}

#[tokio::test(start_paused = true)]
async fn several_targets_are_served_with_headers_deadline_and_correlation_id() {
    let cluster = Cluster::with("serializer=cbor");
    let (server, client) = (join(&cluster).await, join(&cluster).await);
    let targets = ["lab.a", "lab.b", "lab", "v2.lab.c"];
    for target in targets {
        server.serve(target, Arc::new(echo)).await.unwrap();
    }
    for target in targets {
        let mut request = Request::new(target, r#"{"b":1,"a":[null]}"#);
        request.headers = vec![("k".into(), "v".into())];
        request.deadline = Some(Deadline::after(90 * SECOND));
        request.correlation_id = Some("chain".into());
        let response = client.call(request).await.unwrap();
        assert_eq!(response.payload, r#"{"b":1,"a":[null]}"#);
        let headers = [("k", "v"), ("seen", "chain 90")].map(|(k, v)| (k.into(), v.into()));
        assert_eq!(response.headers, headers);
    }
    let peers = client.peers().await.unwrap();
    assert_eq!((peers.len(), peers[0].targets.len()), (1, 4));
    assert!(server.serve("lab.a", Arc::new(echo)).await.is_err());
    assert!(server.serve("", Arc::new(echo)).await.is_err());

    let typed = cluster.client().await;
    let reply = typed.call::<()>("lab.a", ()).meta("user", json!({"id": 1}));
    let meta = reply.reply().await.unwrap().meta.describe();
    assert_eq!(meta["user"], json!({"id": 1}), "it keeps its type");
}

#[tokio::test(start_paused = true)]
async fn bad_payloads_and_handler_errors_have_the_right_kind() {
    let cluster = Cluster::new();
    let (server, client) = (join(&cluster).await, join(&cluster).await);
    let gone = |_| async { Err(Error::new(ErrorKind::NotFound, "no such order")) };
    server.serve("orders.get", Arc::new(gone)).await.unwrap();
    let call =
        async |target, payload| client.call(Request::new(target, payload)).await.unwrap_err();

    let error = call("orders.get", "{\n  oops").await;
    assert!(error.kind() == ErrorKind::Invalid && error.to_string().contains("line 2"));
    let error = call("orders.get", "").await;
    assert!(error.kind() == ErrorKind::NotFound && error.is_remote() && error.may_have_run());
    let error = call("orders.gte", "").await;
    assert!(error.kind() == ErrorKind::NotFound && !error.is_remote() && !error.may_have_run());
}

#[tokio::test(start_paused = true)]
async fn a_streamed_result_is_collected_and_text_that_is_not_json_becomes_a_string() {
    let cluster = Cluster::new();
    let file = |_, (): ()| async { Ok(ByteStream::from_reader(&b"\xFFraw"[..])) };
    let _server = cluster.node("a", Service::new("f").action("get", file)).await;
    let member = join(&cluster).await;
    let plain = |_| async { Ok(Response::new("plain text")) };
    member.serve("t.get", Arc::new(plain)).await.unwrap();
    let get = async |target| member.call(Request::new(target, "")).await.unwrap().payload;
    assert_eq!(get("f.get").await, b"\xFFraw"[..]);
    assert_eq!(get("t.get").await, "\"plain text\"");
}

#[tokio::test(start_paused = true)]
async fn events_are_heard_in_order_without_the_node_s_own() {
    let cluster = Cluster::new();
    let listener = join(&cluster).await;
    let mut events = listener.listen("**", "group").await.unwrap();
    let emitter = join(&cluster).await;
    for n in 0..600 {
        emitter.emit(Event::new("n", n.to_string())).await.unwrap();
    }
    for n in 0..600 {
        assert_eq!(events.next().await.unwrap().payload, n.to_string());
    }
    listener.shutdown().await;
    assert!(events.next().await.is_none());
}

#[tokio::test(start_paused = true)]
async fn a_watch_shows_a_call_and_its_reply_without_secrets() {
    let cluster = Cluster::new();
    let watcher = join(&cluster).await;
    let mut watch = watcher.watch(Some("test.echo")).await.unwrap();
    let (_server, client) = (cluster.node("a", test_service()).await, cluster.client().await);
    client.call::<()>("test.where", ()).await.unwrap();
    let login = json!({"user": "u", "password": "hunter2", "db": "amqp://u:hunter2@h"});
    let call = client.call::<()>("test.echo", login);
    call.meta("accessToken", "hunter2").await.unwrap();
    for kind in ["REQ", "RES"] {
        let sighting = watch.sightings.next().await.unwrap();
        let shown = sighting.message.to_string();
        assert_eq!(sighting.kind, kind);
        assert!(shown.contains(r#""user":"u""#) && !shown.contains("hunter2"), "{shown}");
    }
}

#[test]
fn a_packet_or_a_tcp_frame_is_decoded() {
    let packet = br#"{"ver":"4","sender":"a","time":1}"#;
    let sighting = adapter::decode("MOL-dev.PING", None, packet).unwrap();
    assert_eq!((&*sighting.kind, &sighting.message["time"]), ("PING", &json!(1)));
    let length = packet.len() as u8 + 6;
    let frame = [&[length ^ 4, 0, 0, 0, length, 4], &packet[..]].concat();
    assert_eq!(adapter::decode("tcp", None, &frame).unwrap().kind, "PING");
    assert!(adapter::decode("tcp", None, &frame[..9]).is_err());
    assert!(adapter::decode("MOL.WHAT", None, packet).is_err());
    assert!(adapter::decode("MOL.PING", Some("cbor"), packet).is_err());
}

#[tokio::test(start_paused = true)]
async fn a_list_of_nobody_says_what_to_check() {
    let url = Cluster::with("namespace=dev").url;
    let alone = adapter::join(url.into(), Limits::default()).await.unwrap();
    let error = alone.peers().await.unwrap_err();
    assert!(error.kind() == ErrorKind::NotFound && error.to_string().contains("\"dev\""));
}

#[tokio::test(start_paused = true)]
async fn raw_bytes_stay_bytes_in_both_directions() {
    let cluster = Cluster::with("serializer=json");
    let (server, client) = (join(&cluster).await, join(&cluster).await);
    let echo = async |request: Request| {
        let mut response = Response::new(request.payload);
        response.binary = request.binary;
        Ok(response)
    };
    server.serve("files.echo", Arc::new(echo)).await.unwrap();
    for (payload, binary) in [("123", true), ("123", false), ("", true)] {
        let mut request = Request::new("files.echo", payload);
        request.binary = binary;
        let response = client.call(request).await.unwrap();
        assert_eq!((response.payload, response.binary), (payload.into(), binary));
    }
}

#[tokio::test(start_paused = true)]
async fn a_broadcast_reaches_every_member_of_a_group_and_says_what_it_is() {
    let cluster = Cluster::with("serializer=json");
    let (a, b, sender) = (join(&cluster).await, join(&cluster).await, join(&cluster).await);
    let streams = [a.listen("cache.*", "g").await, b.listen("cache.*", "g").await];
    let mut event = Event::new("cache.clean", "");
    event.broadcast = true;
    sender.emit(event).await.unwrap();
    for stream in streams {
        assert!(stream.unwrap().next().await.unwrap().broadcast);
    }
    let count = |group| sender.listeners("cache.clean", group).unwrap().len();
    assert_eq!([None, Some("g"), Some("other")].map(count), [2, 2, 0]);
}
