//! One request, with its options.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use mesh_core::{Deadline, kit::TimeLimit, transport::LinkState};
use serde::Serialize;
use uuid::Uuid;

use super::{Client, Reply};
use crate::{
    Error, ErrorKind, LockoutKey, Operation, Result, names,
    wire::{Kind, Message, json},
};

/// A request that has not been sent yet, from [`Client::call`] or [`Client::broadcast`].
///
/// Awaiting it gives the [`Reply`] for success or a warning, and a [remote](Error::is_remote) error
/// for any other return code. An unknown endpoint fails at once as `NotFound`. Dropping the future
/// forgets the call, but a request that has been sent may still run.
///
/// ```
/// # async fn example(client: dripline::Client) -> Result<(), Box<dyn std::error::Error>> {
/// use std::time::Duration;
/// use dripline::Operation;
///
/// let call = client.call(Operation::Cmd, "magnet.ramp").payload(&[1.5]);
/// let reply = call.timeout(Duration::from_secs(600)).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
#[must_use = "a call does nothing until it is awaited"]
pub struct Call<'a> {
    client: &'a Client,
    operation: Operation,
    target: &'a str,
    specifier: Option<&'a str>,
    payload: Result<Bytes>,
    key: LockoutKey,
    time: TimeLimit,
    correlation_id: Option<&'a str>,
}

impl<'a> Call<'a> {
    /// Sets the payload. Defaults to `{}`.
    ///
    /// A set or cmd always sends an object, since anything else makes a dripline-python service
    /// stop serving for good. A list or tuple is sent as `{"values": list}`,
    /// and any other value as `{"values": [value]}`.
    pub fn payload(mut self, payload: &(impl Serialize + ?Sized)) -> Self {
        self.payload = json::encode(payload);
        self
    }

    /// Like [`payload`](Self::payload), for JSON text. It is checked but not parsed.
    pub fn json(mut self, json: impl Into<Bytes>) -> Self {
        let (json, nesting) = (json.into(), self.client.connection().limits.nesting);
        self.payload =
            if json.is_empty() { Ok(json) } else { json::check(&json, nesting).map(|()| json) };
        self
    }

    /// Sets the specifier, which names a command or an attribute. The whole target is then used as
    /// the routing key.
    pub fn specifier(mut self, specifier: &'a str) -> Self {
        self.specifier = Some(specifier);
        self
    }

    /// Offers this key instead of the client's.
    pub fn lockout_key(mut self, key: LockoutKey) -> Self {
        self.key = key;
        self
    }

    /// Waits this long from when it is awaited, instead of the client's timeout. The service is not
    /// told, so a request that has timed out may yet run.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.time.set_timeout(timeout);
        self
    }

    /// Waits until then instead of the client's timeout. Nothing is sent if it has passed. With a
    /// [`timeout`](Self::timeout) too, the earlier holds.
    pub fn deadline(mut self, deadline: Deadline) -> Self {
        self.time.set_deadline(deadline);
        self
    }

    /// Sends this correlation id instead of a random one. Calls may share it.
    pub fn correlation_id(mut self, id: &'a str) -> Self {
        self.correlation_id = Some(id);
        self
    }

    /// Sends the request and returns the first reply, whatever its return code.
    pub async fn reply(self) -> Result<Reply> {
        self.execute(Ok).await
    }

    /// Sends the request and returns every reply that comes within `window`, in the order of
    /// arrival and whatever their return codes. With no service on the mesh it returns at once.
    /// A [deadline](Self::deadline) cuts the window short.
    pub async fn collect(self, window: Duration) -> Result<Vec<Reply>> {
        let (connection, id) = (self.client.connection(), Uuid::new_v4());
        let gather = async {
            let mut time = self.time;
            time.set_timeout(window);
            let deadline = time.start(window);
            let request = self.request(id, deadline)?;
            let (pending, max) =
                (&self.client.inner.replies.pending, connection.limits.known_nodes);
            let mut arriving = pending.register_many(id, self.link()?, max)?;
            deadline.run(self.target, connection.send(request)).await?;
            let mut replies = Vec::new();
            loop {
                let Ok(next) = tokio::time::timeout_at(deadline.instant(), arriving.next()).await
                else {
                    return Ok(replies);
                };
                match next.and_then(|message| Reply::new(message, connection)) {
                    Ok(reply) if replies.len() < max => replies.push(reply),
                    Ok(_) => {
                        connection.monitor.refused(self.target, "too many replies (known_nodes)")
                    }
                    Err(error) => match error.kind() {
                        ErrorKind::NotFound => return Ok(replies),
                        ErrorKind::Disconnected | ErrorKind::Closed => return Err(error),
                        // One service's broken reply has been counted, and must not hide the rest.
                        _ => {}
                    },
                }
            }
        };
        connection.monitor.call(self.target, id, gather).await
    }

    pub(super) fn new(client: &'a Client, operation: Operation, target: &'a str) -> Self {
        Self {
            client,
            operation,
            target,
            specifier: None,
            payload: Ok(Bytes::new()),
            key: client.key,
            time: TimeLimit::default(),
            correlation_id: None,
        }
    }

    /// Does the same as awaiting the call, without boxing the future.
    pub(crate) fn send(self) -> impl Future<Output = Result<Reply>> + 'a {
        self.execute(Reply::into_result)
    }

    async fn execute(self, check: fn(Reply) -> Result<Reply>) -> Result<Reply> {
        let (connection, id) = (self.client.connection(), Uuid::new_v4());
        let deadline = self.time.start(self.client.inner.timeout);
        let exchange = async {
            let request = self.request(id, deadline)?;
            let pending = &self.client.inner.replies.pending;
            let reply = pending.register(id, self.link()?)?;
            connection.send(request).await?;
            check(Reply::new(reply.await?, connection)?)
        };
        let exchange = deadline.run(self.target, exchange);
        match self.correlation_id {
            Some(chosen) => connection.monitor.call(self.target, chosen, exchange).await,
            None => connection.monitor.call(self.target, id, exchange).await,
        }
    }

    fn link(&self) -> Result<LinkState> {
        let link = *self.client.inner.replies.link.borrow();
        link.check().map(|()| link)
    }

    fn request(&self, id: Uuid, deadline: Deadline) -> Result<Message> {
        let (routing_key, specifier) = match self.specifier {
            Some(specifier) => (self.target, specifier),
            None => names::split(self.target),
        };
        names::check_key("endpoint name", routing_key)?;
        names::check_text("specifier", specifier)?;
        // The service is not told the deadline, so it would run a command that nobody waits for.
        deadline.check(self.target)?;
        let kind = Kind::Request { operation: self.operation, lockout_key: Some(self.key) };
        let (correlation_id, reply_to) = self.client.inner.replies.address(id, self.correlation_id);
        let (key, sender) = (routing_key.into(), self.client.sender());
        Ok(Message {
            specifier: specifier.into(),
            reply_to,
            ..Message::correlated(kind, key, sender, self.body()?, correlation_id)
        })
    }

    fn body(&self) -> Result<Bytes> {
        let payload = self.payload.clone()?;
        if self.operation == Operation::Get && !payload.is_empty() {
            return Ok(payload);
        }
        let body = json::arguments(payload);
        // On an empty list a dripline-python service fails, and serves nothing until it is
        // restarted.
        if self.operation == Operation::Set && json::values(&body).is_some_and(|v| v.is_empty()) {
            return Err(Error::invalid("a set needs at least one value"));
        }
        Ok(body)
    }
}

mesh_core::explain_into_future!(Call);

impl<'a> IntoFuture for Call<'a> {
    type Output = Result<Reply>;
    type IntoFuture = BoxFuture<'a, Result<Reply>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.send())
    }
}
