//! Bare lapin, with each protocol's queues, properties and acknowledgements.

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt};
use lapin::{
    BasicProperties, Channel, Connection, Consumer, ExchangeKind,
    options::{BasicConsumeOptions, BasicPublishOptions, QueueDeclareOptions},
    types::{AMQPValue, FieldTable, ShortString},
};
use mesh_bench::samples::{self, ID};
use mesh_core::{
    Limits,
    transport::amqp::{Field, Message, Queue, Table},
};

use super::{End, Side};

/// dripline's default `max_payload_size`.
const CHUNK_BYTES: usize = 10_000;

/// The messages of a request or reply, and the queue that they reach.
type Leg = (Vec<Message>, Queue);

pub(super) struct Amqp {
    _connection: Connection,
    channel: Channel,
    inbox: Consumer,
    own: Vec<Publication>,
    /// How many messages the other end sends for one call.
    chunks: usize,
    acknowledges: bool,
}

struct Publication {
    exchange: ShortString,
    key: ShortString,
    options: BasicPublishOptions,
    body: Bytes,
    properties: BasicProperties,
}

pub(super) async fn moleculer(side: Side, url: &str, size: usize) -> Result<Amqp> {
    let legs = super::moleculer(size)?.map(|post| {
        let mut queue = Queue::new(post.subject.as_str());
        queue.durable = true;
        queue.arguments = vec![("x-expires".into(), Field::I32(120_000))];
        (vec![Message::new("", &*queue.name, post.payload)], queue)
    });
    Amqp::connect(side, url, legs).await
}

pub(super) async fn postman(side: Side, url: &str, size: usize) -> Result<Amqp> {
    let (request, response) = samples::postman(size);
    let mut requests = Queue::new("postman.req.bare");
    let mut responses = Queue::new(&request.response_queue);
    (requests.durable, requests.auto_delete) = (true, true);
    (responses.exclusive, responses.auto_delete) = (true, true);
    let envelope = |to: &Queue, body| {
        let mut message = Message::new("", &*to.name, body);
        message.content_type = Some("application/octet-stream".into());
        (message.delivery_mode, message.correlation_id) = (Some(2), Some(ID.into()));
        message
    };
    let mut request = envelope(&requests, request.to_bytes());
    (request.mandatory, request.expiration) = (true, Some(10_000));
    request.reply_to = Some(responses.name.clone());
    request.headers = [("version", 1), ("timeout_ms", 10_000)]
        .map(|(name, value)| (name.into(), Field::I32(value)))
        .into();
    let response = envelope(&responses, response.to_bytes());
    let legs = [(vec![request], requests), (vec![response], responses)];
    Amqp::connect(side, url, legs).await
}

pub(super) async fn dripline(side: Side, url: &str, size: usize) -> Result<Amqp> {
    let exchange = "bare_ask";
    let legs = samples::dripline(size).map(|message| {
        let mut queue = Queue::new(format!("bare-{}", message.routing_key));
        (queue.exclusive, queue.auto_delete) = (true, true);
        let key = if message.reply_to.is_empty() {
            message.routing_key.clone()
        } else {
            format!("{}.#", message.routing_key)
        };
        queue.bindings = vec![(exchange.into(), key)];
        (message.encode(exchange, CHUNK_BYTES).collect(), queue)
    });
    Amqp::connect(side, url, legs).await
}

impl Amqp {
    /// Connects one side. In all three protocols requests are acknowledged, and replies are not.
    async fn connect(side: Side, url: &str, legs: [Leg; 2]) -> Result<Self> {
        let ((own, _), (other, queue)) = side.order(legs);
        let connection = Connection::connect(url, Default::default()).await?;
        let channel = connection.create_channel().await?;
        declare(&channel, &queue).await?;
        let acknowledges = side == Side::Serve;
        if acknowledges {
            let prefetch = Limits::default().prefetch;
            channel.basic_qos(prefetch, Default::default()).await?;
        }
        let options = BasicConsumeOptions { no_ack: !acknowledges, ..Default::default() };
        let inbox =
            channel.basic_consume(queue.name.into(), "".into(), options, Default::default());
        Ok(Self {
            inbox: inbox.await?,
            own: own.into_iter().map(publication).collect::<Result<_>>()?,
            chunks: other.len(),
            acknowledges,
            channel,
            _connection: connection,
        })
    }
}

/// lapin's first poll queues the frames. To await more would be to wait for each write.
impl End for Amqp {
    async fn send(&mut self) -> Result<()> {
        for message in &self.own {
            let sending = self.channel.basic_publish(
                message.exchange.clone(),
                message.key.clone(),
                message.options,
                &message.body,
                message.properties.clone(),
            );
            sending.now_or_never().transpose()?;
        }
        Ok(())
    }

    async fn receive(&mut self) -> Result<()> {
        for _ in 0..self.chunks {
            let delivery = self.inbox.next().await.context("disconnected")??;
            if self.acknowledges {
                let acknowledging = delivery.ack(Default::default());
                acknowledging.now_or_never().transpose()?;
            }
        }
        Ok(())
    }
}

async fn declare(channel: &Channel, queue: &Queue) -> Result<()> {
    let name = || ShortString::from(&*queue.name);
    let options = QueueDeclareOptions {
        durable: queue.durable,
        exclusive: queue.exclusive,
        auto_delete: queue.auto_delete,
        ..Default::default()
    };
    let arguments = table(queue.arguments.clone())?;
    channel.queue_declare(name(), options, arguments).await?;
    for (exchange, key) in &queue.bindings {
        let (exchange, none) = (|| ShortString::from(&**exchange), FieldTable::default);
        channel
            .exchange_declare(exchange(), ExchangeKind::Topic, Default::default(), none())
            .await?;
        let key = key.as_str().into();
        channel.queue_bind(name(), exchange(), key, Default::default(), none()).await?;
    }
    Ok(())
}

fn publication(message: Message) -> Result<Publication> {
    type Setter = fn(BasicProperties, ShortString) -> BasicProperties;
    let expiration = message.expiration.map(|millis| millis.to_string());
    let texts: [(_, Setter); 6] = [
        (message.content_type, BasicProperties::with_content_type),
        (message.content_encoding, BasicProperties::with_content_encoding),
        (message.correlation_id, BasicProperties::with_correlation_id),
        (message.message_id, BasicProperties::with_message_id),
        (message.reply_to, BasicProperties::with_reply_to),
        (expiration, BasicProperties::with_expiration),
    ];
    let mut properties = BasicProperties::default();
    for (text, set) in texts {
        if let Some(text) = text {
            properties = set(properties, text.into());
        }
    }
    if let Some(mode) = message.delivery_mode {
        properties = properties.with_delivery_mode(mode);
    }
    if !message.headers.is_empty() {
        properties = properties.with_headers(table(message.headers)?);
    }
    Ok(Publication {
        exchange: message.exchange.into(),
        key: message.routing_key.into(),
        options: BasicPublishOptions { mandatory: message.mandatory, immediate: false },
        body: message.body,
        properties,
    })
}

fn table(fields: Table) -> Result<FieldTable> {
    let mut written = FieldTable::default();
    for (name, field) in fields {
        let value = match field {
            Field::I32(number) => AMQPValue::LongInt(number),
            Field::U32(number) => AMQPValue::LongUInt(number),
            Field::Text(text) => AMQPValue::LongString(text.into()),
            Field::Table(fields) => AMQPValue::FieldTable(table(fields)?),
            other => bail!("no sample has a header like {other:?}"),
        };
        written.insert(name.into(), value);
    }
    Ok(written)
}
