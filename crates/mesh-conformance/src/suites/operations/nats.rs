//! NATS: permissions, logins by key, and rolling restarts.

use std::{
    collections::HashSet,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use mesh_cli::Protocol;
use mesh_core::{
    ErrorKind::{Denied, Invalid, Login, Unreachable},
    kit::Task,
    mesh::Request,
    transport::{LinkState, pubsub::Subject},
};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use serde_json::Value;
use tokio::net::{TcpListener, TcpStream};

use super::{
    calling_throughout, cases, emit_is_refused, failure, next, pubsub, send, serving,
    until_carried, until_logged, with_login,
};
use crate::{
    faults::fixture::{ProtocolFixture, echo},
    lab::{self, Authority, Kind, Lab, MAX_WAIT, Server, Setup, free_port, until},
    report::Report,
};

pub(super) async fn run(lab: &Lab, report: &Report) {
    let group = report.group("operations", Kind::Nats.label(), "-");
    cases! { group;
        "a call or event that may not be published is Denied, in the server's words" => denied(lab),
        "a revoked permission is reported, and works again once restored" => revoked(lab),
        "a user limited to MOL.> leaves no violation in the server's log" => quiet(lab),
        "an nkey or a creds file logs in" => keys(lab),
        "tls_first reaches a server that begins with the handshake" => tls_first(lab),
        "headers arrive with their message" => headers(lab),
        "lame-duck mode loses and repeats no Moleculer call" => lame_duck(lab, Protocol::Moleculer),
        "lame-duck mode loses and repeats no Kaa call" => lame_duck(lab, Protocol::Kaa),
        "advertised servers are dialled only if asked, and no event is lost in moving" => advertised(lab),
    }
}

/// `admin` may do anything, and `app` has these permissions.
fn users(permissions: &str) -> String {
    format!(
        "authorization {{ timeout: 30, users: [ {{ user: admin, password: x }}\n\
         {{ user: app, password: x, permissions: {{ {permissions} }} }} ] }}"
    )
}

async fn with_users(lab: &Lab, permissions: &str) -> Result<(Server, String, String)> {
    let server = lab.private(Setup::new(Kind::Nats).config(users(permissions))).await?;
    let [admin, app] = ["admin:x", "app:x"].map(|login| with_login(&server.url(), login));
    Ok((server, admin, app))
}

async fn denied(lab: &Lab) -> Result<()> {
    let forbidden = r#"publish: { deny: ["*.REQ.>", "*.EVENT.>", "kaa.>"] }"#;
    let (_server, admin, app) = with_users(lab, forbidden).await?;
    for protocol in [Protocol::Moleculer, Protocol::Kaa] {
        let fixture =
            ProtocolFixture::new(lab, protocol, Kind::Nats, admin.clone()).with_long_timeouts();
        let (service, limited) = (fixture.serve(echo).await?, fixture.via(app.clone()));
        let caller = limited.join().await?;
        for _ in 0..3 {
            let call = caller.call(fixture.request("x", MAX_WAIT)).await;
            ensure!(!failure(call, Denied, "Permissions Violation for Publish")?.may_have_run());
        }
        let _listening = match protocol {
            Protocol::Moleculer => Some(service.listen(&fixture.target(), "group").await?),
            _ => None,
        };
        // A Moleculer emit waits for the discovery time.
        let brief = if protocol == Protocol::Kaa { limited } else { limited.with("discovery=3s") };
        emit_is_refused(lab, &brief, "Permissions Violation").await?;
    }
    Ok(())
}

async fn revoked(lab: &Lab) -> Result<()> {
    let all = r#"subscribe: ">""#;
    let (server, admin, app) = with_users(lab, all).await?;
    let fixture = ProtocolFixture::new(lab, Protocol::Moleculer, Kind::Nats, admin.clone())
        .with_long_timeouts();
    let (service, caller) = (serving(lab, &fixture.via(app.clone())).await?, fixture.join().await?);
    let (admin, app) = (pubsub(&admin).await?, pubsub(&app).await?);
    let mut plain = app.subscribe("taken.a", None).await?;
    let mut shared = app.subscribe("taken.b", Some("group")).await?;
    let mut kept = app.subscribe("kept", None).await?;
    send(&*app, "taken.c", "").await?;

    let fewer = r#"subscribe: "kept", publish: { deny: "taken.>" }"#;
    server.reload(&users(fewer)).await?;
    until_logged(&service, "Permissions Violation for Subscription").await?;
    until("its health says so", async || app.check_health().is_err()).await?;
    failure(app.check_health(), Denied, "taken.")?;
    until("publishing is denied", async || send(&*app, "taken.c", "").await.is_err()).await?;
    until_carried(&*admin, "kept", &mut kept).await?;

    server.reload(&users(all)).await?;
    until_carried(&*app, "taken.a", &mut plain).await?;
    until_carried(&*admin, "taken.b", &mut shared).await?;
    until("it is healthy", async || app.check_health().is_ok()).await?;
    assert_eq!(*app.link().borrow(), LinkState::Up(0));
    fixture.until_served(&*caller).await
}

async fn quiet(lab: &Lab) -> Result<()> {
    let (server, _, app) = with_users(lab, r#"publish: "MOL.>", subscribe: "MOL.>""#).await?;
    let fixture = ProtocolFixture::new(lab, Protocol::Moleculer, Kind::Nats, app)
        .with("namespace=")
        .with_long_timeouts();
    let (service, caller) = (fixture.serve(echo).await?, fixture.join().await?);
    fixture.echoes(&*caller, "quiet").await?;
    tokio::join!(service.shutdown(), caller.shutdown());
    // A violation of this case's own shows that the log has caught up.
    failure(send(&*pubsub(&fixture.broker).await?, "marker", "").await, Denied, "marker")?;
    until("the marker is logged", async || server.log().await.contains("marker")).await?;
    let log = server.log().await;
    ensure!(log.matches("Violation").count() == 1, "{log}");
    Ok(())
}

async fn keys(lab: &Lab) -> Result<()> {
    let made = lab.output(&mut lab::node("brokers/nats-keys.js")?, b"").await?.expect(0)?;
    let made: Value = serde_json::from_slice(&made.stdout)?;
    let [user, seed, account, operator_jwt, account_jwt, user_jwt] =
        ["user", "seed", "account", "operator_jwt", "account_jwt", "user_jwt"]
            .map(|name| made[name].as_str().unwrap_or_default());
    let creds = format!(
        "-----BEGIN NATS USER JWT-----\n{user_jwt}\n------END NATS USER JWT------\n\n\
         -----BEGIN USER NKEY SEED-----\n{seed}\n------END USER NKEY SEED------\n"
    );
    let by_key = format!("authorization {{ timeout: 30, users: [ {{ nkey: {user} }} ] }}");
    let by_jwt = format!(
        "operator: {:?}\nresolver: MEMORY\nresolver_preload: {{ {account}: {account_jwt:?} }}\n\
         authorization {{ timeout: 30 }}",
        lab.file("operator.jwt", operator_jwt)?
    );
    for (config, option, content) in
        [(by_key, "nkey", format!("{seed}\n")), (by_jwt, "creds", creds)]
    {
        let server = lab.private(Setup::new(Kind::Nats).config(config)).await?;
        let url = |content: &str| {
            anyhow::Ok(format!(
                "{}?{option}={}",
                server.url(),
                lab.file("user", content)?.display()
            ))
        };
        for content in [content.clone(), format!("\u{FEFF}{}", content.replace('\n', "\r\n"))] {
            let bus = pubsub(&url(&content)?).await?;
            until_carried(&*bus, "a", &mut bus.subscribe("a", None).await?).await?;
        }
        failure(pubsub(&server.url()).await, Login, "creds=FILE")?;
        let damaged = content.replace(seed, &format!("{}{}", &seed[..20], &seed[21..]));
        failure(pubsub(&url(&damaged)?).await, Invalid, "seed is damaged")?;
        let inline = pubsub(&format!("{}?{option}={seed}", server.url())).await;
        ensure!(!format!("{:?}", failure(inline, Invalid, "path of a file")?).contains(seed));
    }
    Ok(())
}

/// Debian's server is too old for `handshake_first`, so a TLS proxy before it plays that part.
async fn tls_first(lab: &Lab) -> Result<()> {
    let (authority, server) = (Authority::new(lab).await?, lab.shared(Kind::Nats).await?);
    let chain = vec![CertificateDer::from_pem_file(authority.path("server.pem"))?];
    let key = PrivateKeyDer::from_pem_file(authority.path("server.key"))?;
    let config = rustls::ServerConfig::builder_with_provider(crate::standin::auth::provider())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, key)?;
    let (acceptor, upstream) = (tokio_rustls::TlsAcceptor::from(Arc::new(config)), server.port());
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("tls://{}?ca={}", listener.local_addr()?, authority.path("ca.pem"));
    let _proxy = Task::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            if let Ok(mut client) = acceptor.accept(client).await
                && let Ok(mut server) = TcpStream::connect(("127.0.0.1", upstream)).await
            {
                let _ = tokio::io::copy_bidirectional(&mut client, &mut server).await;
            }
        }
    });
    failure(pubsub(&format!("{url}&connect_timeout=3s")).await, Unreachable, "tls_first=true")?;
    let (bus, subject) = (pubsub(&format!("{url}&tls_first=true")).await?, lab.unique("first"));
    until_carried(&*bus, &subject, &mut bus.subscribe(&subject, None).await?).await
}

async fn headers(lab: &Lab) -> Result<()> {
    let bus = pubsub(&lab.shared(Kind::Nats).await?.url()).await?;
    let (to, sent) = (Subject::new(lab.unique("headers"))?, [("A", "1"), ("b-c", "é: x")]);
    let mut inbox = bus.subscribe(to.as_str(), None).await?;
    bus.publish_with_headers(&to, Some(&to), &sent, "body".into()).await?;
    let message = next(&mut inbox).await?;
    assert_eq!(message.header_pairs().collect::<Vec<_>>(), sent);
    assert_eq!((message.status(), message.reply, message.payload), (None, Some(to), "body".into()));
    Ok(())
}

/// Two servers, of which one that is told to stop sends its clients away after 8 seconds.
async fn cluster(lab: &Lab) -> Result<[Server; 2]> {
    let ports = [free_port()?, free_port()?];
    let member = |own: usize| {
        lab.private(Setup::new(Kind::Nats).config(format!(
            "lame_duck_duration: 30s\nlame_duck_grace_period: 8s\n\
             cluster {{ name: c, listen: 127.0.0.1:{}, routes: [\"nats://127.0.0.1:{}\"] }}",
            ports[own],
            ports[1 - own]
        )))
    };
    let servers = [member(0).await?, member(1).await?];
    let (near, far) = (pubsub(&servers[0].url()).await?, pubsub(&servers[1].url()).await?);
    until_carried(&*near, "joined", &mut far.subscribe("joined", None).await?).await?;
    Ok(servers)
}

async fn lame_duck(lab: &Lab, protocol: Protocol) -> Result<()> {
    let [first, second] = cluster(lab).await?;
    let fixture = ProtocolFixture::new(
        lab,
        protocol,
        Kind::Nats,
        format!("{},{}", first.url(), second.url()),
    );
    let (fixture, runs) = (fixture.with_long_timeouts(), Arc::new(AtomicUsize::new(0)));
    let counted = runs.clone();
    let slow = move |request: Request| {
        counted.fetch_add(1, Relaxed);
        async {
            tokio::time::sleep(Duration::from_millis(30)).await;
            echo(request).await
        }
    };
    let (_service, caller) = (fixture.serve(slow).await?, fixture.join().await?);
    let restart = async {
        until("calls are running", async || runs.load(Relaxed) > 50).await?;
        // It ends as soon as its last client has left.
        first.end("USR2").await?;
        let before = runs.load(Relaxed);
        until("calls go on", async || runs.load(Relaxed) > before + 50).await
    };
    let sent = calling_throughout(&fixture, &*caller, restart).await?;
    assert_eq!(runs.load(Relaxed), sent);
    Ok(())
}

async fn advertised(lab: &Lab) -> Result<()> {
    let [first, second] = cluster(lab).await?;
    let (sender, staying) = (pubsub(&second.url()).await?, pubsub(&first.url()).await?);
    let moving = pubsub(&format!("{}?advertised=true", first.url())).await?;
    let (to, mut inbox) = (Subject::new("events")?, moving.subscribe("events", None).await?);
    until_carried(&*sender, "ready", &mut moving.subscribe("ready", None).await?).await?;
    let (mut stop, mut sent) = (Box::pin(first.end("USR2")), 0);
    loop {
        sender.publish(&to, None, sent.to_string().into()).await?;
        sent += 1;
        if let Ok(stopped) = tokio::time::timeout(Duration::from_millis(1), &mut stop).await {
            break stopped?;
        }
    }
    let mut received = HashSet::new();
    for _ in 0..sent {
        ensure!(received.insert(next(&mut inbox).await?.payload), "an event came twice");
    }
    let now_at = moving.server_info().context("no server")?.address;
    assert_eq!(now_at, format!("127.0.0.1:{}", second.port()));
    assert_eq!(*moving.link().borrow(), LinkState::Up(0));
    until("the other is down", async || *staying.link().borrow() == LinkState::Down).await
}
