//! Affinity and substitution.

use kaa_ism::{
    Context, ErrorKind, Replica, Session,
    catalogue::{
        epmmp::{
            EndpointMetadataKeyBatchUpdateRequest as Batch,
            EndpointMetadataKeyBatchUpdateResponse as Batched,
        },
        esp::{ClientData, ExtensionData},
    },
};

use crate::support::{TestBroker, collector, idle, reply_of};

async fn extension(net: &TestBroker, id: &str) -> Replica {
    let replica = net.replica("ext", id).await;
    let pin = |ctx: Context, request: ClientData| async move {
        if request.resource_path == "/hang" {
            std::future::pending::<()>().await;
        }
        ctx.pin();
        Ok(ExtensionData::default().payload(ctx.replica().id()))
    };
    replica.serve(pin).await.unwrap();
    replica
}

#[tokio::test(start_paused = true)]
async fn a_session_stays_with_its_replica_until_that_is_gone() {
    let net = TestBroker::new();
    let (gateway, first) = (net.replica("kpc", "g").await, extension(&net, "a").await);
    let (session, data) = (Session::new("ext"), ClientData::default());
    gateway.call(&session, &data).await.unwrap();
    let _second = extension(&net, "b").await;
    for _ in 0..32 {
        assert_eq!(gateway.call(&session, &data).await.unwrap().payload.unwrap(), "a");
    }
    first.shutdown().await;

    // Another call in flight must not hide the notice that the replica is gone.
    let hang = data.clone().resource_path("/hang");
    let (other, moved) = tokio::join!(gateway.call("ext", &hang).into_future(), async {
        idle().await;
        gateway.call(&session, &data).await
    });
    assert_eq!(other.unwrap_err().kind(), ErrorKind::Timeout);
    assert_eq!(moved.unwrap().payload.unwrap(), "b");
    assert_eq!(session.replica().as_deref(), Some("b"));
}

#[tokio::test(start_paused = true)]
async fn a_silent_replica_costs_one_call_and_is_not_retried() {
    let net = TestBroker::new();
    let (gateway, first) = (net.replica("kpc", "g").await, extension(&net, "a").await);
    let (session, data) = (Session::new("ext"), ClientData::default());
    gateway.call(&session, &data).await.unwrap();
    first.shutdown().await;
    let (_second, _monitor) = (extension(&net, "b").await, net.tap("kaa.v1.>").await);
    let error = gateway.call(&session, &data).await.unwrap_err();
    assert_eq!((error.kind(), error.may_have_run()), (ErrorKind::Timeout, true));
    assert_eq!(gateway.call(&session, &data).await.unwrap().payload.unwrap(), "b");
}

#[tokio::test(start_paused = true)]
async fn pushes_follow_the_gateway_replica_and_then_its_instance() {
    let net = TestBroker::new();
    let (on_push, mut pushes) = collector::<ExtensionData>();
    let gateways = [net.replica("kpc", "g1").await, net.replica("kpc", "g2").await];
    for gateway in &gateways {
        gateway.receive(on_push.clone()).await.unwrap();
    }
    let (extension, (on_data, mut data)) =
        (net.replica("ext", "x").await, collector::<ClientData>());
    extension.receive(on_data).await.unwrap();
    gateways[0].send(&Session::new("ext"), &ClientData::default()).await.unwrap();

    let session = Session::new("kpc");
    session.follow(&data.recv().await.unwrap().0);
    for expected in ["kaa.v1.replica.g1.esp.ExtensionData", "kaa.v1.service.kpc.esp.ExtensionData"]
    {
        extension.send(&session, &ExtensionData::default()).await.unwrap();
        let (ctx, _) = pushes.recv().await.unwrap();
        assert_eq!(ctx.subject().as_str(), expected);
        assert_eq!(ctx.reply_to(), Some("kaa.v1.replica.x.esp.ClientData"));
        gateways[0].shutdown().await;
    }
    idle().await;
    assert!(pushes.is_empty() && session.replica().is_none());
}

#[tokio::test(start_paused = true)]
async fn another_type_replaces_the_last_token_of_a_replica_subject_only() {
    let net = TestBroker::new();
    let extension = net.replica("ext", "x").await;
    let bounce = |ctx: Context, data: ClientData| async move {
        ctx.pin();
        ctx.reply(&data).await
    };
    extension.receive(bounce).await.unwrap();
    for (reply, expected) in [
        ("kaa.v1.replica.r1.esp.ExtensionData", "kaa.v1.replica.r1.esp.ClientData"),
        ("_INBOX.a.b", "_INBOX.a.b"),
    ] {
        let mut tap = net.tap(expected).await;
        net.put("kaa.v1.service.ext.esp.ClientData", Some(reply), &ClientData::default()).await;
        idle().await;
        assert_eq!(reply_of(&tap.try_next().unwrap()), "kaa.v1.replica.x.esp.ClientData");
    }
}

#[tokio::test(start_paused = true)]
async fn the_paired_response_goes_to_the_reply_subject_as_given() {
    let net = TestBroker::new();
    let server = net.replica("epr", "s").await;
    server
        .receive(|ctx: Context, _: Batch| async move { ctx.reply(&Batched::default()).await })
        .await
        .unwrap();
    let recommended = "kaa.v1.replica.r1.epmmp.ep-metadata-key-update-response";
    let mut tap = net.tap(recommended).await;
    let subject = "kaa.v1.service.epr.epmmp.ep-metadata-key-batch-update-request";
    net.put(subject, Some(recommended), &Batch::default()).await;
    idle().await;
    assert!(tap.try_next().is_some());
}
