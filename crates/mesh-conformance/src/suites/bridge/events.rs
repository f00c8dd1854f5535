//! Every route gets every event once and in order, however many copies of the bridge run.

use std::{cell::Cell, sync::Arc};

use anyhow::{Result, ensure};
use mesh_cli::Protocol;
use mesh_core::{
    Limits,
    mesh::{Event, Request, Response},
};
use serde_json::json;

use super::{
    MeshFixture, event,
    fixture::{Bridge, Listener, event_route, heard, node, send, sender},
    route,
};
use crate::{
    lab::{Lab, until},
    report::{Direction::Other, Report},
};

pub(super) async fn run(lab: &Lab, report: &Report) {
    use Protocol::{Dripline, Kaa, Moleculer, Postman};

    let group = report.group("mesh bridge", "all", "itself");
    for near in [Kaa, Moleculer, Postman] {
        let rule = format!("two routes in two copies each get every {near} event once");
        group.case(Other, &rule, two_routes(lab, near)).await;
        let rule = format!("SIGTERM of a copy under a stream of {near} events loses none");
        group.case(Other, &rule, rolling_stop(lab, near)).await;
    }
    for near in [Kaa, Moleculer, Postman, Dripline] {
        let rule = format!("{near} events stay in order on two threads");
        group.case(Other, &rule, in_order(lab, near)).await;
    }
    let group = report.group("mesh bridge", "all", "Moleculer 0.14");
    let rule = "a broadcast stays one, crosses once by two copies, and can be asked for";
    group.case(Other, rule, broadcasts(lab)).await;
    group.case(Other, "a download of the bytes 123 stays bytes", download(lab)).await;
}

async fn two_routes(lab: &Lab, near: Protocol) -> Result<()> {
    let near = MeshFixture::new(lab, near).await?;
    let (name, _) = event(&near, "");
    let (mut routes, mut listeners) = (Vec::new(), Vec::new());
    for _ in 0..2 {
        let far = MeshFixture::new(lab, Protocol::Moleculer).await?;
        routes.push(event_route((&near.url, &name), (&far.url, "out")));
        listeners.push(Listener::start(&far.url, "out").await?);
    }
    let (file, reordered) = (routes.concat(), [&*routes[1], &*routes[0]].concat());
    let mut copies = [Bridge::start(lab, &file).await?, Bridge::start(lab, &reordered).await?];
    send(&sender(&near.url, &name, 2).await?, &name, 0..100).await?;
    for listener in &listeners {
        listener.take(100).await?;
    }
    for copy in &mut copies {
        copy.stop().await?;
    }
    for listener in &listeners {
        listener.gets_each_once(100).await?;
    }
    Ok(())
}

async fn rolling_stop(lab: &Lab, near: Protocol) -> Result<()> {
    let (near, far) =
        (MeshFixture::new(lab, near).await?, MeshFixture::new(lab, Protocol::Kaa).await?);
    let ((name, _), (out, _)) = (event(&near, ""), event(&far, ""));
    let listener = Listener::start(&far.url, &out).await?;
    let file = event_route((&near.url, &name), (&far.url, &out));
    let _staying = Bridge::start(lab, &file).await?;
    let member = sender(&near.url, &name, 1).await?;
    let (sent, done) = (Cell::new(0), Cell::new(false));
    let stream = async {
        while !done.get() {
            let burst = (sent.get()..sent.get() + 10).map(|n| send(&member, &name, [n]));
            futures_util::future::try_join_all(burst).await?;
            sent.set(sent.get() + 10);
            tokio::time::sleep(std::time::Duration::from_millis(5)).await;
        }
        Ok(())
    };
    let restarts = async {
        for _ in 0..3 {
            let mut copy = Bridge::start(lab, &file).await?;
            let busy = async || copy.counters(1).await.is_ok_and(|[passed, ..]| passed > 20);
            until("the copy takes its share", busy).await?;
            copy.stop().await?;
        }
        done.set(true);
        anyhow::Ok(())
    };
    tokio::try_join!(stream, restarts)?;
    listener.gets_each_once(sent.get()).await
}

async fn in_order(lab: &Lab, near: Protocol) -> Result<()> {
    const COUNT: u64 = 1000;
    let (near, far) =
        (MeshFixture::new(lab, near).await?, MeshFixture::new(lab, Protocol::Kaa).await?);
    let ((name, _), (out, _)) = (event(&near, ""), event(&far, ""));
    let listener = Listener::start(&far.url, &out).await?;
    let bridge = Bridge::start(lab, &event_route((&near.url, &name), (&far.url, &out))).await?;
    let member = sender(&near.url, &name, 1).await?;
    send(&member, &name, [0]).await?;
    // Events that arrive in a burst are the ones that can overtake each other.
    bridge.process.signal("STOP")?;
    send(&member, &name, 1..COUNT).await?;
    bridge.process.signal("CONT")?;
    let numbers = listener.take(COUNT).await?;
    let misplaced = numbers.iter().zip(0..).filter(|(n, expected)| *n != expected).count();
    ensure!(misplaced == 0, "{misplaced} of {COUNT} events are out of place");
    bridge.reaches(1, [COUNT, 0, 0, 0]).await
}

async fn broadcasts(lab: &Lab) -> Result<()> {
    let near = MeshFixture::new(lab, Protocol::Moleculer).await?;
    let far = MeshFixture::new(lab, Protocol::Moleculer).await?;
    let (a, b) = tokio::try_join!(node(lab, &far.url), node(lab, &far.url))?;
    let asking = event_route((&near.url, "ask"), (&far.url, "heard.asked"));
    let file = event_route((&near.url, "cache.clean"), (&far.url, "heard.clean"))
        + &asking.replace("\"heard.asked\"", "\"heard.asked\", broadcast = true");
    let (first, mut second) = (Bridge::start(lab, &file).await?, Bridge::start(lab, &file).await?);
    let (mut source, mut instances) = (node(lab, &near.url).await?, [a, b]);
    source.ask(&json!({ "send": "broadcast", "name": "cache.clean", "count": 100 })).await?;
    source.ask(&json!({ "send": "emit", "name": "ask", "count": 100 })).await?;
    for instance in &mut instances {
        heard(instance, 200).await?;
    }
    // The copy that was passing broadcasts on dies without a word, and the other takes over.
    drop(first);
    let member = mesh_cli::join(&near.url, Limits::default()).await?;
    let mut last = Event::new("cache.clean", r#"{"n":100}"#);
    last.broadcast = true;
    member.emit(last).await?;
    second.reaches(1, [1, 0, 0, 0]).await?;
    second.stop().await?;
    for instance in &mut instances {
        let all = heard(instance, 201).await?;
        assert!(all.iter().all(|event| event["type"] == "broadcast"));
        let count = |name| all.iter().filter(|event| event["name"] == name).count();
        assert_eq!([count("heard.clean"), count("heard.asked")], [101, 100]);
    }
    Ok(())
}

async fn download(lab: &Lab) -> Result<()> {
    let near = MeshFixture::new(lab, Protocol::Moleculer).await?;
    let far = MeshFixture::new(lab, Protocol::Moleculer).await?;
    let (web, lab_mesh) = (
        MeshFixture::new(lab, Protocol::Postman).await?,
        MeshFixture::new(lab, Protocol::Dripline).await?,
    );
    let (mut caller, _files) = tokio::try_join!(node(lab, &near.url), node(lab, &far.url))?;
    let (http, dripline) = (
        mesh_cli::join(&web.url, Limits::default()).await?,
        mesh_cli::join(&lab_mesh.url, Limits::default()).await?,
    );
    let (backend, front, sensor) = (web.target(), web.target(), lab_mesh.target());
    let file = async |request: Request| {
        let mut response = Response::new("123");
        let name = if request.target.ends_with("json") { "json" } else { "octet-stream" };
        response.headers.push(("Content-Type".into(), format!("application/{name}")));
        Ok(response)
    };
    http.serve(&backend, Arc::new(file)).await?;
    let routes = [
        route((&near.url, "front.node"), (&far.url, "files.download")),
        route((&near.url, "front.file"), (&web.url, &format!("{backend}/file"))),
        route((&near.url, "front.json"), (&web.url, &format!("{backend}/json"))),
        route((&web.url, &front), (&far.url, "files.download")),
        route((&lab_mesh.url, &sensor), (&far.url, "files.download")),
    ];
    let bridge = Bridge::start(lab, &routes.concat()).await?;
    let member = mesh_cli::join(&near.url, Limits::default()).await?;
    member.call(Request::new("front.json", "")).await?;
    for (action, expected) in [
        ("front.node", json!({ "bytes": "123" })),
        ("front.file", json!({ "bytes": "123" })),
        ("front.json", json!({ "reply": 123 })),
    ] {
        assert_eq!(caller.ask(&json!({ "download": action })).await?, expected, "{action}");
    }
    let response = http.call(Request::new(front, "")).await?;
    let label = ("content-type".to_owned(), "application/octet-stream".to_owned());
    assert_eq!((&response.payload[..], response.headers.contains(&label)), (&b"123"[..], true));
    assert_eq!(dripline.call(Request::new(sensor, "")).await?.payload, "\"123\"");
    bridge.reaches(3, [2, 0, 0, 0]).await
}
