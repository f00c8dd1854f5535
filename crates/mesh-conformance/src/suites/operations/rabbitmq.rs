//! One RabbitMQ node of each generation: size limits, alarms, permissions and timeouts.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use mesh_cli::Protocol;
use mesh_core::{
    ErrorKind::{Denied, TooLarge, Unavailable},
    Limits,
    mesh::{Event, Request},
    transport::{
        LinkState,
        amqp::{Amqp, Exchange, ExchangeKind, Message, Queue},
    },
};
use tokio::sync::{OnceCell, watch};

use super::{
    ON_AMQP, cases, emit_is_refused, failure, mesh, next, too_large_alone, until_logged, with_login,
};
use crate::{
    faults::fixture::{ProtocolFixture, echo},
    lab::{self, Generation, Kind, Lab, MAX_WAIT, Server, Setup, free_port, until},
    report::Report,
    standin::http,
};

pub(super) async fn run(lab: &Lab, report: &Report) {
    let each = Generation::ALL.map(|generation| async move {
        let group = report.group("operations", generation.label(Kind::Amqp), "-");
        if let Some(reason) = generation.why_missing() {
            return group.skip("size limits, alarms, permissions and timeouts", reason);
        }
        let rabbit = Rabbit { lab, generation, server: OnceCell::new() };
        cases! { group;
            "the default size limit is that of the server's version" => default_size(&rabbit),
            "a clean shutdown logs nothing, in lapin either" => silent_stop(&rabbit),
            "a user who may not publish is Denied, in the broker's words" => denied(&rabbit),
            "a deleted exchange comes back with its bindings" => deleted_exchange(&rabbit),
            "a memory alarm fails calls as not run, bounds every wait, and makes health 503" => alarm(&rabbit),
            "a request whose reply a memory alarm holds up is not acknowledged" => reply_in_alarm(&rabbit),
            "a handler that outlasts consumer_timeout runs once, which is logged" => slow_handler(&rabbit),
            "a lower max_message_size is learnt, and costs no other message" => lower_size(&rabbit),
        }
    });
    futures_util::future::join_all(each).await;
}

/// A server that is started for the first case that needs it.
struct Rabbit<'a> {
    lab: &'a Lab,
    generation: Generation,
    server: OnceCell<Server>,
}

impl Rabbit<'_> {
    async fn server(&self) -> Result<&Server> {
        let setup = Setup::new(Kind::Amqp).generation(self.generation);
        self.server.get_or_try_init(|| self.lab.private(setup)).await
    }

    async fn fixture(&self, protocol: Protocol) -> Result<ProtocolFixture> {
        Ok(ProtocolFixture::new(self.lab, protocol, Kind::Amqp, self.server().await?.url())
            .with_long_timeouts())
    }

    /// Evaluates Erlang in the server, which does the work of several `rabbitmqctl` commands.
    async fn eval(&self, erlang: &str) -> Result<()> {
        self.server().await?.rabbitmqctl(&["eval", erlang]).await
    }
}

async fn connect(url: &str) -> Result<Arc<dyn Amqp>> {
    Ok(mesh_brokers::amqp(url.into(), &Limits::default()).await?)
}

fn exclusive(name: &str) -> Queue {
    let mut queue = Queue::new(name);
    queue.exclusive = true;
    queue
}

async fn default_size(rabbit: &Rabbit<'_>) -> Result<()> {
    let (amqp, name) = (connect(&rabbit.server().await?.url()).await?, rabbit.lab.unique("size"));
    let info = amqp.server_info().context("no server")?;
    let is_old = info.version.as_deref().context("no version")?.starts_with("3.");
    let mut inbox = amqp.consume(exclusive(&name)).await?;
    let fitting = if is_old { 20_000_000 } else { 16 << 20 };
    amqp.publish(Message::new("", &name, vec![0; fitting].into())).await?;
    assert_eq!(next(&mut inbox).await?.message.body.len(), fitting);
    if !is_old {
        assert_eq!(amqp.max_payload(), fitting);
        too_large_alone(&rabbit.fixture(Protocol::Postman).await?, 20_000_000).await?;
        too_large_alone(&rabbit.fixture(Protocol::Moleculer).await?, 20_000_000).await?;
    }
    Ok(())
}

async fn lower_size(rabbit: &Rabbit<'_>) -> Result<()> {
    let set = "application:set_env(rabbit, max_message_size, 500000), \
               persistent_term:put(max_message_size, 500000).";
    rabbit.eval(set).await?;
    too_large_alone(&rabbit.fixture(Protocol::Postman).await?, 600_000).await?;
    let amqp = connect(&rabbit.server().await?.url()).await?;
    let large = amqp.publish(Message::new("", "nowhere", vec![0; 600_000].into())).await;
    failure(large, TooLarge, "max size 500000")?;
    assert_eq!(amqp.max_payload(), 500_000);
    Ok(())
}

async fn silent_stop(rabbit: &Rabbit<'_>) -> Result<()> {
    let mut command = lab::program("mesh-conformance")?;
    command.args(["stop-cleanly", &rabbit.server().await?.url()]);
    let output = rabbit.lab.output(&mut command, b"").await?.expect(0)?;
    assert_eq!(output.stderr, "");
    Ok(())
}

/// Starts, uses and stops a service 25 times, showing the warnings of every library as a user's
/// program would. It is a program of its own, since a process has one logger.
pub async fn stop_cleanly(url: &str) -> Result<()> {
    let log = tracing_subscriber::fmt().with_max_level(tracing::Level::WARN);
    log.with_writer(std::io::stderr).init();
    for _ in 0..25 {
        let member = mesh_cli::join(&format!("postman+{url}"), Limits::default()).await?;
        member.serve("stopping", Arc::new(echo)).await?;
        member.call(Request::new("stopping", "x")).await?;
        member.shutdown().await;
    }
    Ok(())
}

async fn denied(rabbit: &Rabbit<'_>) -> Result<()> {
    // It may write to every queue and to Moleculer's exchanges, but not to those that carry calls.
    let permit = r#"rabbit_auth_backend_internal:add_user(<<"app">>, <<"x">>, <<"test">>),
        rabbit_auth_backend_internal:set_permissions(<<"app">>, <<"/">>, <<".*">>,
            <<"^(?!amq.default$|requests$|alerts$)">>, <<".*">>, <<"test">>)."#;
    rabbit.eval(permit).await?;
    let app = with_login(&rabbit.server().await?.url(), "app:x");
    for protocol in ON_AMQP {
        let fixture = rabbit.fixture(protocol).await?;
        let (service, limited) = (fixture.serve(echo).await?, fixture.via(app.clone()));
        let caller = limited.join().await?;
        for _ in 0..2 {
            let call = caller.call(fixture.request("x", MAX_WAIT)).await;
            ensure!(!failure(call, Denied, "ACCESS_REFUSED")?.may_have_run(), "{protocol}");
        }
        if protocol == Protocol::Moleculer {
            let _listening = service.listen(&fixture.target(), "group").await?;
            emit_is_refused(rabbit.lab, &limited.with("discovery=3s"), "ACCESS_REFUSED").await?;
        } else {
            emit_is_refused(rabbit.lab, &limited, "ACCESS_REFUSED").await?;
        }
    }
    Ok(())
}

async fn deleted_exchange(rabbit: &Rabbit<'_>) -> Result<()> {
    let (url, name) = (rabbit.server().await?.url(), rabbit.lab.unique("deleted"));
    let (listener, sender) =
        (connect(&format!("{url}?keepalive=1&heartbeat=60")).await?, connect(&url).await?);
    listener.declare_exchange(Exchange::new(&name, ExchangeKind::Fanout, false)).await?;
    let mut queue = exclusive(&name);
    queue.bindings = vec![(name.clone(), String::new())];
    let mut inbox = listener.consume(queue).await?;
    let exchange = format!(r#"rabbit_misc:r(<<"/">>, exchange, <<"{name}">>)"#);
    rabbit.eval(&format!(r#"ok = rabbit_exchange:delete({exchange}, false, <<"test">>)."#)).await?;
    let is_heard = async || {
        sender.publish(Message::new(&name, "", "x".into())).await.is_ok()
            && inbox.try_next().is_some()
    };
    until("the listener hears again", is_heard).await?;
    assert_eq!(*listener.link().borrow(), LinkState::Up(0));
    Ok(())
}

async fn alarm(rabbit: &Rabbit<'_>) -> Result<()> {
    let (lab, server, runs) = (rabbit.lab, rabbit.server().await?, Arc::new(AtomicUsize::new(0)));
    let mut members = Vec::new();
    for protocol in ON_AMQP {
        let (fixture, runs) = (rabbit.fixture(protocol).await?, runs.clone());
        let count = move |request: Request| {
            runs.fetch_add(request.payload.windows(4).any(|word| word == b"late").into(), Relaxed);
            echo(request)
        };
        let (service, caller) = (fixture.serve(count).await?, fixture.join().await?);
        fixture.echoes(&*caller, "before").await?;
        members.push((fixture, service, caller));
    }
    let (port, dashboard) = (free_port()?, free_port()?);
    let config = format!(
        "[service]\nname = 'alarmed'\n[broker]\nuri = '{}/?heartbeat=60'\n[http]\n\
         listen_port = {port}\nfwd_host = 'http://127.0.0.1:{dashboard}'\n\
         [dashboard]\nlisten_port = {dashboard}\n",
        server.url()
    );
    let mut sidecar =
        lab.spawn(lab::program("postman")?.arg("-config").arg(lab.file("c.toml", config)?))?;
    sidecar.log_stdout();
    let status =
        async |port, path| http::get(([127, 0, 0, 1], port).into(), path).await.map(|r| r.0).ok();
    until("it is healthy", async || status(dashboard, "/health").await == Some(200)).await?;

    server.rabbitmqctl(&["set_vm_memory_high_watermark", "0.00001"]).await?;
    let during = async {
        until("the alarm is on", async || server.log().await.contains("alarm set")).await?;
        for (fixture, _, caller) in &members {
            let is_blocked = async || {
                let _ = caller.call(fixture.request("early", Duration::from_millis(300))).await;
                !caller.is_connected()
            };
            until("the caller knows", is_blocked).await?;
            let call = caller.call(fixture.request("late", MAX_WAIT)).await;
            ensure!(!failure(call, Unavailable, "low on memory")?.may_have_run(), "{fixture}");
            let payload = String::from_utf8(fixture.request("late", MAX_WAIT).payload.into())?;
            let mut program = mesh(&["call", &fixture.url(), &fixture.target(), &payload])?;
            let output = lab.output(program.args(["--timeout", "20s"]), b"").await?;
            ensure!(
                output.status != Some(0) && output.stderr.contains("low on memory"),
                "{output:?}"
            );
        }
        status(port, "/anybody/x").await;
        assert_eq!(status(dashboard, "/health").await, Some(503));
        until_logged(&sidecar, "low on memory").await?;
        let leaving = members[1].0.serve(echo).await?;
        failure(leaving.call(members[1].0.request("late", MAX_WAIT)).await, Unavailable, "blocks")?;
        Ok(tokio::time::timeout(MAX_WAIT / 3, leaving.shutdown()).await?)
    };
    let during: Result<()> = during.await;
    server.rabbitmqctl(&["set_vm_memory_high_watermark", "0.6"]).await?;
    during?;

    for (fixture, _, caller) in &members {
        fixture.until_served(&**caller).await?;
    }
    until("it is healthy again", async || status(dashboard, "/health").await == Some(200)).await?;
    assert_eq!(runs.load(Relaxed), 0);
    Ok(())
}

async fn reply_in_alarm(rabbit: &Rabbit<'_>) -> Result<()> {
    let (server, (open, gate)) = (rabbit.server().await?, watch::channel(false));
    let (mut services, mut calls) = (Vec::new(), Vec::new());
    for protocol in [Protocol::Moleculer, Protocol::Postman] {
        let (fixture, gate) = (rabbit.fixture(protocol).await?, gate.clone());
        let hold = move |request: Request| {
            let mut gate = gate.clone();
            async move {
                if request.payload.windows(4).any(|word| word == b"held") {
                    let _ = gate.wait_for(|is_open| *is_open).await;
                }
                echo(request).await
            }
        };
        let (service, caller) = (fixture.serve(hold).await?, fixture.join().await?);
        fixture.echoes(&*caller, "before").await?;
        until("it is idle", async || service.stats().running_handlers == 0).await?;
        let request = fixture.request("held", MAX_WAIT * 2);
        calls.push(tokio::spawn(async move { caller.call(request).await }));
        until("the handler runs", async || service.stats().running_handlers == 1).await?;
        services.push(service);
    }

    server.rabbitmqctl(&["set_vm_memory_high_watermark", "0.00001"]).await?;
    let during = async {
        for service in &services {
            // The broker tells a connection of the alarm only once it publishes.
            let is_blocked = async || {
                let pause = Duration::from_millis(300);
                let _ = service.ping("nobody", pause).await;
                let _ = tokio::time::timeout(pause, service.emit(Event::new("nobody", "{}"))).await;
                !service.is_connected()
            };
            until("the service knows", is_blocked).await?;
        }
        open.send(true)?;
        let are_idle = async || services.iter().all(|s| s.stats().running_handlers == 0);
        until("the handlers have ended", are_idle).await
    };
    let during = during.await;
    server.rabbitmqctl(&["set_vm_memory_high_watermark", "0.6"]).await?;
    during?;
    for call in calls {
        call.await??;
    }
    Ok(())
}

async fn slow_handler(rabbit: &Rabbit<'_>) -> Result<()> {
    let set = |timeout, tick| {
        format!(
            "application:set_env(rabbit, consumer_timeout, {timeout}), \
             application:set_env(rabbit, channel_tick_interval, {tick})."
        )
    };
    rabbit.eval(&set(700, 100)).await?;
    let (lab, fixture) = (rabbit.lab, rabbit.fixture(Protocol::Moleculer).await?);
    let (runs, done) = (lab.file("runs", "")?, lab.folder("slow")?.join("done"));
    let (runs_path, done_path) = (runs.display(), done.display());
    let script = format!("echo >> {runs_path}; until [ -e {done_path} ]; do sleep 0.1; done; cat");
    let mut serve = mesh(&["serve", &fixture.url(), &fixture.target(), "--exec", &script])?;
    let (service, caller) = (lab.spawn(&mut serve)?.ready().await?, fixture.join().await?);
    let release = async {
        until_logged(&service, "timed out").await?;
        let has_come_twice = async || service.log().matches("is not run again").count() >= 2;
        until("the request has come again twice", has_come_twice).await?;
        Ok(std::fs::write(&done, "")?)
    };
    let outcome = tokio::try_join!(fixture.echoes(&*caller, "slow"), release);
    rabbit.eval(&set(1_800_000, 60_000)).await?;
    outcome?;
    assert_eq!(std::fs::read_to_string(runs)?.lines().count(), 1);
    Ok(())
}
