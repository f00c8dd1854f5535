//! Our sidecar at both ends.

use std::process::Command;

use anyhow::Result;
use futures_util::future::try_join_all;
use postman::wire;

use super::{
    fixture::{Implementation::Ours, SidecarFixture},
    http::{self, Backend, Http, compose},
};
use crate::{
    lab::{self, free_port, until},
    report::{Direction::Other, Group},
};

pub(super) async fn run(fixture: &SidecarFixture, group: &Group) {
    let rule = "Location, cookies, escapes, a redirect and gzip reach curl unchanged";
    group.case(Other, rule, curl(fixture)).await;
    let rule = "a bad status or header entry from the queue is survived and not passed on";
    group.case(Other, rule, bad_messages(fixture)).await;
    let rule = "the healthy instance answers every call; with none, the outage is remembered";
    group.case(Other, rule, failover(fixture)).await;
    let rule = "an endpoint cannot change the server that is dialled";
    group.case(Other, rule, other_server(fixture)).await;
    let rule = "requests are served concurrently, over pooled connections";
    group.case(Other, rule, concurrency(fixture)).await;
    let rule = "a body over the limit gets 413 before it has been sent";
    group.case(Other, rule, large_bodies(fixture)).await;
    let rule = "a request that may have run is not repeated, unless it changes nothing";
    group.case(Other, rule, hang_up(fixture)).await;
    let rule = "SIGTERM finishes the requests under way in both directions";
    group.case(Other, rule, drain(fixture)).await;
    let rule = "the request of a killed instance is served by another";
    group.case(Other, rule, killed(fixture)).await;
}

async fn curl(fixture: &SidecarFixture) -> Result<()> {
    let port = free_port()?;
    let backend = fixture.lab.spawn(lab::python("postman/backend.py")?.arg(port.to_string()))?;
    let _backend = backend.ready().await?;
    let (caller, service) =
        (fixture.builder(Ours).start(), fixture.builder(Ours).backend(port).start());
    let (caller, service) = tokio::try_join!(caller, service)?;
    let mut curl = Command::new("curl");
    curl.args("-q -sS -i --compressed --noproxy * --data-binary @- -e http://r:1/".split(' '));
    curl.arg(format!("http://127.0.0.1:{}/{}/c%2Fd?q=a%20b", caller.port, service.name));
    let output = fixture.lab.output(&mut curl, b"\xff\0").await?.expect(0)?.stdout;
    assert!(output.ends_with(b"\r\n\r\n/c%2Fd?q=a%20b http://r:1/ \xff\0"));
    let response = Http::read(&output[..]).await?;
    assert_eq!(response.status(), 302);
    assert_eq!(
        response.without(&["Content-Length", "Date", "Postman-Id", "Server"]),
        [
            "Content-Encoding: gzip",
            "Location: http://x/y",
            "Set-Cookie: a=1; Path=/",
            "Set-Cookie: b=2"
        ]
    );
    Ok(())
}

async fn bad_messages(fixture: &SidecarFixture) -> Result<()> {
    let (pair, name) = (fixture.pair(Ours, Ours).await?, fixture.lab.unique("raw"));
    let mut raw = fixture.raw(&format!("postman.req.{name}")).await?;
    let target = format!("/{name}/");
    for (status_code, expected) in [(0, 502), (1000, 502), (200, 200)] {
        let answer = async {
            let request = wire::Request::from_bytes(raw.next().await?.body)?;
            let response = wire::Response {
                request_id: request.id,
                status_code,
                headers: vec!["no colon".into()],
                ..Default::default()
            };
            raw.publish(&request.response_queue, response.to_bytes()).await
        };
        let (response, ()) = tokio::try_join!(http::get(pair.caller.port, &target), answer)?;
        assert_eq!(response.status(), expected);
        assert!(!response.headers.concat().contains("colon"));
    }
    let request = wire::Request { headers: vec!["no colon".into()], ..Default::default() };
    let mut raw = fixture.raw(&fixture.lab.unique("postman.resp.")).await?;
    assert_eq!(raw.call(&pair.service.name, request).await?.status_code, 400);
    assert_eq!(pair.get("/").await?.status(), 200);
    assert_eq!(pair.backend.requests().len(), 1);
    Ok(())
}

async fn failover(fixture: &SidecarFixture) -> Result<()> {
    let pair = fixture.pair(Ours, Ours).await?;
    let name = pair.service.name.clone();
    let unhealthy = fixture.builder(Ours).named(&name).start().await?;
    for response in try_join_all((0..100).map(|_| pair.get("/"))).await? {
        assert_eq!(response.status(), 200);
    }
    assert_eq!(pair.backend.requests().len(), 100);
    let stats = http::get(unhealthy.dashboard, "/stats/requests").await?.json();
    assert_eq!(stats["incoming"]["last_minute"], serde_json::json!({}));

    drop(pair.backend);
    let target = format!("/{name}/");
    let reported = http::get(pair.caller.port, &target).await?;
    let revived = Backend::start().await?;
    let _well = fixture.builder(Ours).named(&name).backend(revived.port).start().await?;
    let remembered = http::get(pair.caller.port, &target).await?;
    for response in [reported, remembered] {
        assert_eq!(response.status(), 503);
        assert_eq!(response.json()["code"], "no_available_instances");
    }
    assert_eq!(revived.requests(), []);
    Ok(())
}

async fn other_server(fixture: &SidecarFixture) -> Result<()> {
    let (backend, other) = (Backend::start().await?, Backend::start().await?);
    let service = fixture.builder(Ours).backend(backend.port).start().await?;
    let mut raw = fixture.raw(&fixture.lab.unique("postman.resp.")).await?;
    for prefix in ["@", "//", "http://", "\\@"] {
        let request = wire::Request {
            endpoint: format!("{prefix}127.0.0.1:{}/", other.port).into(),
            headers: vec![format!("Host: 127.0.0.1:{}", other.port).into()],
            ..Default::default()
        };
        assert_eq!(raw.call(&service.name, request).await?.status_code, 200);
    }
    assert_eq!((backend.requests().len(), other.connections()), (4, 0));
    let host = format!("127.0.0.1:{}", backend.port);
    assert_eq!(backend.request(1).await?.header("Host"), Some(&*host));
    Ok(())
}

async fn concurrency(fixture: &SidecarFixture) -> Result<()> {
    let pair = fixture.pair(Ours, Ours).await?;
    let release = async {
        pair.backend.request(20).await?;
        pair.backend.release();
        Ok(())
    };
    tokio::try_join!(try_join_all((0..20).map(|_| pair.get("/held"))), release)?;
    for _ in 0..20 {
        assert_eq!(pair.get("/").await?.status(), 200);
    }
    // Not exactly 20: on a slow machine an idle connection may expire.
    assert!((20..30).contains(&pair.backend.connections()));
    Ok(())
}

async fn large_bodies(fixture: &SidecarFixture) -> Result<()> {
    let backend = Backend::start().await?;
    let builder = fixture.builder(Ours).backend(backend.port);
    let sidecar = builder.message("max_body_bytes = 1000\nreceive_timeout = 60").start().await?;
    let (port, line) = (sidecar.port, format!("POST /{}/", sidecar.name));
    let head = |framing| format!("{line} HTTP/1.1\r\nHost: a\r\n{framing}\r\n\r\n").into_bytes();
    let announced = head("Content-Length: 9000000000");
    let unfinished = [head("Transfer-Encoding: chunked"), b"FFFFFF\r\n".into(), vec![0; 1001]];
    for response in [
        http::exchange(port, &announced).await?,
        http::exchange(port, &unfinished.concat()).await?,
        http::send(port, &line, &[], &vec![0; 20 << 20]).await?,
    ] {
        assert_eq!(response.status(), 413);
        assert!(response.text().contains("1000 bytes (message.max_body_bytes)"));
    }
    assert_eq!(backend.requests(), []);
    assert_eq!(http::send(port, &line, &[], &[0; 1000]).await?.body, [0; 1000]);

    backend.answer_with(compose("HTTP/1.1 200 OK", &[], &[0; 1001]));
    assert_eq!(http::send(port, &line, &[], b"").await?.status(), 502);
    Ok(())
}

async fn hang_up(fixture: &SidecarFixture) -> Result<()> {
    let pair = fixture.pair(Ours, Ours).await?;
    pair.backend.answer_with("");
    for (method, seen) in [("POST", 1), ("GET", 3)] {
        assert_eq!(pair.send(method, "/", &[], b"").await?.status(), 502);
        assert_eq!(pair.backend.requests().len(), seen);
    }
    Ok(())
}

async fn drain(fixture: &SidecarFixture) -> Result<()> {
    let mut pair = fixture.pair(Ours, Ours).await?;
    let stop = async {
        pair.backend.request(1).await?;
        for sidecar in [&pair.caller, &pair.service] {
            sidecar.process.signal("TERM")?;
            let health = async || http::get(sidecar.dashboard, "/health").await;
            let stopping = async || health().await.is_ok_and(|health| health.status() == 503);
            until("the sidecar reports that it is stopping", stopping).await?;
        }
        // A backend that is still at work can still call out.
        assert_eq!(
            http::get(pair.service.port, "/nobody/").await?.json()["code"],
            "queue_not_found"
        );
        pair.backend.release();
        Ok(())
    };
    let (response, ()) = tokio::try_join!(pair.send("POST", "/held", &[], b"done"), stop)?;
    assert_eq!(response.text(), "done");
    assert!(pair.caller.process.wait().await?.success());
    assert!(pair.service.process.wait().await?.success());
    Ok(())
}

async fn killed(fixture: &SidecarFixture) -> Result<()> {
    let pair = fixture.pair(Ours, Ours).await?;
    let replace = async {
        pair.backend.request(1).await?;
        let second = fixture.builder(Ours).named(&pair.service.name).backend(pair.backend.port);
        let second = second.start().await?;
        pair.service.process.signal("KILL")?;
        pair.backend.request(2).await?;
        pair.backend.release();
        Ok(second)
    };
    let (response, _second) = tokio::try_join!(pair.get("/held"), replace)?;
    assert_eq!(response.status(), 200);
    Ok(())
}
