//! Receiving alerts, and copies of other members' traffic.

use mesh_core::transport::Inbox;
use uuid::Uuid;

use super::Client;
use crate::{Error, Result, connection::private_queue, names, reader::Received, wire::Message};

/// The messages that match some patterns, from [`Client::subscribe`] or [`Client::monitor`].
///
/// Unread messages wait at the broker. It carries on after a reconnection, without those that were
/// sent meanwhile. Dropping it unsubscribes.
///
/// ```
/// # async fn example(client: dripline::Client) -> Result<(), Box<dyn std::error::Error>> {
/// let mut alerts = client.subscribe(&["sensor_value.*"]).await?;
/// while let Some(alert) = alerts.next().await {
///     let reading: dripline::Reading = alert.parse()?;
///     println!("{}: {}", alert.routing_key, reading.value_raw);
/// }
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
pub struct Subscription {
    pub(crate) inbox: Inbox<Received>,
    client: Client,
}

impl Subscription {
    /// The next whole message, or `None` once the client has shut down. Bad messages are counted,
    /// logged and skipped. Dropping the future loses nothing.
    pub async fn next(&mut self) -> Option<Message> {
        loop {
            if let Ok(message) = self.next_or_error().await? {
                return Some(message);
            }
        }
    }

    /// Like [`next`](Self::next), but yields a bad message's routing key and error.
    pub(crate) async fn next_or_error(&mut self) -> Option<Result<Message, (String, Error)>> {
        Some(self.client.connection().check(self.inbox.next().await?))
    }

    pub(super) async fn open<P>(client: &Client, requests: &[P], alerts: &[P]) -> Result<Self>
    where
        P: AsRef<str>,
    {
        let connection = client.connection();
        let requests = requests.iter().map(|key| connection.request_binding(key.as_ref()));
        let alerts = alerts.iter().map(|key| connection.alert_binding(key.as_ref()));
        let bindings: Vec<_> = requests.chain(alerts).collect();
        if bindings.is_empty() {
            return Err(Error::invalid("a subscription needs at least one pattern"));
        }
        for (_, pattern) in &bindings {
            names::check_pattern("pattern", pattern)?;
        }
        let (queue, wait) =
            (format!("monitor_{}", Uuid::new_v4()), connection.settings.message_wait);
        Ok(Self {
            inbox: connection.open(private_queue(&queue), bindings, true, wait).await?,
            client: client.clone(),
        })
    }
}
