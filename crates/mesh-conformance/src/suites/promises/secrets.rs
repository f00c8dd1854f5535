//! A password shows in no message and no log, however it is given.

use std::process::Command;

use anyhow::{Result, ensure};
use mesh_cli::Protocol;

use crate::{
    faults::fixture::ProtocolFixture,
    lab::{self, Kind, Lab, Setup},
    relay::{Break, Relay},
    report::{Direction::Other, Report},
};

const PASSWORD: &str = "hunter2secret";

pub(super) async fn run(lab: &Lab, report: &Report, kind: Kind, protocols: &[Protocol]) {
    // Mosquitto and nsqd, as set up here, take any login.
    let config = match kind {
        Kind::Nats => format!("authorization {{ user: app, password: {PASSWORD}, timeout: 30 }}"),
        Kind::Redis => format!("user default off\nuser app on >{PASSWORD} allchannels +@all"),
        Kind::Amqp => format!("default_user = app\ndefault_pass = {PASSWORD}"),
        _ => String::new(),
    };
    let server = tokio::sync::OnceCell::new();
    for &protocol in protocols {
        let case = async {
            let server =
                server.get_or_try_init(|| lab.private(Setup::new(kind).config(&config))).await?;
            let relay = Relay::start(server.port()).await?;
            let fixture = ProtocolFixture::new(lab, protocol, kind, relay.url(kind.scheme()));
            in_libraries(lab, &fixture, &relay).await?;
            in_programs(lab, &fixture).await
        };
        let rule = "a password given by URL, setter, file or environment shows nowhere";
        super::group(report, protocol, kind).case(Other, rule, case).await;
    }
}

fn logged_in(fixture: &ProtocolFixture, password: &str) -> ProtocolFixture {
    fixture.via(fixture.broker.replace("://", &format!("://app:{password}@")))
}

/// With every library's log at its most verbose, through a call, a reconnection and failures.
async fn in_libraries(lab: &Lab, fixture: &ProtocolFixture, relay: &Relay) -> Result<()> {
    let (runs, with_login) = (lab.file("runs", "")?, logged_in(fixture, PASSWORD));
    let caller = with_login.join().await?;
    hidden(&format!("{caller:?}"))?;
    let mut by_setter = fixture.echo_service(&runs)?;
    let mut service =
        lab.spawn(by_setter.args(["--trace", "--password", PASSWORD]))?.ready().await?;
    fixture.until_served(&*caller).await?;
    relay.end(Break::Reset);
    fixture.until_served(&*caller).await?;
    service.signal("KILL")?;
    service.wait().await?;
    ensure!(service.log().contains("TRACE"), "nothing was logged");
    hidden(&service.log())?;

    let nowhere =
        fixture.via(format!("{}://127.0.0.1:{}", fixture.kind.scheme(), lab::free_port()?));
    let mut failing =
        vec![logged_in(&nowhere, PASSWORD), with_login.with(format!("passwd={PASSWORD}"))];
    if !matches!(fixture.kind, Kind::Mqtt | Kind::Nsq) {
        failing.push(logged_in(fixture, &format!("{PASSWORD}2")));
    }
    for fixture in failing {
        fails_without_secret(lab, fixture.echo_service(&runs)?.arg("--trace")).await?;
    }
    Ok(())
}

/// `mesh` logs in and then fails, since the target has no name.
async fn in_programs(lab: &Lab, fixture: &ProtocolFixture) -> Result<()> {
    let mut by_environment = lab::program("mesh")?;
    by_environment.args(["-vvv", "serve", &logged_in(fixture, "${SECRET}").url(), "", "--echo"]);
    fails_without_secret(lab, by_environment.env("SECRET", PASSWORD)).await?;
    let (url, target) = (logged_in(fixture, PASSWORD).url(), fixture.target());
    let route = format!(
        "[[route]]\nserve = {{ url = {url:?}, target = \"\" }}\ncall = {{ url = {url:?}, target = {target:?} }}"
    );
    for file in [route.clone(), route.replacen("target", "target target", 1)] {
        let mut by_file = lab::program("mesh")?;
        fails_without_secret(
            lab,
            by_file.args(["-vvv", "bridge"]).arg(lab.file("bridge.toml", file)?),
        )
        .await?;
    }
    Ok(())
}

async fn fails_without_secret(lab: &Lab, command: &mut Command) -> Result<()> {
    let output = lab.output(command, b"").await?;
    ensure!(output.status != Some(0) && !output.stderr.is_empty(), "it did not fail: {output:?}");
    hidden(&(output.text() + &output.stderr))
}

/// Looks for the password as text, as a list of bytes and in hexadecimal.
fn hidden(output: &str) -> Result<()> {
    let bytes = format!("{:?}", PASSWORD.as_bytes());
    for form in [PASSWORD, bytes.trim_matches(['[', ']']), &hex::encode(PASSWORD)] {
        let line = output.lines().find(|line| line.contains(form));
        ensure!(line.is_none(), "the password shows in {line:?}");
    }
    Ok(())
}
