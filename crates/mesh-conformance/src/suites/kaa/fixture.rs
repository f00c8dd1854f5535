//! Replicas of ours and of the peer's, each with an id of its own.

use std::future::Ready;

use anyhow::{Result, ensure};
use kaa_ism::{Context, Replica, ReplicaBuilder};
use serde_json::{Value, json};
use tokio::sync::mpsc;

use crate::lab::{self, Lab, MAX_WAIT, Process};

/// Enough messages that each of two replicas in a queue group gets some.
pub(super) const MANY: usize = 48;

pub(super) struct KaaFixture<'a> {
    pub(super) lab: &'a Lab,
    pub(super) url: String,
}

pub(super) struct Peer {
    pub(super) id: String,
    pub(super) instance: String,
    process: Process,
}

impl KaaFixture<'_> {
    /// An instance name that no other case has.
    pub(super) fn name(&self) -> String {
        self.lab.unique("svc")
    }

    pub(super) fn builder(&self, instance: &str) -> ReplicaBuilder {
        Replica::builder(&self.url, instance).id(self.lab.unique("rs")).timeout(MAX_WAIT)
    }

    pub(super) async fn ours(&self, instance: &str) -> Result<Replica> {
        Ok(self.builder(instance).start().await?)
    }

    pub(super) async fn peer(&self, instance: &str) -> Result<Peer> {
        let (id, mut command) = (self.lab.unique("py"), lab::python("kaa/peer.py")?);
        command.args([&self.url, instance, &id]).env("PYTHONPATH", lab::root().join("tests/peers"));
        let process = self.lab.spawn(&mut command)?.ready().await?;
        Ok(Peer { id, instance: instance.to_owned(), process })
    }

    /// A replica of ours and a peer, each the only one of its instance.
    pub(super) async fn pair(&self) -> Result<(Replica, Peer)> {
        Ok((self.ours(&self.name()).await?, self.peer(&self.name()).await?))
    }
}

impl Peer {
    /// One of its own replica subjects.
    pub(super) fn own(&self, path: &str) -> String {
        format!("kaa.v1.replica.{}.{path}", self.id)
    }

    /// Has the peer send a message. It fills in the common fields that `fields` lacks.
    pub(super) async fn send(
        &mut self,
        subject: &str,
        reply: Option<&str>,
        record: &str,
        fields: Value,
    ) -> Result<()> {
        let send = json!({"do": "send", "subject": subject, "reply": reply, "record": record, "fields": fields});
        self.process.ask(&send).await.map(drop)
    }

    pub(super) async fn listen(&mut self, pattern: &str, record: &str) -> Result<()> {
        let listen =
            json!({"do": "listen", "pattern": pattern, "record": record, "group": self.instance});
        self.process.ask(&listen).await.map(drop)
    }

    /// The next message that it received: `subject`, `reply`, `fields` and `expired`.
    pub(super) async fn next(&mut self) -> Result<Value> {
        let seen = self.process.ask(&json!({"do": "next"})).await?;
        ensure!(seen["error"].is_null(), "the peer cannot decode {seen}");
        Ok(seen)
    }

    /// Has it unsubscribe and exit.
    pub(super) async fn stop(mut self) -> Result<()> {
        ensure!(self.process.wait().await?.success(), self.process.failure("failed"));
        Ok(())
    }
}

pub(super) type Seen<R> = mpsc::UnboundedReceiver<(Context, R)>;

/// A handler that passes on what it gets.
pub(super) fn collector<R>() -> (impl Fn(Context, R) -> Ready<kaa_ism::Result<()>> + Clone, Seen<R>)
{
    let (sender, seen) = mpsc::unbounded_channel();
    let pass_on = move |ctx, record| {
        std::future::ready(sender.send((ctx, record)).map_err(kaa_ism::Error::failed))
    };
    (pass_on, seen)
}
