//! Redis: replicas, Sentinel and access lists.

use anyhow::{Context, Result, ensure};
use mesh_brokers::commands::{self, Command};
use mesh_cli::Protocol;
use mesh_core::{
    ErrorKind::{Denied, Invalid, Login, Unreachable},
    Limits,
    transport::{Connection, LinkState},
};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
};

use super::{cases, failure, pubsub, send, until_carried, with_login};
use crate::{
    faults::fixture::{ProtocolFixture, echo},
    lab::{Generation, Kind, Lab, Server, Setup, until},
    report::Report,
};

pub(super) async fn run(lab: &Lab, report: &Report) {
    let each = Generation::ALL.map(|generation| async move {
        let group = report.group("operations", generation.label(Kind::Redis), "-");
        if let Some(reason) = generation.why_missing() {
            return group.skip("replicas, Sentinel and access lists", reason);
        }
        let setup = || Setup::new(Kind::Redis).generation(generation);
        cases! { group;
            "a replica is never settled on, and a demoted master is left" => replicas(lab, setup()),
            "sentinel=NAME finds the master and follows a failover" => sentinel(lab, setup()),
            "a forbidden channel is Denied, and one that is taken away comes back" => access(lab, setup()),
        }
    });
    futures_util::future::join_all(each).await;
}

/// Sends an inline command, and returns the first line of the answer.
async fn ask(server: &Server, command: &str) -> Result<String> {
    let mut socket = BufReader::new(TcpStream::connect(("127.0.0.1", server.port())).await?);
    socket.write_all(format!("{command}\r\n").as_bytes()).await?;
    let mut answer = String::new();
    socket.read_line(&mut answer).await?;
    Ok(answer.trim_end().to_owned())
}

async fn order(server: &Server, command: &str) -> Result<()> {
    let answer = ask(server, command).await?;
    ensure!(answer.starts_with("+OK"), "{command}: {answer}");
    Ok(())
}

async fn master_and_replica(lab: &Lab, setup: &Setup) -> Result<(Server, Server)> {
    let setup = setup.clone().config("repl-diskless-sync-delay 0");
    let master = lab.private(setup.clone()).await?;
    let replica =
        lab.private(setup.config(format!("replicaof 127.0.0.1 {}", master.port()))).await?;
    order(&master, "SET synced 1").await?;
    let has_synced = async || ask(&replica, "EXISTS synced").await.is_ok_and(|n| n == ":1");
    until("the replica has caught up", has_synced).await?;
    Ok((master, replica))
}

async fn until_at(connection: &dyn Connection, server: &Server) -> Result<()> {
    let address = format!("127.0.0.1:{}", server.port());
    let is_there = async || {
        connection.server_info().is_some_and(|info| info.address == address)
            && connection.check_health().is_ok()
    };
    until("it is on the master", is_there).await
}

async fn replicas(lab: &Lab, setup: Setup) -> Result<()> {
    let (master, replica) = master_and_replica(lab, &setup).await?;
    failure(pubsub(&replica.url()).await, Unreachable, "a replica")?;
    let bus = pubsub(&format!("{},{}/0?keepalive=2&family=4", replica.url(), master.url())).await?;
    let mut inbox = bus.subscribe("a", None).await?;
    ensure!(bus.server_info().context("no server")?.version.is_some());
    until_at(&*bus, &master).await?;
    order(&replica, "REPLICAOF NO ONE").await?;
    order(&master, &format!("REPLICAOF 127.0.0.1 {}", replica.port())).await?;
    until_at(&*bus, &replica).await?;
    until_carried(&*bus, "a", &mut inbox).await
}

async fn sentinel(lab: &Lab, setup: Setup) -> Result<()> {
    let (master, replica) = master_and_replica(lab, &setup).await?;
    let watching = format!(
        "sentinel monitor main 127.0.0.1 {} 1\nsentinel down-after-milliseconds main 30000\n\
         user default on nopass ~* &* +@all",
        master.port()
    );
    let sentinel = lab.private(setup.config(watching).arg("--sentinel")).await?;
    failure(pubsub(&sentinel.url()).await, Invalid, "sentinel=NAME")?;
    failure(pubsub(&format!("{}?sentinel=other", sentinel.url())).await, Invalid, "no master")?;
    failure(pubsub(&format!("{}?sentinel=main", master.url())).await, Invalid, "not a sentinel")?;

    let url = format!("{}?sentinel=main", sentinel.url());
    let (bus, keys) =
        (pubsub(&url).await?, commands::redis((&url).into(), &Limits::default()).await?);
    let fixture = ProtocolFixture::new(lab, Protocol::Moleculer, Kind::Redis, sentinel.url());
    let fixture = fixture.with("sentinel=main").with_long_timeouts();
    let (_service, caller) = (fixture.serve(echo).await?, fixture.join().await?);
    fixture.echoes(&*caller, "before").await?;
    until_at(&*bus, &master).await?;

    let has_begun = async || order(&sentinel, "SENTINEL FAILOVER main").await.is_ok();
    until("the sentinel knows a good replica", has_begun).await?;
    until_at(&*bus, &replica).await?;
    master.kill().await?;
    until_at(&*keys, &replica).await?;
    keys.run(Command::new("SET").arg("after").arg("1")).await?;
    fixture.until_served(&*caller).await?;

    order(&sentinel, "ACL SETUSER default resetpass >guard").await?;
    failure(pubsub(&url).await, Login, "sentinel_password")?;
    until_at(&*pubsub(&format!("{url}&sentinel_password=guard")).await?, &replica).await
}

async fn access(lab: &Lab, setup: Setup) -> Result<()> {
    let rules = "user app on >x resetchannels &kept &taken +@pubsub";
    let server = lab.private(setup.config(rules)).await?;
    let bus = pubsub(&with_login(&server.url(), "app:x")).await?;
    let (mut kept, mut taken) =
        (bus.subscribe("kept", None).await?, bus.subscribe("taken", None).await?);
    failure(bus.subscribe("other", None).await, Denied, "NOPERM")?;
    for _ in 0..3 {
        failure(send(&*bus, "other", "").await, Denied, "NOPERM")?;
    }

    // Redis ends the connections that are subscribed to a channel which they may no longer have.
    order(&server, "ACL SETUSER app resetchannels &kept &new").await?;
    until("it is back", async || *bus.link().borrow() == LinkState::Up(1)).await?;
    failure(bus.check_health(), Denied, "NOPERM")?;
    until_carried(&*bus, "kept", &mut kept).await?;
    until_carried(&*bus, "new", &mut bus.subscribe("new", None).await?).await?;
    order(&server, "ACL SETUSER app &taken").await?;
    until_carried(&*bus, "taken", &mut taken).await?;
    until("it is healthy", async || bus.check_health().is_ok()).await
}
