//! What other clients of a real RabbitMQ can do to ours.

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use mesh_core::{
    ErrorKind, Limits,
    transport::{
        LinkState,
        amqp::{Field, Message},
    },
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use super::{
    BrokerFixture,
    amqp::{queue, send},
    cases, next, refusal,
};
use crate::{lab::until, report::Group};

pub(super) async fn run(group: &Group, fixture: impl Fn() -> BrokerFixture) {
    cases! { group, fixture();
        "a message whose properties are not UTF-8 is delivered, from a durable queue too" => not_utf8,
        "a deleted queue is declared and consumed again" => deleted,
        "no reply address or header takes the connection down" => bad_addresses,
        "a direct reply-to address is answered" => direct_reply,
        "deliveries without acknowledgements are bounded and the excess counted" => overflow,
    }
}

/// A client that writes frames by hand, since no library would send these.
struct RawClient(TcpStream);

impl RawClient {
    async fn connect(fixture: &BrokerFixture) -> Result<Self> {
        let address = fixture.url.strip_prefix("amqp://").context("not an AMQP URL")?;
        let mut stranger = Self(TcpStream::connect(address).await?);
        stranger.0.write_all(b"AMQP\0\0\x09\x01").await?;
        stranger.read().await?;
        stranger.ask(0, b"\0\x0A\0\x0B\0\0\0\0\x05PLAIN\0\0\0\x0C\0guest\0guest\x05en_US").await?;
        stranger.write(1, 0, b"\0\x0A\0\x1F\0\x10\0\x02\0\0\0\0").await?;
        stranger.ask(0, b"\0\x0A\0\x28\x01/\0\0").await?;
        stranger.ask(1, b"\0\x14\0\x0A\0").await?;
        Ok(stranger)
    }

    /// Publishes an empty message to a queue. `properties` begin with their flags.
    async fn publish(&mut self, queue: &str, properties: &[u8]) -> Result<()> {
        self.write(1, 1, &[b"\0\x3C\0\x28\0\0\0", &short(queue)[..], b"\0"].concat()).await?;
        self.write(2, 1, &[b"\0\x3C\0\0\0\0\0\0\0\0\0\0", properties].concat()).await
    }

    async fn ask(&mut self, channel: u8, method: &[u8]) -> Result<()> {
        self.write(1, channel, method).await?;
        let answer = self.read().await?;
        let closes = answer.starts_with(b"\0\x0A\0\x32") || answer.starts_with(b"\0\x14\0\x28");
        ensure!(!closes, "refused: {}", answer.escape_ascii());
        Ok(())
    }

    async fn write(&mut self, kind: u8, channel: u8, payload: &[u8]) -> Result<()> {
        Ok(self.0.write_all(&[&[kind, 0, channel], &long(payload)[..], &[0xCE]].concat()).await?)
    }

    async fn read(&mut self) -> Result<Vec<u8>> {
        self.0.read_exact(&mut [0; 3]).await?;
        let mut payload = vec![0; self.0.read_u32().await? as usize + 1];
        self.0.read_exact(&mut payload).await?;
        Ok(payload)
    }
}

fn short(text: &str) -> Vec<u8> {
    [&[text.len() as u8], text.as_bytes()].concat()
}

fn long(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

async fn not_utf8(fixture: BrokerFixture) -> Result<()> {
    let (amqp, mut stranger) = (fixture.amqp().await?, RawClient::connect(&fixture).await?);
    let mut durable = queue(&fixture.name("q"), Some(1));
    durable.durable = true;
    amqp.consume(durable.clone()).await?.stop().await;
    let deep = (0..200).fold(long(b""), |inner, _| long(&[b"\x01kF", &inner[..]].concat()));
    // A correlation id alone, then with a header name that is not UTF-8, then with deep headers.
    for headers in [None, Some(long(b"\x01\xFEV")), Some(deep)] {
        let flags = [if headers.is_some() { 0x24 } else { 0x04 }, 0];
        let properties = [&flags[..], &headers.unwrap_or_default(), b"\x03a\xFFb"].concat();
        stranger.publish(&durable.name, &properties).await?;
    }
    let mut inbox = amqp.consume(durable).await?;
    for headers in [vec![], vec![("?".to_owned(), Field::Void)], vec![]] {
        let delivery = next(&mut inbox).await?;
        assert_eq!(delivery.message.correlation_id.as_deref(), Some("a?b"));
        assert_eq!(delivery.message.headers, headers);
        delivery.receipt.ack();
    }
    assert_eq!(*amqp.link().borrow(), LinkState::Up(0));
    Ok(())
}

async fn deleted(fixture: BrokerFixture) -> Result<()> {
    let (amqp, name) = (fixture.amqp().await?, fixture.name("q"));
    let mut inbox = amqp.consume(queue(&name, Some(1))).await?;
    let delete = [b"\0\x32\0\x28\0\0", &short(&name)[..], b"\0"].concat();
    RawClient::connect(&fixture).await?.ask(1, &delete).await?;
    let publish = async {
        until("it is back", async || amqp.consumers(&name).await.ok() == Some(Some(1))).await?;
        Ok(send(&*amqp, &name, "again").await?)
    };
    assert_eq!(tokio::try_join!(next(&mut inbox), publish)?.0.message.body, "again");
    Ok(())
}

async fn bad_addresses(fixture: BrokerFixture) -> Result<()> {
    let (amqp, name) = (fixture.amqp().await?, fixture.name("q"));
    let mut inbox = amqp.consume(queue(&name, Some(1))).await?;
    let direct = |rest: &str| format!("amq.rabbitmq.reply-to{rest}");
    let rests =
        ["", ".", ".a", ".a.b", ".AAAA.b", ".g2EB.b", ".g1h2AA==.b", ".g1h3AWEAAAABAAAAAAAAAAE=.b"];
    let mut messages: Vec<_> =
        rests.map(direct).map(|to| Message::new("", to, Bytes::new())).into();
    let mut with = |change: fn(&mut Message)| {
        messages.push(Message::new("", "nowhere", Bytes::new()));
        messages.last_mut().map(change);
    };
    with(|m| m.reply_to = Some("amq.rabbitmq.reply-to".into()));
    with(|m| m.headers = vec![("CC".into(), Field::I32(1))]);
    with(|m| m.headers = vec![("n".into(), Field::F64(f64::NAN))]);
    with(|m| m.headers = vec![("n".into(), Field::text("x".repeat(200_000)))]);
    with(|m| m.headers = vec![("n".repeat(256), Field::Void)]);
    with(|m| m.expiration = Some(u32::MAX));
    for (n, message) in messages.into_iter().enumerate() {
        let outcome = refusal(amqp.publish(message).await);
        assert!(matches!(outcome, None | Some(ErrorKind::Invalid | ErrorKind::TooLarge)));
        send(&*amqp, &name, "fine").await?;
        amqp.flush().await.with_context(|| format!("message {n}"))?;
        next(&mut inbox).await?.receipt.ack();
    }
    assert_eq!(*amqp.link().borrow(), LinkState::Up(0));
    Ok(())
}

async fn direct_reply(fixture: BrokerFixture) -> Result<()> {
    let (amqp, name) = (fixture.amqp().await?, fixture.name("q"));
    let mut inbox = amqp.consume(queue(&name, None)).await?;
    let (mut stranger, address) =
        (RawClient::connect(&fixture).await?, short("amq.rabbitmq.reply-to"));
    stranger.ask(1, &[b"\0\x3C\0\x14\0\0", &address[..], b"\0\x02\0\0\0\0"].concat()).await?;
    stranger.publish(&name, &[b"\x02\0", &address[..]].concat()).await?;
    let reply_to = next(&mut inbox).await?.message.reply_to.context("no reply address")?;
    send(&*amqp, &reply_to, "pong").await?;
    let frames = [stranger.read().await?, stranger.read().await?, stranger.read().await?];
    assert_eq!(frames[2], b"pong\xCE");
    Ok(())
}

async fn overflow(fixture: BrokerFixture) -> Result<()> {
    let mut limits = Limits::default();
    limits.queued_messages = 10;
    let (amqp, name) =
        (mesh_brokers::amqp((&fixture.url).into(), &limits).await?, fixture.name("q"));
    let mut inbox = amqp.consume(queue(&name, None)).await?;
    for _ in 0..30 {
        send(&*amqp, &name, "flood").await?;
    }
    until("20 are counted as dropped", async || amqp.dropped() == 20).await?;
    for _ in 0..10 {
        assert_eq!(next(&mut inbox).await?.message.body, "flood");
    }
    send(&*amqp, &name, "next").await?;
    assert_eq!(next(&mut inbox).await?.message.body, "next");
    Ok(())
}
