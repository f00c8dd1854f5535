//! A broker for each test, and a peer that the test plays message by message.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use mesh_core::transport::{
    Inbox,
    amqp::{Amqp, Delivery, Field, Message, Queue, field},
};
use postman::{
    Instance, Limits, ServiceFn,
    http::{Request, Response},
    service_fn, wire,
};

pub(crate) const REPLIES: &str = "postman.resp.peer";

pub(crate) struct TestBroker {
    pub(crate) url: String,
    pub(crate) amqp: Arc<dyn Amqp>,
}

impl TestBroker {
    pub(crate) fn new() -> Self {
        let name = uuid::Uuid::new_v4().to_string();
        Self { url: format!("mem://{name}"), amqp: mesh_core::mem::amqp(&name, &Limits::default()) }
    }

    pub(crate) async fn instance(&self, id: &str) -> Instance {
        self.limited(id, |_| {}).await
    }

    pub(crate) async fn limited(&self, id: &str, change: impl FnOnce(&mut Limits)) -> Instance {
        let mut limits = Limits::default();
        change(&mut limits);
        let builder = Instance::builder(&self.url, id).limits(limits);
        builder.start().await.unwrap()
    }

    pub(crate) async fn serve(&self, id: &str, service: ServiceFn) -> Instance {
        let instance = self.instance(id).await;
        instance.serve(service).await.unwrap();
        instance
    }

    /// Consumes a queue, declared as the Go sidecar declares it.
    pub(crate) async fn queue(&self, name: &str) -> Mailbox {
        let mut queue = Queue::new(name);
        queue.durable = true;
        queue.auto_delete = true;
        Mailbox(self.amqp.consume(queue).await.unwrap())
    }

    pub(crate) async fn publish(&self, queue: &str, body: Bytes, headers: &[(&str, Field)]) {
        self.send(message(queue, body, headers)).await;
    }

    pub(crate) async fn send(&self, message: Message) {
        self.amqp.publish(message).await.unwrap();
    }

    /// Takes a request from `mailbox`, and answers it with what `change` makes of a 200.
    pub(crate) async fn answer(
        &self,
        mailbox: &mut Mailbox,
        change: impl FnOnce(&mut wire::Response),
    ) {
        let request = wire::Request::from_bytes(mailbox.next().await.body).unwrap();
        let mut response =
            wire::Response { request_id: request.id, status_code: 200, ..Default::default() };
        change(&mut response);
        self.publish(&request.response_queue, response.to_bytes(), &[]).await;
    }
}

pub(crate) struct Mailbox(Inbox<Delivery>);

impl Mailbox {
    pub(crate) async fn next(&mut self) -> Message {
        let next = tokio::time::timeout(Duration::from_secs(3600), self.0.next());
        next.await.expect("no message came").unwrap().message
    }

    pub(crate) async fn response(&mut self) -> wire::Response {
        wire::Response::from_bytes(self.next().await.body).unwrap()
    }

    /// Needs a paused clock, which moves on only when every task is idle.
    pub(crate) async fn assert_silent(&mut self) {
        let next = tokio::time::timeout(Duration::from_secs(3600), self.0.next()).await;
        assert!(next.is_err(), "{next:?}");
    }
}

pub(crate) fn message(queue: &str, body: Bytes, headers: &[(&str, Field)]) -> Message {
    let mut message = Message::new("", queue, body);
    let owned = |(name, value): &(&str, Field)| ((*name).to_owned(), value.clone());
    message.headers = headers.iter().map(owned).collect();
    message
}

pub(crate) fn header(message: &Message, name: &str) -> Option<Field> {
    field(&message.headers, name).cloned()
}

/// A request with the id `r1` that wants its answer in [`REPLIES`].
pub(crate) fn request(endpoint: &'static [u8]) -> wire::Request {
    wire::Request {
        id: "r1".into(),
        endpoint: endpoint.into(),
        response_queue: REPLIES.into(),
        service: "peer".into(),
        ..Default::default()
    }
}

pub(crate) fn get(uri: &str) -> Request<Bytes> {
    Request::get(uri).body(Bytes::new()).unwrap()
}

/// Answers with the URI, after as many seconds as a path like `/20` says.
pub(crate) fn sleeper() -> ServiceFn {
    service_fn(async |request| {
        let seconds = request.uri().path()[1..].parse().unwrap_or(0);
        tokio::time::sleep(Duration::from_secs(seconds)).await;
        Ok(Response::new(request.uri().to_string().into()))
    })
}

/// Lets every task run until it waits. Needs a paused clock.
pub(crate) async fn settle() {
    tokio::time::sleep(Duration::from_millis(1)).await;
}
