//! Our own NSQ client: a connection to each nsqd that is published on, and one more for each
//! subscription there. nsqd hangs up on a refused publish, which must not cost a subscription.
//!
//! It is written here because a request names the nsqd that its response must go to. That takes a
//! bounded pool of publishing connections to any nsqd, and an outcome for each single publish.

mod consumer;
mod directory;
mod frame;
#[cfg(any(fuzzing, test))]
pub(crate) mod fuzz;
mod handshake;
mod lookupd;
mod publisher;
mod subscription;
mod wire;

use std::{
    collections::HashMap,
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use async_trait::async_trait;
use bytes::Bytes;
use consumer::SubscriptionState;
use directory::Directory;
use handshake::{PORT, Role, Settings, address};
use mesh_core::{
    Broker, Error, ErrorKind, Limits, Result,
    kit::Backoff,
    transport::{
        Connection, Inbox, LinkState, ServerInfo,
        budget::InboxBudget,
        nsq::{Address, AllowList, Mailbox, Message, Name, Node, Nsq, Subscription, check_body},
    },
};
use parking_lot::Mutex;
use publisher::{Publish, Publisher};
use tokio::{
    sync::{mpsc, oneshot, watch},
    task::JoinSet,
};
use wire::NsqdConnection;

use crate::dial::Dialer;

/// nsqd's default limit on a message. It does not announce its limit.
const MAX_PAYLOAD: usize = 1 << 20;

/// Reaches one of the given nsqds or, if none was given, an nsqlookupd.
pub(crate) async fn connect(broker: Broker, limits: &Limits) -> Result<Arc<dyn Nsq>> {
    let settings = Settings::new(broker, limits)?;
    let mut client = Client {
        server_info: None,
        shared: Arc::new(Shared {
            directory: Directory::new(&settings)?,
            settings,
            link: watch::Sender::new(LinkState::Up(0)),
            link_counts: Mutex::default(),
            dropped: AtomicU64::new(0),
            budget: InboxBudget::new(limits),
        }),
        pool: Mutex::default(),
        subscriptions: Mutex::default(),
        tasks: Mutex::default(),
    };
    let Shared { settings, directory, .. } = &*client.shared;
    settings.dial.stop_if_checking()?;
    if directory.given.is_empty() {
        let mut backoff = Backoff::default();
        let nodes = loop {
            match directory.discover(None).await {
                Err(error) if settings.dial.wait && error.kind() == ErrorKind::Unreachable => {
                    backoff.sleep().await;
                }
                nodes => break nodes?,
            }
        };
        let info = |node: &Node| ServerInfo::new("nsqd", Some(&node.version), &node.address);
        client.server_info = nodes.first().map(info);
    } else {
        let open = |_, server| async move {
            let nsqd = address(&server);
            let (connection, features) = settings.handshake(&nsqd, Role::Publisher).await?;
            Ok((nsqd, connection, features.version))
        };
        let mut dialer = Dialer::new(settings.dial.clone(), PORT, PORT)?;
        let (nsqd, connection, version) = dialer.connect_first(open).await?;
        client.server_info = Some(ServerInfo::new("nsqd", version.as_deref(), &nsqd));
        client.add_publisher(&mut client.pool.lock(), &nsqd, Some(connection));
    }
    Ok(Arc::new(client))
}

#[derive(Debug)]
struct Client {
    /// The first nsqd that was reached or listed.
    server_info: Option<ServerInfo>,
    shared: Arc<Shared>,
    pool: Mutex<Pool>,
    subscriptions: Mutex<Vec<Weak<SubscriptionState>>>,
    tasks: Mutex<JoinSet<()>>,
}

/// The publishers' queues, each with the serial number of its last use.
#[derive(Debug, Default)]
struct Pool {
    publishers: HashMap<Address, (Arc<mpsc::Sender<Publish>>, u64)>,
    uses: u64,
}

/// What a client's tasks share. They do not hold the client, whose drop cancels them.
#[derive(Debug)]
struct Shared {
    settings: Settings,
    directory: Directory,
    link: watch::Sender<LinkState>,
    /// How many connections are open, and how often the link has come back.
    link_counts: Mutex<(usize, u64)>,
    dropped: AtomicU64,
    budget: InboxBudget,
}

/// Counts a connection as open until it is dropped.
struct Connected(Arc<Shared>);

impl Client {
    fn check_open(&self) -> Result<()> {
        if self.shared.is_closed() { LinkState::Closed.check() } else { Ok(()) }
    }

    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let mut tasks = self.tasks.lock();
        while tasks.try_join_next().is_some() {}
        tasks.spawn(task);
    }

    /// The queue of the publisher for `nsqd`. It counts as busy while this is held.
    fn publisher(&self, nsqd: &Address) -> Result<Arc<mpsc::Sender<Publish>>> {
        let pool = &mut *self.pool.lock();
        pool.uses += 1;
        if let Some((queue, used)) = pool.publishers.get_mut(nsqd) {
            *used = pool.uses;
            return Ok(queue.clone());
        }
        self.check_open()?;
        if !self.shared.directory.given.contains(nsqd) {
            self.make_room(pool)?;
        }
        Ok(self.add_publisher(pool, nsqd, None))
    }

    /// Closes the idle publisher that was used longest ago, if the pool is full.
    fn make_room(&self, pool: &mut Pool) -> Result<()> {
        let (given, max) = (&self.shared.directory.given, self.shared.settings.max_connections);
        let others = || pool.publishers.iter().filter(|(n, _)| !given.contains(n));
        if others().count() < max {
            return Ok(());
        }
        let idle = others().filter(|(_, (queue, _))| Arc::strong_count(queue) == 1);
        let Some((oldest, _)) = idle.min_by_key(|(_, (_, used))| *used) else {
            let why = format_args!("{max} other nsqds are being published on (max_connections)");
            return Err(Error::new(ErrorKind::Overloaded, why));
        };
        pool.publishers.remove(&oldest.clone());
        Ok(())
    }

    fn add_publisher(
        &self,
        pool: &mut Pool,
        nsqd: &Address,
        connection: Option<NsqdConnection>,
    ) -> Arc<mpsc::Sender<Publish>> {
        let (sender, queue) = mpsc::channel(publisher::QUEUED);
        self.spawn(Publisher::new(self.shared.clone(), nsqd.clone(), queue).run(connection));
        let sender = Arc::new(sender);
        pool.publishers.insert(nsqd.clone(), (sender.clone(), pool.uses));
        sender
    }

    fn mark_closed(&self) {
        self.shared.link.send_replace(LinkState::Closed);
        self.pool.lock().publishers.clear();
        let subscriptions = std::mem::take(&mut *self.subscriptions.lock());
        for parent in subscriptions.iter().filter_map(Weak::upgrade) {
            parent.stop();
        }
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.mark_closed();
    }
}

#[async_trait]
impl Connection for Client {
    fn link(&self) -> watch::Receiver<LinkState> {
        self.shared.link.subscribe()
    }

    fn max_payload(&self) -> usize {
        let Settings { dial, limits, .. } = &self.shared.settings;
        // nsqd reads sizes as signed 32-bit numbers.
        let stated = dial.max_payload.unwrap_or(MAX_PAYLOAD);
        stated.min(limits.message_bytes).min(i32::MAX as usize)
    }

    fn dropped(&self) -> u64 {
        self.shared.dropped.load(Relaxed)
    }

    fn server_info(&self) -> Option<ServerInfo> {
        self.server_info.clone()
    }

    async fn close(&self) {
        self.mark_closed();
        let mut tasks = std::mem::take(&mut *self.tasks.lock());
        let ended = async { while tasks.join_next().await.is_some() {} };
        // Those still waiting for a frozen nsqd are cancelled.
        let _ = tokio::time::timeout(self.shared.settings.dial.connect_timeout, ended).await;
    }
}

#[async_trait]
impl Nsq for Client {
    async fn subscribe(&self, subscription: Subscription) -> Result<Inbox<Message>> {
        subscription::on_all(self, subscription).await
    }

    async fn subscribe_one(&self, subscription: Subscription) -> Result<Mailbox> {
        subscription::on_one(self, subscription).await
    }

    async fn publish(&self, nsqd: &Address, topic: &Name, body: Bytes) -> Result<()> {
        check_body(&body, self.max_payload())?;
        let closed = || Error::new(ErrorKind::Closed, "the connection is closed");
        let (queue, topic, (done, outcome)) = (self.publisher(nsqd)?, *topic, oneshot::channel());
        let publish = Publish { topic, body, done };
        queue.send(publish).await.map_err(|_| closed())?;
        (outcome.await).unwrap_or_else(|_| Err(closed().with_may_have_run(true)))
    }

    async fn admit(&self, host: &str, port: u16, allowed: &AllowList) -> Result<Address> {
        if let Some(nsqd) = self.shared.directory.known(host, port) {
            return Ok(nsqd);
        }
        let name = Address::new(host, port);
        // Any nsqd that is dialled can ask for the AUTH secret, so `*` is ignored when there is
        // one.
        let admitted = match self.shared.settings.secret(&name) {
            Some(_) => allowed.names(host, port),
            None => allowed.allows(host, port),
        };
        if admitted {
            return Ok(name);
        }
        let known = self.shared.directory.alias(name).await?;
        known.ok_or_else(|| {
            let refusal = AllowList::refusal(host, port);
            let hint = "`*` does not apply with an AUTH secret";
            if allowed.allows(host, port) { refusal.context(hint) } else { refusal }
        })
    }

    async fn nodes(&self) -> Result<Vec<Node>> {
        self.shared.directory.discover(None).await
    }
}

impl Shared {
    fn is_closed(&self) -> bool {
        *self.link.borrow() == LinkState::Closed
    }

    fn connected(self: &Arc<Self>) -> Connected {
        let (open, returns) = &mut *self.link_counts.lock();
        *open += 1;
        self.link.send_if_modified(|link| {
            let was_down = *link == LinkState::Down;
            if was_down {
                *returns += 1;
                *link = LinkState::Up(*returns);
            }
            was_down
        });
        Connected(self.clone())
    }
}

impl Connected {
    /// The link is down if this was the last connection.
    fn lost(self, nsqd: &Address, why: &Error) {
        tracing::warn!("lost a connection to nsqd {nsqd}: {why}");
        let shared = self.0.clone();
        drop(self);
        let link_counts = shared.link_counts.lock();
        shared.link.send_if_modified(|link| {
            let falls = link_counts.0 == 0 && matches!(link, LinkState::Up(_));
            if falls {
                *link = LinkState::Down;
            }
            falls
        });
    }
}

impl Drop for Connected {
    fn drop(&mut self) {
        self.0.link_counts.lock().0 -= 1;
    }
}
