//! Bare NATS, Redis and MQTT.

use anyhow::{Context, Result};
use async_nats::{Subject, Subscriber};
use bytes::Bytes;
use futures_util::StreamExt;
use redis::{
    AsyncConnectionConfig, Cmd, PushInfo, PushKind, aio::MultiplexedConnection,
    io::tcp::TcpSettings,
};
use rumqttc::{
    AsyncClient, Event, EventLoop, MqttOptions, NetworkOptions, Packet, PublishOptions, QoS,
};
use tokio::sync::mpsc;

use super::End;

/// A message, and where it goes.
pub(super) struct Post {
    pub(super) subject: Subject,
    pub(super) payload: Bytes,
    pub(super) reply: Option<Subject>,
    /// The queue group that receives it.
    pub(super) group: Option<&'static str>,
}

impl Post {
    pub(super) fn new(subject: String, payload: Bytes) -> Self {
        Self { subject: subject.into(), payload, reply: None, group: None }
    }
}

pub(super) struct Nats {
    client: async_nats::Client,
    inbox: Subscriber,
    own: Post,
}

impl Nats {
    pub(super) async fn connect(url: &str, own: Post, other: Post) -> Result<Self> {
        let options = async_nats::ConnectOptions::new().skip_subject_validation(true);
        let client = options.connect(url).await?;
        let inbox = match other.group {
            Some(group) => client.queue_subscribe(other.subject, group.into()).await?,
            None => client.subscribe(other.subject).await?,
        };
        // The server's "no responders" proves that it has the subscription.
        let _ = client.request("nobody", Bytes::new()).await;
        Ok(Self { client, inbox, own })
    }
}

impl End for Nats {
    async fn send(&mut self) -> Result<()> {
        let (client, own) = (&self.client, &self.own);
        let (to, payload) = (own.subject.clone(), own.payload.clone());
        match own.reply.clone() {
            Some(reply) => Ok(client.publish_with_reply(to, reply, payload).await?),
            None => Ok(client.publish(to, payload).await?),
        }
    }

    async fn receive(&mut self) -> Result<()> {
        self.inbox.next().await.map(drop).context("disconnected")
    }
}

/// One RESP3 connection, which does not wait for the answer to `PUBLISH`.
pub(super) struct Redis {
    connection: MultiplexedConnection,
    inbox: mpsc::UnboundedReceiver<PushInfo>,
    publish: Cmd,
}

impl Redis {
    pub(super) async fn connect(url: &str, own: Post, other: Post) -> Result<Self> {
        let server: redis::ConnectionInfo = format!("{url}?protocol=resp3").parse()?;
        let server = server.set_tcp_settings(TcpSettings::default().set_nodelay(true));
        let (pushes, inbox) = mpsc::unbounded_channel();
        let config = AsyncConnectionConfig::new()
            .set_response_timeout(None)
            .set_pipeline_buffer_size(1024)
            .set_push_sender(pushes);
        let mut connection = redis::Client::open(server)?
            .get_multiplexed_async_connection_with_config(&config)
            .await?;
        connection.subscribe(other.subject.as_str()).await?;
        let mut publish = redis::cmd("PUBLISH");
        publish.arg(own.subject.as_str()).arg(&own.payload[..]);
        publish.set_no_response(true);
        Ok(Self { connection, inbox, publish })
    }
}

impl End for Redis {
    async fn send(&mut self) -> Result<()> {
        self.connection.send_packed_command(&self.publish).await?;
        Ok(())
    }

    async fn receive(&mut self) -> Result<()> {
        while self.inbox.recv().await.context("disconnected")?.kind != PushKind::Message {}
        Ok(())
    }
}

/// Quality of service 0.
pub(super) struct Mqtt {
    client: AsyncClient,
    events: EventLoop,
    own: Post,
}

impl Mqtt {
    pub(super) async fn connect(url: &str, own: Post, other: Post) -> Result<Self> {
        let address = url.trim_start_matches("mqtt://");
        let (host, port) = address.split_once(':').context("no port")?;
        let mut options = MqttOptions::new(own.subject.as_str(), (host, port.parse::<u16>()?));
        options.set_max_packet_size(1 << 20, 1 << 20);
        options.set_max_request_batch(64);
        let (client, mut events) = AsyncClient::builder(options).capacity(1024).build();
        let mut network = NetworkOptions::new();
        network.set_tcp_nodelay(true);
        events.set_network_options(network);
        client.try_subscribe(other.subject.as_str(), QoS::AtMostOnce)?;
        while !matches!(events.poll().await?, Event::Incoming(Packet::SubAck(_))) {}
        Ok(Self { client, events, own })
    }
}

impl End for Mqtt {
    async fn send(&mut self) -> Result<()> {
        let (to, payload) = (self.own.subject.as_str(), self.own.payload.clone());
        let options = PublishOptions::new(QoS::AtMostOnce);
        Ok(self.client.try_publish(to, payload, options)?)
    }

    async fn receive(&mut self) -> Result<()> {
        while !matches!(self.events.poll().await?, Event::Incoming(Packet::Publish(_))) {}
        Ok(())
    }
}
