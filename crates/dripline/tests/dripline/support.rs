//! A private mesh for each test, and a member that sends whatever it is told.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use dripline::{
    Client, Endpoint, Limits, LockoutKey, Operation, Result, Service, ServiceBuilder,
    wire::{Assembler, Chunk, Kind, Message, SenderInfo},
};
use mesh_core::transport::{
    Inbox,
    amqp::{self, Amqp, Delivery, Queue},
};
use serde_json::Value;
use tokio::sync::Semaphore;

pub(crate) const SECOND: Duration = Duration::from_secs(1);

/// The URL of a broker that no other test uses.
pub(crate) fn broker() -> String {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    format!("mem://test{}", NEXT.fetch_add(1, Relaxed))
}

/// A service with the command `echo`.
pub(crate) fn echo(name: &str) -> Endpoint {
    Endpoint::new(name).cmd("echo", |_, payload: Value| async { Ok(payload) })
}

pub(crate) struct Lab {
    pub(crate) url: String,
    pub(crate) service: Service,
    pub(crate) client: Client,
}

impl Lab {
    pub(crate) async fn of(own: impl Into<Endpoint>) -> Self {
        Self::with(own, |service| service).await
    }

    pub(crate) async fn with(
        own: impl Into<Endpoint>,
        more: impl FnOnce(ServiceBuilder) -> ServiceBuilder,
    ) -> Self {
        let url = broker();
        let service = more(Service::builder(&url, own)).start().await.unwrap();
        let client = Client::builder(&url).start().await.unwrap();
        Self { url, service, client }
    }

    /// Starts a command that the caller need not wait for.
    pub(crate) async fn start(&self, target: &'static str) -> tokio::task::JoinHandle<Result<()>> {
        let client = self.client.clone();
        let call = tokio::spawn(async move { client.cmd(target, ()).await });
        settle().await;
        call
    }
}

/// Returns once every other task is idle. The clock must be paused.
pub(crate) async fn settle() {
    tokio::time::sleep(Duration::from_millis(1)).await;
}

/// The return code that a call was answered with.
pub(crate) fn code<T>(outcome: Result<T>) -> i64 {
    outcome.map_or_else(|error| error.code().expect("no reply"), |_| 0)
}

/// Adds the command `hold`, each run of which ends when the returned gate gets a permit.
pub(crate) fn holding(endpoint: Endpoint) -> (Endpoint, Arc<Semaphore>) {
    let gate = Arc::new(Semaphore::new(0));
    let passing = gate.clone();
    let endpoint = endpoint.cmd("hold", move |_, ()| {
        let gate = passing.clone();
        async move {
            gate.acquire().await.unwrap().forget();
            Ok(())
        }
    });
    (endpoint, gate)
}

/// A request whose reply goes to a [`RawClient`].
pub(crate) fn request(operation: Operation, key: &str, specifier: &str, body: &str) -> Message {
    let kind = Kind::Request { operation, lockout_key: Some(LockoutKey::NONE) };
    let mut request = Message::new(kind, key, SenderInfo::local("probe"), body.to_owned());
    (request.specifier, request.reply_to) = (specifier.into(), "probe".into());
    request
}

pub(crate) fn unsplit(message: Message) -> amqp::Message {
    message.encode("requests", usize::MAX).next().unwrap()
}

pub(crate) fn code_of(reply: &Message) -> i64 {
    match reply.kind {
        Kind::Reply { code, .. } => code.value(),
        _ => panic!("not a reply: {reply:?}"),
    }
}

/// A bare connection, which receives what is routed to `probe`.
pub(crate) struct RawClient {
    pub(crate) amqp: Arc<dyn Amqp>,
    pub(crate) inbox: Inbox<Delivery>,
}

impl RawClient {
    pub(crate) async fn new(url: &str) -> Self {
        let amqp = connect(url);
        let mut queue = Queue::new("probe");
        queue.bindings = vec![("requests".into(), "probe".into())];
        let inbox = amqp.consume(queue).await.unwrap();
        Self { amqp, inbox }
    }

    pub(crate) async fn send(&self, message: amqp::Message) {
        self.amqp.publish(message).await.unwrap();
    }

    /// The next whole message, unless five seconds pass without one.
    pub(crate) async fn receive(&mut self) -> Option<Message> {
        let mut assembler = Assembler::new(SECOND, &Limits::default());
        loop {
            let delivery = tokio::time::timeout(5 * SECOND, self.inbox.next()).await;
            let chunk = Chunk::decode(delivery.ok()??.message).unwrap();
            if let Some(whole) = assembler.insert(chunk, std::time::Instant::now()).unwrap() {
                return Some(whole);
            }
        }
    }

    /// The return code of the reply, if one comes.
    pub(crate) async fn ask(&mut self, message: amqp::Message) -> Option<i64> {
        self.send(message).await;
        self.receive().await.as_ref().map(code_of)
    }

    /// Answers a request as a service would.
    pub(crate) async fn answer(&self, request: &Message, code: u32, body: &str) {
        let kind = Kind::Reply { code: dripline::ReturnCode::new(code), message: String::new() };
        let sender = SenderInfo::local("probe");
        let mut reply = Message::new(kind, &request.reply_to, sender, body.to_owned());
        reply.correlation_id = request.correlation_id.clone();
        self.send(unsplit(reply)).await;
    }
}

pub(crate) fn connect(url: &str) -> Arc<dyn Amqp> {
    mesh_core::mem::amqp(url.trim_start_matches("mem://"), &Limits::default())
}

pub(crate) fn set_header(message: &mut amqp::Message, name: &str, value: amqp::Field) {
    message.headers.retain(|(key, _)| key != name);
    message.headers.push((name.into(), value));
}
