//! TLS, client certificates, logins and permissions, against each real broker.

use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use mesh_core::{
    ErrorKind::{self, Denied, Login, Tls, Unreachable},
    transport::LinkState,
};

use super::{BrokerFixture, amqp, next, pubsub, recovery::connect, refusal};
use crate::{
    lab::{Authority, Generation, Kind, Lab, Server, Setup, find, free_port},
    report::{Direction::Other, Report},
};

/// A password with characters that must be escaped in a URL.
const PASSWORD: &str = "s3cret/@?";
const LOGIN: &str = "app:s3cret%2F%40%3F";

pub(super) async fn run(lab: &Lab, report: &Report) -> Result<()> {
    let (ours, other) = (Authority::new(lab).await?, Authority::new(lab).await?);
    let each = [Kind::Nats, Kind::Redis, Kind::Mqtt, Kind::Amqp]
        .map(|kind| broker(lab, report, (kind, Generation::System), &ours, &other));
    futures_util::future::try_join_all(each).await?;
    let group = report.group("brokers", Kind::Nats.label(), "security");
    group.case(Other, "a user without a password is a token", token(lab)).await;
    group
        .case(
            Other,
            "a user with few permissions is refused or served, never kept waiting",
            permissions(lab),
        )
        .await;
    Ok(())
}

/// Runs the same cases on the current generation of the brokers that have one.
pub(super) async fn on_current(lab: &Lab, report: &Report) -> Result<()> {
    let (ours, other) = (Authority::new(lab).await?, Authority::new(lab).await?);
    let each = [Kind::Redis, Kind::Amqp]
        .map(|kind| broker(lab, report, (kind, Generation::Current), &ours, &other));
    futures_util::future::try_join_all(each).await.map(drop)
}

async fn broker(
    lab: &Lab,
    report: &Report,
    (kind, generation): (Kind, Generation),
    ours: &Authority,
    other: &Authority,
) -> Result<()> {
    let group = report.group("brokers", generation.label(kind), "security");
    let (server, port) = secured(lab, (kind, generation), ours).await?;
    let scheme = if kind == Kind::Nats { "tls".to_owned() } else { format!("{}s", kind.scheme()) };
    let (trust, identity) = (format!("ca={}", ours.path("ca.pem")), ours.identity());
    let good = format!("{scheme}://{LOGIN}@127.0.0.1:{port}?{trust}&{identity}");
    let rule = "TLS with a custom authority, a client certificate and a password";
    // A server that has just started is slow over its first handshake.
    let patient = format!("{good}&connect_timeout=60");
    group
        .case(Other, rule, exchange(BrokerFixture { url: patient, name: lab.unique("tls") }))
        .await;

    // In TLS 1.3 a server judges the client's certificate after the handshake, and its alert can
    // be overtaken by the reset of the socket.
    let late = &[Tls, Unreachable][..];
    let clear = lab.shared_of(kind, generation).await?.port();
    let refusals: [(&str, String, &[ErrorKind], &str); 8] = [
        ("a wrong password", good.replace(LOGIN, "app:s3cret"), &[Login], "login refused"),
        ("no login", good.replace(&format!("{LOGIN}@"), ""), &[Login], "login refused"),
        (
            "an unknown authority",
            good.replace(&ours.path("ca.pem"), &other.path("ca.pem")),
            &[Tls],
            "UnknownIssuer",
        ),
        (
            "a certificate for another name",
            good.replace("127.0.0.1", "localhost"),
            &[Tls],
            "not valid for",
        ),
        ("no client certificate", good.replace(&format!("&{identity}"), ""), late, "certificate"),
        (
            "a stranger's client certificate",
            good.replace(&identity, &other.identity()),
            late,
            "certificate",
        ),
        (
            "TLS to a server without it",
            good.replace(&format!(":{port}?"), &format!(":{clear}?")),
            late,
            "TLS",
        ),
        (
            "clear text to a TLS port",
            format!("{}://{LOGIN}@127.0.0.1:{port}", kind.scheme()),
            late,
            "TLS",
        ),
    ];
    for (what, url, kinds, cause) in refusals {
        let rule = format!("{what} fails, naming the cause");
        group.case(Other, &rule, refused(&url, kinds, cause)).await;
    }
    server.kill().await
}

/// A server that demands TLS, a client certificate and a login on the port that is returned.
async fn secured(
    lab: &Lab,
    (kind, generation): (Kind, Generation),
    authority: &Authority,
) -> Result<(Server, u16)> {
    let [ca, cert, key] = ["ca.pem", "server.pem", "server.key"].map(|file| authority.path(file));
    let port = free_port()?;
    let config = match kind {
        Kind::Nats => format!(
            "tls {{ ca_file: {ca:?}, cert_file: {cert:?}, key_file: {key:?}, verify: true, timeout: 30 }}\n\
             authorization {{ user: app, password: \"{PASSWORD}\", timeout: 30 }}"
        ),
        Kind::Redis => format!(
            "tls-port {port}\ntls-ca-cert-file {ca}\ntls-cert-file {cert}\ntls-key-file {key}\n\
             user default off\nuser app on >{PASSWORD} allchannels +@pubsub"
        ),
        Kind::Mqtt => {
            let passwords = lab.file("passwords", format!("app:{PASSWORD}\n"))?;
            let hash = find("mosquitto_passwd").context("mosquitto_passwd is missing")?;
            lab.output(Command::new(hash).arg("-U").arg(&passwords), b"").await?.expect(0)?;
            format!(
                "listener {port} 127.0.0.1\ncafile {ca}\ncertfile {cert}\nkeyfile {key}\n\
                 require_certificate true\nallow_anonymous false\npassword_file {}",
                passwords.display()
            )
        }
        _ => format!(
            "listeners.ssl.1 = 127.0.0.1:{port}\nssl_options.cacertfile = {ca}\n\
             ssl_options.certfile = {cert}\nssl_options.keyfile = {key}\n\
             ssl_options.verify = verify_peer\nssl_options.fail_if_no_peer_cert = true\n\
             default_user = app\ndefault_pass = {PASSWORD}"
        ),
    };
    let server = lab.private(Setup::new(kind).generation(generation).config(config)).await?;
    let port = if kind == Kind::Nats { server.port() } else { port };
    let listens = async || tokio::net::TcpStream::connect(("127.0.0.1", port)).await.is_ok();
    crate::lab::until("its TLS port is open", listens).await?;
    Ok((server, port))
}

/// Sends itself a message that fills many TLS records.
async fn exchange(fixture: BrokerFixture) -> Result<()> {
    let payload = Bytes::from(vec![7; 500_000]);
    let received = if fixture.url.starts_with("amqp") {
        let client = fixture.amqp().await?;
        let mut inbox = client.consume(amqp::queue(&fixture.name, None)).await?;
        amqp::send(&*client, &fixture.name, payload.clone()).await?;
        next(&mut inbox).await?.message.body
    } else {
        let bus = fixture.pubsub().await?;
        let mut inbox = bus.subscribe(&fixture.name, None).await?;
        pubsub::send(&*bus, &fixture.name, payload.clone()).await?;
        bus.flush().await?;
        next(&mut inbox).await?.payload
    };
    ensure!(received == payload);
    Ok(())
}

async fn refused(url: &str, kinds: &[ErrorKind], cause: &str) -> Result<()> {
    let Err(error) = connect(url).await else {
        bail!("it connected");
    };
    let text = format!("{error:?}");
    let named = error.to_string().to_lowercase().contains(&cause.to_lowercase());
    ensure!(kinds.contains(&error.kind()) && named && !text.contains("s3cret"), "{text}");
    Ok(())
}

async fn token(lab: &Lab) -> Result<()> {
    let server = lab
        .private(Setup::new(Kind::Nats).config("authorization { token: s3cret, timeout: 30 }"))
        .await?;
    let url = |token| server.url().replace("://", &format!("://{token}@"));
    refused(&url("s3cret2"), &[Login], "login refused").await?;
    exchange(BrokerFixture { url: url("s3cret"), name: "token".into() }).await
}

async fn permissions(lab: &Lab) -> Result<()> {
    let config = r#"authorization { timeout: 30, users: [
        { user: mute, password: x, permissions: { publish: "app.>", subscribe: ["app.>", "_INBOX.>"] } }
        { user: deaf, password: x, permissions: { publish: ">", subscribe: "app.>" } }
        { user: both, password: x, permissions: { publish: "app.>", subscribe: "app.>" } }
    ] }"#;
    let server = lab.private(Setup::new(Kind::Nats).config(config)).await?;
    for user in ["mute", "deaf", "both"] {
        // With so long a period, waiting out a missing answer would outlast the case.
        let url = server.url().replace("://", &format!("://{user}:x@")) + "?keepalive=600";
        let bus = BrokerFixture { url, name: String::new() }.pubsub().await?;
        assert_eq!(refusal(bus.subscribe("other", Some("group")).await), Some(Denied));
        let mut inbox = bus.subscribe("app.x", None).await?;
        let forbidden = refusal(pubsub::send(&*bus, "other", "").await);
        assert_eq!(forbidden, (user != "deaf").then_some(Denied));
        pubsub::send(&*bus, "app.x", user).await?;
        bus.flush().await?;
        inbox.stop().await;
        assert_eq!(next(&mut inbox).await?.payload, user);
        assert_eq!(*bus.link().borrow(), LinkState::Up(0));
        bus.close().await;
    }
    Ok(())
}
