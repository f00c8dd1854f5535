//! Kaa through the protocol-neutral traits.

use std::{sync::Arc, time::Duration};

use futures_util::StreamExt;
use kaa_ism::{
    Deadline, Error, ErrorKind, Layout, Limits, adapter,
    catalogue::{self, dstp::DataSamplesEvent, ecap::EndpointTokenValidationRequest},
    wire::Record,
};
use mesh_core::mesh::{Event, Mesh, Request, Response};
use serde_json::{Value, json};

use crate::support::TestBroker;

const TARGET: &str = "echo.efmp.ep-filters-request";

async fn join(net: &TestBroker, options: &str) -> Arc<dyn Mesh> {
    adapter::join(format!("{}{options}", net.url).into(), Limits::default()).await.unwrap()
}

async fn echo(request: Request) -> kaa_ism::Result<Response> {
    Ok(Response::new(request.payload))
}

fn parse(text: &[u8]) -> Value {
    serde_json::from_slice(text).unwrap()
}

#[tokio::test(start_paused = true)]
async fn an_echo_copies_like_named_fields() {
    let mesh = join(&TestBroker::new(), "").await;
    mesh.serve("dcx.esp.ClientData", Arc::new(echo)).await.unwrap();
    let data =
        json!({"appVersionName": "v", "resourcePath": "/p", "payload": "00ff", "configName": "n"});
    let mut request = Request::new("dcx.esp.ClientData", data.to_string());
    request.correlation_id = Some("c".into());
    let answer = parse(&mesh.call(request).await.unwrap().payload);
    let expected = json!({
        "correlationId": "c", "timestamp": answer["timestamp"], "timeout": 0, "appVersionName": "v",
        "extensionInstanceName": "dcx", "endpointId": null, "resourcePath": "/p", "requestId": null,
        "payload": "00ff", "statusCode": 200, "reasonPhrase": null,
    });
    assert_eq!(answer, expected);
}

#[tokio::test(start_paused = true)]
async fn every_request_of_the_catalogue_can_be_echoed() {
    let mesh = join(&TestBroker::new(), "").await;
    let paths = "esp.ClientData cdtp.request cip.command-request ecap.ep-token-request \
        ecap.ep-token-status-transition-request ecap.client-username-password-request \
        ecap.client-certificate-request cap.basic-request cap.certificate-request \
        epmmp.ep-metadata-get-request epmmp.ep-metadata-keys-get-request \
        epmmp.ep-metadata-patch-request epmmp.ep-metadata-key-update-request \
        epmmp.ep-metadata-key-batch-update-request epmmp.ep-app-version-get-request \
        efmp.ep-filters-request efmp.ep-list-by-filter-request eprmp.ep-relations-get-request \
        armp.relation-get-request armp.relation-tree-get-request";
    for path in paths.split(' ') {
        let schema = catalogue::find(&format!("kaa.v1.service.x.{path}")).unwrap();
        let (target, zeros) =
            (format!("x.{path}"), schema.to_json(&[0; 32], Layout::CURRENT).unwrap());
        mesh.serve(&target, Arc::new(echo)).await.unwrap();
        let answer = mesh.call(Request::new(target, zeros)).await.unwrap();
        assert_eq!(parse(&answer.payload)["statusCode"], 200, "{path}");
    }
}

#[tokio::test(start_paused = true)]
async fn deadlines_and_ids_reach_the_handler() {
    let mesh = join(&TestBroker::new(), "?clock_skew=1h").await;
    let report = |request: Request| async move {
        let seen = [
            request.correlation_id.unwrap(),
            format!("{:?}", request.deadline.unwrap().remaining()),
        ];
        Ok(Response::new(
            json!({"filterIds": seen, "ignored": [{}], "endpointId": null}).to_string(),
        ))
    };
    mesh.serve(TARGET, Arc::new(report)).await.unwrap();
    let mut request = Request::new(TARGET, r#"{"endpointId":"e"}"#);
    (request.correlation_id, request.deadline) =
        (Some("c".into()), Some(Deadline::after(Duration::from_secs(3))));
    let answer = parse(&mesh.call(request).await.unwrap().payload);
    assert_eq!((&answer["filterIds"], &answer["endpointId"]), (&json!(["c", "3s"]), &json!("e")));
}

#[tokio::test(start_paused = true)]
async fn error_kinds_messages_and_payloads_survive() {
    use ErrorKind::{Denied, Failed, Invalid, NotFound, Timeout, Unavailable};
    let mesh = join(&TestBroker::new(), "").await;
    for kind in [Invalid, Denied, NotFound, Timeout, Unavailable, Failed] {
        let target = format!("{}.efmp.ep-filters-request", kind.as_str());
        let fail = move |_| async move {
            Err(Error::remote(kind, "why")
                .with_code(7)
                .with_payload(r#"{"filterIds":["f"],"statusCode":200}"#))
        };
        mesh.serve(&target, Arc::new(fail)).await.unwrap();
        let error = mesh.call(Request::new(target, r#"{"endpointId":"e"}"#)).await.unwrap_err();
        assert_eq!(
            (error.kind(), error.is_remote(), error.to_string()),
            (kind, true, "why".into())
        );
        assert_eq!(parse(error.payload().unwrap())["filterIds"], json!(["f"]));
    }
    mesh.serve(TARGET, Arc::new(|_| async { Ok(Response::new("8")) })).await.unwrap();
    let error = mesh.call(Request::new(TARGET, r#"{"endpointId":"e"}"#)).await.unwrap_err();
    assert!(error.kind() == Failed && error.to_string().contains("expected an object"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn bad_targets_and_payloads_do_not_run() {
    let mesh = join(&TestBroker::new(), "").await;
    for (target, payload, kind) in [
        (TARGET, r#"{"endpointId":"e"}"#, ErrorKind::NotFound),
        ("echo.efmp.ep-filter-request", "{}", ErrorKind::NotFound),
        (TARGET, r#"{"endpointID":"e"}"#, ErrorKind::Invalid),
        ("echo", "{}", ErrorKind::Invalid),
        ("*.efmp.ep-filters-request", "{}", ErrorKind::Invalid),
        ("x.amp.activate-alert", "{}", ErrorKind::Invalid),
        ("x.tenant.lifecycle.updated", "{}", ErrorKind::Invalid),
    ] {
        let error = mesh.call(Request::new(target, payload)).await.unwrap_err();
        assert_eq!((error.kind(), error.may_have_run()), (kind, false), "{target}: {error}");
    }
    assert_eq!(mesh.peers().await.unwrap_err().kind(), ErrorKind::Unsupported);
}

#[tokio::test(start_paused = true)]
async fn events_are_emitted_heard_and_acknowledged() {
    let net = TestBroker::new();
    let mesh = join(&net, "?node=n1").await;
    let mut events = mesh.listen("tm.>", "group").await.unwrap();
    mesh.emit(Event::new("tm.tenant.lifecycle.updated", r#"{"tenantId":"t"}"#)).await.unwrap();
    let event = events.next().await.unwrap();
    assert_eq!(event.name, "tm.tenant.lifecycle.updated");
    assert_eq!(parse(&event.payload)["originatorReplicaId"], "n1");
    assert_eq!(parse(&event.payload)["correlationId"], event.correlation_id.unwrap());

    let (source, samples) = (net.replica("tm", "s").await, DataSamplesEvent::default());
    let (acknowledged, _) =
        tokio::join!(source.emit(&samples).first_acknowledgements(1), events.next());
    assert_eq!(acknowledged.unwrap()[0].receiver_service_instance_name, "group");
}

#[tokio::test(start_paused = true)]
async fn watch_hides_tokens_and_decode_shows_them() {
    let net = TestBroker::new();
    let mesh = join(&net, "").await;
    let mut watch = mesh.watch(Some("cm.ecap.*")).await.unwrap().sightings;
    let subject = "kaa.v1.service.cm.ecap.ep-token-request";
    let payload =
        EndpointTokenValidationRequest::default().token("hunter2").encode(Layout::CURRENT);
    net.raw(subject, None, payload.clone()).await;
    net.raw(subject, None, payload.slice(1..)).await;
    assert_eq!(watch.next().await.unwrap().message["token"], "<hidden>");
    assert_eq!(watch.next().await.unwrap().kind, "undecodable");
    for topic in [subject, "cm.ecap.ep-token-request", "EndpointTokenValidationRequest"] {
        assert_eq!(adapter::decode(topic, None, &payload).unwrap().message["token"], "hunter2");
    }
    assert!(adapter::decode(subject, Some("json"), &payload).is_err());
}
