//! A private cluster for each test, and a node that is played packet by packet.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use mesh_core::{
    Limits,
    transport::{
        Inbox,
        pubsub::{Message, PubSub, Subject},
    },
};
use moleculer_v4::{Content, Context, Error, MoleculerError, Node, NodeBuilder, Service};
use serde_json::{Value, json};
use tokio::sync::mpsc;

pub(crate) const SECOND: Duration = Duration::from_secs(1);

/// An in-memory broker that no other test uses.
pub(crate) struct Cluster {
    name: String,
    pub(crate) url: String,
}

impl Cluster {
    pub(crate) fn new() -> Self {
        Self::with("")
    }

    /// With these URL options.
    pub(crate) fn with(options: &str) -> Self {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let name = format!("cluster-{}", COUNT.fetch_add(1, Relaxed));
        let url = format!("mem://{name}?{options}");
        let url = url.trim_end_matches('?').to_owned();
        Self { name, url }
    }

    pub(crate) fn builder(&self, id: &str) -> NodeBuilder {
        Node::builder(&self.url).id(id)
    }

    pub(crate) async fn client(&self) -> Node {
        Node::builder(&self.url).start().await.unwrap()
    }

    pub(crate) async fn node(&self, id: &str, service: Service) -> Node {
        self.builder(id).service(service).start().await.unwrap()
    }

    pub(crate) fn tap(&self) -> mesh_core::mem::Tap {
        mesh_core::mem::Tap::new(&self.name)
    }

    pub(crate) async fn fake_node(&self, id: &str) -> FakeNode {
        let bus = mesh_core::mem::pubsub(&self.name, &Limits::default());
        let inbox = bus.subscribe(&format!("MOL.*.{id}"), None).await.unwrap();
        let id = id.to_owned();
        FakeNode { id, bus, inbox }
    }
}

/// A node whose JSON packets the test writes and reads itself.
pub(crate) struct FakeNode {
    id: String,
    bus: Arc<dyn PubSub>,
    inbox: Inbox<Message>,
}

impl FakeNode {
    /// Publishes on `MOL.<topic>`, filling in `ver` and `sender` where they are missing.
    pub(crate) async fn send(&self, topic: &str, mut packet: Value) {
        let fields = packet.as_object_mut().unwrap();
        fields.entry("ver").or_insert("4".into());
        fields.entry("sender").or_insert(self.id.as_str().into());
        self.send_text(topic, &packet.to_string()).await;
    }

    pub(crate) async fn send_text(&self, topic: &str, text: &str) {
        let to = Subject::new(format!("MOL.{topic}")).unwrap();
        let payload = text.to_owned().into();
        self.bus.publish(&to, None, payload).await.unwrap();
    }

    /// Announces the service `far` with these actions.
    pub(crate) async fn offer(&self, actions: &[&str]) {
        self.send("INFO", info("1", 2, actions)).await;
        settle().await;
    }

    /// The next packet of this kind that was sent to this node; others are skipped.
    pub(crate) async fn expect(&mut self, kind: &str) -> Value {
        let topic = format!("MOL.{kind}.{}", self.id);
        loop {
            let message = tokio::time::timeout(600 * SECOND, self.inbox.next()).await;
            let message = message.expect("no such packet came").unwrap();
            if message.subject.as_str() == topic {
                return serde_json::from_slice(&message.payload).unwrap();
            }
        }
    }

    /// Sends the RESPONSE with these fields to `request`.
    pub(crate) async fn answer(&self, request: &Value, mut fields: Value) {
        fields["id"] = request["id"].clone();
        fields["ver"] = request["ver"].clone();
        let sender = request["sender"].as_str().unwrap();
        self.send(&format!("RES.{sender}"), fields).await;
    }
}

pub(crate) fn info(instance: &str, seq: u32, actions: &[&str]) -> Value {
    let definition = |name: &&str| (name.to_string(), json!({"name": name}));
    let actions = serde_json::Map::from_iter(actions.iter().map(definition));
    json!({"instanceID": instance, "seq": seq, "services": [{"name": "far", "actions": actions}]})
}

/// On a paused clock, returns once every task has nothing left to do.
pub(crate) async fn settle() {
    tokio::time::sleep(Duration::from_millis(1)).await;
}

/// `test.echo`, `test.where`, `test.slow` (2 s) and `test.never`.
pub(crate) fn test_service() -> Service {
    Service::new("test")
        .action("echo", |_, params: Content| async { Ok(params) })
        .action("where", |ctx, (): ()| async move { Ok(ctx.node().id().to_owned()) })
        .action("slow", |ctx, (): ()| async move {
            tokio::time::sleep(2 * SECOND).await;
            Ok(ctx.node().id().to_owned())
        })
        .action("never", |_, (): ()| std::future::pending::<moleculer_v4::Result<()>>())
}

pub(crate) fn class(error: &Error) -> &str {
    error.detail::<MoleculerError>().unwrap().name()
}

/// Collects events as `(node, event, data)`.
pub(crate) struct Log {
    sender: mpsc::UnboundedSender<(String, String, Value)>,
    seen: mpsc::UnboundedReceiver<(String, String, Value)>,
}

impl Log {
    pub(crate) fn new() -> Self {
        let (sender, seen) = mpsc::unbounded_channel();
        Self { sender, seen }
    }

    pub(crate) fn listen(&self, service: Service, pattern: &str) -> Service {
        let (sender, internal) = (self.sender.clone(), pattern.starts_with('$'));
        service.event(pattern, move |ctx: Context, data: Value| {
            if internal || !ctx.name().starts_with('$') {
                let _ = sender.send((ctx.node().id().into(), ctx.name().into(), data));
            }
            async { Ok(()) }
        })
    }

    /// What came since the last call.
    pub(crate) async fn take(&mut self) -> Vec<(String, String, Value)> {
        settle().await;
        std::iter::from_fn(|| self.seen.try_recv().ok()).collect()
    }

    /// The nodes that got an event since the last call, sorted.
    pub(crate) async fn nodes(&mut self) -> Vec<String> {
        let mut nodes: Vec<_> = self.take().await.into_iter().map(|e| e.0).collect();
        nodes.sort();
        nodes
    }

    pub(crate) async fn names(&mut self) -> Vec<String> {
        self.take().await.into_iter().map(|e| e.1).collect()
    }
}
