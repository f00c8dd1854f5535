//! Losing a real broker and finding it again.

use std::{sync::Arc, time::Duration};

use anyhow::{Result, bail, ensure};
use bytes::Bytes;
use mesh_core::{
    ErrorKind, Limits,
    transport::{
        Connection, Inbox, LinkState,
        amqp::{Amqp, Delivery, Exchange, ExchangeKind, Message, Queue},
        pubsub::{self, PubSub},
    },
};

use super::{BrokerFixture, amqp, link_is, next, pubsub::send, refusal, rest};
use crate::{
    lab::{Kind, Lab, Server, Setup, free_port, until},
    relay::{Break, Flow, Relay},
    report::{Direction::Other, Group},
};

/// Short, so that a frozen link is soon given up, yet long enough for a loaded machine.
const KEEPALIVE: Duration = Duration::from_secs(2);

pub(super) async fn subjects(group: &Group, lab: &Lab, server: &Server) {
    common(group, lab, server).await;
    let rule = "waiting for the broker is an option";
    group.case(Other, rule, waiting(lab, server.kind())).await;
}

pub(super) async fn queues(group: &Group, lab: &Lab, server: &Server) {
    let rule = "an unacknowledged delivery comes again, and its old receipt does no harm";
    group.case(Other, rule, redelivery(lab, server)).await;
    let rule = "a reply queue that the broker still holds is renamed, and a fixed name waits alone";
    tokio::join!(group.case(Other, rule, locked(lab, server)), common(group, lab, server));
}

async fn common(group: &Group, lab: &Lab, server: &Server) {
    tokio::join!(
        group.case(
            Other,
            "a broker that is down or mute fails the first connection",
            first(server)
        ),
        group.case(Other, "everything is restored after each kind of break", breaks(lab, server)),
        group.case(
            Other,
            "a frozen link pushes back, and is given up in four periods",
            frozen(lab, server)
        ),
        group.case(Other, "the next member of a cluster is tried", cluster(lab, server)),
        group.case(
            Other,
            "closing or dropping ends the socket and the redialling",
            ending(lab, server)
        ),
    );
}

/// A connection of either shape that has subscribed to a name of its own.
enum Loopback {
    Subjects(Arc<dyn PubSub>, Inbox<pubsub::Message>, String),
    Queues(Arc<dyn Amqp>, Inbox<Delivery>, String),
}

impl Loopback {
    async fn open(lab: &Lab, url: &str) -> Result<Self> {
        let fixture = BrokerFixture {
            url: format!("{url}?keepalive={}", KEEPALIVE.as_secs()),
            name: lab.unique("loop"),
        };
        if !url.starts_with("amqp") {
            let bus = fixture.pubsub().await?;
            let inbox = bus.subscribe(&fixture.name, None).await?;
            return Ok(Self::Subjects(bus, inbox, fixture.name));
        }
        let amqp = fixture.amqp().await?;
        amqp.declare_exchange(Exchange::new(&fixture.name, ExchangeKind::Fanout, false)).await?;
        let mut queue = Queue::new(&fixture.name);
        (queue.exclusive, queue.bindings) = (true, vec![(fixture.name.clone(), String::new())]);
        let inbox = amqp.consume(queue).await?;
        Ok(Self::Queues(amqp, inbox, fixture.name))
    }

    fn connection(&self) -> &dyn Connection {
        match self {
            Self::Subjects(bus, ..) => &**bus,
            Self::Queues(amqp, ..) => &**amqp,
        }
    }

    async fn send(&self, payload: Bytes) -> mesh_core::Result<()> {
        match self {
            Self::Subjects(bus, _, name) => send(&**bus, name, payload).await,
            Self::Queues(amqp, _, name) => amqp.publish(Message::new(name, "", payload)).await,
        }
    }

    /// Waits to be up after at least this many reconnections. Then each message must come once.
    async fn works(&mut self, reconnections: u64) -> Result<()> {
        link_is(self.connection(), |link| matches!(link, LinkState::Up(n) if n >= reconnections))
            .await?;
        until("everything is restored", async || self.connection().check_health().is_ok()).await?;
        for text in ["one", "two"] {
            self.send(text.into()).await?;
            let payload = match self {
                Self::Subjects(_, inbox, _) => next(inbox).await?.payload,
                Self::Queues(_, inbox, _) => next(inbox).await?.message.body,
            };
            ensure!(payload == text, "got {} bytes instead of {text:?}", payload.len());
        }
        Ok(())
    }

    async fn stop(&mut self) {
        match self {
            Self::Subjects(_, inbox, _) => drop((inbox.stop().await, rest(inbox).await)),
            Self::Queues(_, inbox, _) => drop((inbox.stop().await, rest(inbox).await)),
        }
    }
}

/// Connects to a broker of either shape.
pub(super) async fn connect(url: &str) -> mesh_core::Result<Arc<dyn Connection>> {
    if url.starts_with("amqp") {
        return Ok(mesh_brokers::amqp(url.into(), &Limits::default()).await?);
    }
    Ok(mesh_brokers::pubsub(url.into(), &Limits::default()).await?)
}

async fn first(server: &Server) -> Result<()> {
    let (scheme, mute) = (server.kind().scheme(), Relay::start(server.port()).await?);
    mute.set(Flow::Frozen);
    for (port, option, cause) in
        [(free_port()?, "", "refused"), (mute.port(), "?connect_timeout=200ms", "no answer")]
    {
        let Err(error) = connect(&format!("{scheme}://127.0.0.1:{port}{option}")).await else {
            bail!("connected although {cause}");
        };
        let text = error.to_string();
        let named = text.contains(cause) && text.contains(&port.to_string());
        ensure!(error.kind() == ErrorKind::Unreachable && named, "{error:?}");
    }
    Ok(())
}

async fn breaks(lab: &Lab, server: &Server) -> Result<()> {
    let relay = Relay::start(server.port()).await?;
    let mut client = Loopback::open(lab, &relay.url(server.kind().scheme())).await?;
    relay.set(Flow::Sliced(3));
    client.works(0).await?;
    relay.set(Flow::Clear);
    // After a one-sided break, RabbitMQ holds the exclusive queue until it misses heartbeats.
    for (count, how) in (1..).zip([Break::Cut, Break::Reset, Break::OneSided]) {
        relay.end(how);
        client.works(count).await?;
    }
    Ok(())
}

async fn frozen(lab: &Lab, server: &Server) -> Result<()> {
    let relay = Relay::start(server.port()).await?;
    let url = relay.url(server.kind().scheme());
    let (mut flooding, mut stopping) =
        (Loopback::open(lab, &url).await?, Loopback::open(lab, &url).await?);
    let idle = Loopback::open(lab, &url).await?;
    relay.set(Flow::Frozen);
    let flood = async {
        let (payload, mut accepted) = (Bytes::from(vec![0; 16 * 1024]), 0);
        while flooding.send(payload.clone()).await.is_ok() {
            accepted += payload.len();
            ensure!(accepted < 64 << 20, "publishing was never held back");
        }
        Ok(())
    };
    let stop = async {
        stopping.stop().await;
        Ok(())
    };
    let (took, ..) =
        tokio::try_join!(link_is(idle.connection(), |link| link == LinkState::Down), flood, stop)?;
    ensure!(took <= KEEPALIVE * 4, "noticed after {took:?}");
    assert_eq!(refusal(idle.send(Bytes::new()).await), Some(ErrorKind::Disconnected));
    relay.end(Break::Reset);
    relay.set(Flow::Clear);
    // Nothing of the flood may be sent on the new socket.
    flooding.works(1).await
}

async fn cluster(lab: &Lab, server: &Server) -> Result<()> {
    let (first, second) = (Relay::start(server.port()).await?, Relay::start(server.port()).await?);
    let members =
        [free_port()?, first.port(), second.port()].map(|port| format!("127.0.0.1:{port}"));
    let mut client =
        Loopback::open(lab, &format!("{}://{}", server.kind().scheme(), members.join(","))).await?;
    assert_eq!((first.connections(), second.connections()), (1, 0));
    drop(first);
    client.works(1).await
}

async fn ending(lab: &Lab, server: &Server) -> Result<()> {
    let relay = Relay::start(server.port()).await?;
    let url = relay.url(server.kind().scheme());
    let (closed, dropped) = (Loopback::open(lab, &url).await?, Loopback::open(lab, &url).await?);
    relay.end(Break::Cut);
    for client in [&closed, &dropped] {
        link_is(client.connection(), |link| link != LinkState::Up(0)).await?;
    }
    let sound = Loopback::open(lab, &url).await?;
    closed.connection().close().await;
    drop((dropped, sound));
    until("no socket is left", async || relay.connections() == 0).await?;
    assert_eq!(*closed.connection().link().borrow(), LinkState::Closed);
    Ok(())
}

async fn waiting(lab: &Lab, kind: Kind) -> Result<()> {
    let server = lab.private(Setup::new(kind)).await?;
    server.kill().await?;
    let url = format!("{}?wait=true", server.url());
    let mut connecting = Box::pin(connect(&url));
    ensure!(tokio::time::timeout(Duration::from_millis(200), &mut connecting).await.is_err());
    server.start().await?;
    assert_eq!(*connecting.await?.link().borrow(), LinkState::Up(0));
    Ok(())
}

async fn redelivery(lab: &Lab, server: &Server) -> Result<()> {
    let relay = Relay::start(server.port()).await?;
    let fixture = BrokerFixture { url: relay.url("amqp"), name: lab.unique("again") };
    let client = fixture.amqp().await?;
    let mut inbox = client.consume(amqp::queue(&fixture.name, Some(1))).await?;
    amqp::send(&*client, &fixture.name, "work").await?;
    let old = next(&mut inbox).await?;
    relay.end(Break::Reset);
    let again = next(&mut inbox).await?;
    assert!(again.redelivered && again.message.body == "work");
    // Both have the tag 1, so this would settle the new one if it reached the new channel.
    old.receipt.ack();
    drop(again);
    assert_eq!(next(&mut inbox).await?.message.body, "work");
    link_is(&*client, |link| link == LinkState::Up(1)).await?;
    assert_eq!(client.consumers(&fixture.name).await?, Some(1));
    Ok(())
}

async fn locked(lab: &Lab, server: &Server) -> Result<()> {
    let relay = Relay::start(server.port()).await?;
    // With so long a heartbeat, the broker keeps the old connection's queues until it is reset.
    let fixture =
        BrokerFixture { url: relay.url("amqp") + "?heartbeat=60", name: lab.unique("locked") };
    let client = fixture.amqp().await?;
    let [mut replies, fixed] = ["replies", "fixed"].map(|suffix| {
        let mut queue = Queue::new(fixture.name(suffix));
        queue.exclusive = true;
        queue
    });
    let name = replies.allow_renaming();
    let (mut replies, mut fixed) = (client.consume(replies).await?, client.consume(fixed).await?);
    relay.end(Break::OneSided);
    link_is(&*client, |link| link == LinkState::Up(1)).await?;
    until("it is renamed", async || name.get() != fixture.name("replies")).await?;
    until("the other is reported", async || refusal(client.check_health()).is_some()).await?;
    assert_eq!(refusal(client.check_health()), Some(ErrorKind::Denied));
    amqp::send(&*client, &name.get(), "reply").await?;
    assert_eq!(next(&mut replies).await?.message.body, "reply");
    relay.reset_abandoned();
    until("everything is restored", async || client.check_health().is_ok()).await?;
    amqp::send(&*client, &fixture.name("fixed"), "request").await?;
    assert_eq!(next(&mut fixed).await?.message.body, "request");
    Ok(())
}
