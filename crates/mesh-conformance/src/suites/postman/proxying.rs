//! The sidecar as a reverse proxy, where possible beside nginx in front of the same backend.

use std::process::Command;

use anyhow::{Context, Result};
use serde_json::json;
use tokio::{
    io::{AsyncWriteExt, BufReader},
    net::TcpStream,
};

use super::{
    fixture::{Implementation, Implementation::Ours, Pair, Sidecar, SidecarFixture, listening},
    http::{self, Backend, Http, compose},
};
use crate::{
    lab::{self, Process, free_port, until},
    report::{Direction::Other, Group},
};

pub(super) async fn run(fixture: &SidecarFixture, group: &Group) {
    let rule = "a redirect to the backend leads to its service, as behind nginx";
    group.case(Other, rule, redirects(fixture)).await;
    let rule = "http.redirects relays a redirect as it is, or follows it anywhere";
    group.case(Other, rule, redirect_settings(fixture)).await;
    let rule = "the redirect of a foreign instance stays in its service";
    group.case(Other, rule, foreign_redirect(fixture)).await;
    let rule = "a request waits out a restart of the only backend";
    group.case(Other, rule, restart(fixture)).await;
    let rule = "an outage lasts for retry_after, with Retry-After and a log line";
    group.case(Other, rule, retry_after(fixture)).await;
    let rule = "unescaped JSON in a query is delivered, as by nginx, and bodies are untouched";
    group.case(Other, rule, raw_query(fixture)).await;
    let rule = "the backend gets the original host and prefix, and nosniff holds, as behind nginx";
    group.case(Other, rule, headers(fixture)).await;
    let rule = "an endless event stream, a WebSocket and use as HTTP_PROXY get a 501";
    group.case(Other, rule, refusals(fixture)).await;
    let rule = "a broken response is logged with its cause, and counted as an error";
    group.case(Other, rule, broken_response(fixture)).await;
    group.case(Other, "--check reads the file and connects to nothing", check(fixture)).await;
}

/// nginx, set up to serve `pair`'s backend under the same path as the sidecars do.
async fn nginx(fixture: &SidecarFixture, pair: &Pair) -> Result<(Process, u16)> {
    let program = lab::find("nginx").context("nginx is missing; run: cargo xtask setup")?;
    let (port, name, backend) = (free_port()?, &pair.service.name, pair.backend.port);
    let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
    let folders = folders.map(|kind| format!("{kind}_temp_path {kind};")).concat();
    let config = format!(
        "daemon off; master_process off; pid pid; events {{}}
         http {{ access_log off; absolute_redirect off; {folders}
           server {{ listen 127.0.0.1:{port};
             location /{name}/ {{
               proxy_pass http://127.0.0.1:{backend}/;
               proxy_redirect default;
               proxy_redirect / /{name}/;
               proxy_set_header X-Forwarded-Host $http_host;
               proxy_set_header X-Forwarded-Prefix /{name};
             }} }} }}"
    );
    let mut command = Command::new(program);
    command.args(["-e", "stderr", "-p"]).arg(fixture.lab.folder("nginx")?);
    let mut process =
        fixture.lab.spawn(command.arg("-c").arg(fixture.lab.file("nginx.conf", config)?))?;
    listening(&mut process, "127.0.0.1", port).await?;
    Ok((process, port))
}

fn redirect(status: u16, location: &str) -> Vec<u8> {
    compose(&format!("HTTP/1.1 {status} Moved"), &[&format!("Location: {location}")], b"")
}

async fn logged(sidecar: &Sidecar, text: &str) -> Result<()> {
    until(&format!("{text:?} is logged"), async || sidecar.process.log().contains(text)).await
}

async fn redirects(fixture: &SidecarFixture) -> Result<()> {
    let pair = fixture.pair(Ours, Ours).await?;
    let ((_nginx, nginx), name) = (nginx(fixture, &pair).await?, &pair.service.name);
    let own = format!("http://127.0.0.1:{}", pair.backend.port);
    for (location, expected) in [
        (format!("{own}/items/?at=12:30"), format!("/{name}/items/?at=12:30")),
        (format!("{own}/{name}/5"), format!("/{name}/{name}/5")),
        ("/billing/new".into(), format!("/{name}/billing/new")),
        ("https://login.example/a".into(), "https://login.example/a".into()),
        ("http://127.0.0.1:1/a".into(), "http://127.0.0.1:1/a".into()),
    ] {
        pair.backend.answer_with(redirect(308, &location));
        for port in [nginx, pair.caller.port] {
            let response = http::get(port, &format!("/{name}/{name}/a")).await?;
            assert_eq!((response.status(), response.header("Location")), (308, Some(&*expected)));
            assert_eq!(response.header("Postman-Location"), None);
        }
    }
    Ok(())
}

async fn redirect_settings(fixture: &SidecarFixture) -> Result<()> {
    let (backend, other) = (Backend::start().await?, Backend::start().await?);
    let builder = |lines| fixture.builder(Ours).backend(backend.port).http(lines).start();
    let (relay, follow) =
        tokio::try_join!(builder("redirects = 'relay'"), builder("redirects = 'follow'"))?;
    backend.answer_with(redirect(302, "/billing/new"));
    let response = http::get(follow.port, &format!("/{}/", relay.name)).await?;
    assert_eq!(response.header("Location"), Some("/billing/new"));

    let line = format!("POST /{}/", follow.name);
    assert_eq!(http::send(relay.port, &line, &[], b"").await?.status(), 502);
    logged(&follow, "redirected 10 times").await?;
    backend.answer_with(redirect(307, &format!("http://127.0.0.1:{}/there", other.port)));
    let response = http::send(relay.port, &line, &["Authorization: secret"], b"tea").await?;
    assert_eq!((response.status(), &*response.text()), (200, "tea"));
    let request = other.request(1).await?;
    assert_eq!((request.word(1), request.header("Authorization")), ("/there", None));
    Ok(())
}

async fn foreign_redirect(fixture: &SidecarFixture) -> Result<()> {
    let pair = fixture.pair(Ours, Implementation::Spec).await?;
    pair.backend.answer_with(redirect(303, "/billing/new"));
    let expected = format!("/{}/billing/new", pair.service.name);
    assert_eq!(pair.get("/").await?.header("Location"), Some(&*expected));
    Ok(())
}

/// A Go instance follows its backend's redirects, so a Go caller's client has never seen one.
pub(super) async fn go_caller_redirect(
    fixture: &SidecarFixture,
    peer: Implementation,
) -> Result<()> {
    let pair = fixture.pair(peer, Ours).await?;
    for (status, method, body) in [(308, "POST", "tea"), (303, "GET", "")] {
        let location = format!("http://127.0.0.1:{}/items/?at=12:30", pair.backend.port);
        pair.backend.answer_once_with(redirect(status, &location));
        let response = pair.send("POST", "/items", &["Authorization: secret"], b"tea").await?;
        assert_eq!((response.status(), &*response.text()), (200, body));
        let last = pair.backend.requests().pop().context("no request arrived")?;
        assert_eq!(last.start, format!("{method} /items/?at=12:30 HTTP/1.1"));
        assert_eq!(last.header("Authorization"), Some("secret"));
    }
    let created = format!("http://127.0.0.1:{}/items/a:b", pair.backend.port);
    pair.backend.answer_with(redirect(201, &created));
    let expected = format!("/{}/items/a%3Ab", pair.service.name);
    assert_eq!(pair.get("/").await?.header("Location"), Some(&*expected));
    Ok(())
}

async fn restart(fixture: &SidecarFixture) -> Result<()> {
    let port = free_port()?;
    let service = fixture.builder(Ours).backend(port).http("fwd_restart_wait = 40").start().await?;
    let line = format!("POST /{}/", service.name);
    let restarted = async {
        // By then the request has used up its returns to the queue.
        let returns = async || service.process.log().matches("unhealthy").count() >= 3;
        until("the request has found the backend down", returns).await?;
        tokio::time::sleep(std::time::Duration::from_millis(300)).await;
        Backend::start_on(port).await
    };
    let (response, backend) =
        tokio::try_join!(http::send(service.port, &line, &[], b"tea"), restarted)?;
    assert_eq!((response.status(), &*response.text()), (200, "tea"));
    assert_eq!(backend.requests().len(), 1);
    Ok(())
}

async fn retry_after(fixture: &SidecarFixture) -> Result<()> {
    let port = free_port()?;
    let service = fixture.builder(Ours).backend(port).http("fwd_restart_wait = 0").start();
    let hasty = fixture.builder(Ours).message("receive_timeout = 60\nretry_after = 1").start();
    let (service, hasty) = tokio::try_join!(service, hasty)?;
    let target = format!("/{}/", service.name);
    for (caller, seconds) in [(&service, "60"), (&hasty, "1")] {
        let response = http::get(caller.port, &target).await?;
        assert_eq!((response.status(), response.header("Retry-After")), (503, Some(seconds)));
        logged(caller, &format!("calls to it fail for {seconds}s")).await?;
    }
    let _backend = Backend::start_on(port).await?;
    let served = async || http::get(hasty.port, &target).await.is_ok_and(|r| r.status() == 200);
    until("the shorter outage is over", served).await?;
    let remembered = http::get(service.port, &target).await?;
    let left: u64 = remembered.header("Retry-After").context("no Retry-After")?.parse()?;
    assert!(remembered.status() == 503 && (1..=60).contains(&left));
    Ok(())
}

async fn raw_query(fixture: &SidecarFixture) -> Result<()> {
    let pair = fixture.pair(Ours, Ours).await?;
    let (_nginx, nginx) = nginx(fixture, &pair).await?;
    let line = format!("POST /{}/a?f={{\"a\":1}}&g=<`>|[]", pair.service.name);
    let body = b"GET /\"x\" HTTP/1.1\r\n\r\n";
    let sized = compose(&format!("{line} HTTP/1.1"), &["Host: a"], body);
    let head = format!(
        "{line} HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n{:x}\r\n",
        body.len()
    );
    let chunked = [head.as_bytes(), body, b"\r\n0\r\n\r\n"].concat();
    for port in [nginx, pair.caller.port] {
        let mut connection = BufReader::new(TcpStream::connect(("127.0.0.1", port)).await?);
        for request in [&sized, &chunked, &sized] {
            connection.write_all(request).await?;
            assert_eq!(Http::read(&mut connection).await?.body, body);
        }
    }
    let escapes = [("%22", "\""), ("%3C", "<"), ("%60", "`"), ("%3E", ">")];
    let targets = pair.backend.requests().into_iter().map(|request| {
        escapes.iter().fold(request.word(1).to_owned(), |text, (from, to)| text.replace(from, to))
    });
    assert_eq!(Vec::from_iter(targets), ["/a?f={\"a\":1}&g=<`>|[]"; 6]);
    Ok(())
}

async fn headers(fixture: &SidecarFixture) -> Result<()> {
    let pair = fixture.pair(Ours, Ours).await?;
    let ((_nginx, nginx), name) = (nginx(fixture, &pair).await?, &pair.service.name);
    let nosniff = ["X-Content-Type-Options: nosniff"];
    pair.backend.answer_with(compose("HTTP/1.1 200 OK", &nosniff, b"<html><p>"));
    let forwarded = || {
        let last = pair.backend.requests().pop().unwrap_or_default();
        ["Host", "Prefix"].map(|part| last.header(&format!("X-Forwarded-{part}")).map(String::from))
    };
    for port in [nginx, pair.caller.port] {
        let request = compose(&format!("GET /{name}/ HTTP/1.1"), &["Host: shop.test:81"], b"");
        let response = http::exchange(port, &request).await?;
        assert_eq!((response.status(), response.header("Content-Type")), (200, None));
        assert_eq!(forwarded(), [Some("shop.test:81".into()), Some(format!("/{name}"))]);
    }
    let outer = ["X-Forwarded-Host: shop.test", "X-Forwarded-Prefix: /api/"];
    pair.send("GET", "/", &outer, b"").await?;
    assert_eq!(forwarded(), [Some("shop.test".into()), Some(format!("/api/{name}"))]);
    Ok(())
}

async fn refusals(fixture: &SidecarFixture) -> Result<()> {
    let pair = fixture.pair(Ours, Ours).await?;
    let (port, name) = (pair.caller.port, &pair.service.name);
    let refused = |response: Http, cause| {
        assert_eq!((response.status(), &response.json()["code"]), (501, &json!("unsupported")));
        assert!(response.text().contains(cause), "{}", response.text());
    };
    let upgrade = ["Upgrade: websocket", "Connection: Upgrade"];
    refused(pair.send("GET", "/", &upgrade, b"").await?, "WebSocket");
    refused(http::get(port, &format!("http://billing/{name}/")).await?, "HTTP_PROXY");
    refused(http::send(port, "CONNECT billing:443", &[], b"").await?, "HTTP_PROXY");
    assert_eq!(pair.backend.requests(), []);
    assert_eq!(pair.send("GET", "/", &["Upgrade: h2c"], b"").await?.status(), 200);
    assert_eq!(http::get(port, &format!("http://localhost:{port}/{name}/")).await?.status(), 200);

    let events = "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\
                  Transfer-Encoding: chunked\r\n\r\n9\r\ndata: 1\n\n\r\n";
    pair.backend.answer_with(format!("{events}0\r\n\r\n"));
    assert_eq!(pair.get("/").await?.text(), "data: 1\n\n");
    pair.backend.answer_with(events);
    refused(pair.get("/").await?, "text/event-stream did not end");
    Ok(())
}

async fn broken_response(fixture: &SidecarFixture) -> Result<()> {
    let pair = fixture.pair(Ours, Ours).await?;
    assert_eq!(pair.get("/").await?.status(), 200);
    pair.backend.answer_with("HTTP/1.1 200 OK\r\nno colon\r\n\r\n");
    assert_eq!(pair.get("/items?token=hunter2").await?.status(), 502);
    logged(&pair.service, "no whole response from the backend: invalid HTTP header").await?;
    logged(&pair.caller, "answered 502").await?;
    for (sidecar, direction, other) in
        [(&pair.caller, "outgoing", &pair.service), (&pair.service, "incoming", &pair.caller)]
    {
        let log = sidecar.process.log();
        assert!(log.contains("/items") && !log.contains("hunter2"), "{log}");
        let stats = http::get(sidecar.dashboard, "/stats/services").await?.json();
        let stats = &stats[direction][&other.name];
        assert_eq!([&stats["requests"], &stats["errors"]], [2, 1]);
        assert!(stats["latency_ms"]["p99"].as_f64() > Some(0.0));
        let overview = http::get(sidecar.dashboard, "/").await?.text();
        assert!(overview.contains("<td class=\"bad\">1</td>"), "{overview}");
        assert!(overview.contains("<rect class=\"bad\""), "{overview}");
    }
    Ok(())
}

async fn check(fixture: &SidecarFixture) -> Result<()> {
    let listener = Backend::start().await?;
    let broker = format!("u:hunter2@127.0.0.1:{}", listener.port);
    for (config, status, text) in [
        (format!("broker.uri = 'amqp://{broker}'"), 0, "message.retry_after = 60 s"),
        (format!("broker.uri = 'amqp://{broker}?wiat=true'"), 1, "did you mean \"wait\""),
        (format!("broker.uri = 'amqps://{broker}?ca=absent.pem'"), 1, "absent.pem"),
        ("dashboard.listen_port = 8130".into(), 1, "are the same"),
    ] {
        let mut command = lab::program("postman")?;
        command.args(["--check", "-config"]).arg(fixture.lab.file("a.toml", config)?);
        let output = fixture.lab.output(&mut command, b"").await?.expect(status)?;
        let printed = output.text() + &output.stderr;
        assert!(printed.contains(text) && !printed.contains("hunter2"), "{printed}");
    }
    assert_eq!(listener.connections(), 0);
    Ok(())
}
