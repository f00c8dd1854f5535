//! Channels on Redis: a stream for each channel, with a consumer group for each of its groups.
//!
//! Redis redelivers nothing by itself. An entry stays pending with its consumer until that one
//! acknowledges it or another claims it, so each consumer also looks for entries to claim.

use std::{
    collections::HashSet,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{FutureExt, future::BoxFuture};
use mesh_brokers::commands::{self, Command, Redis, Reply};
use mesh_core::{Broker, Error, ErrorKind, Limits, Result};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::{AckHandle, Adapter, DeadLetters, Delivery, REDELIVER_AFTER, Reader, Subscription};
use crate::{
    channels::message::{Message, ORIGINAL_CHANNEL, ORIGINAL_GROUP, ORIGINAL_ID},
    wire::Codec,
};

/// How long one read waits for a new entry, and the pause after a failed one.
const READ_TIMEOUT: Duration = Duration::from_millis(250);

/// How often the group's pending entries are looked through.
const CLAIM_INTERVAL: Duration = Duration::from_secs(1);

/// How many pending entries are listed at once.
const PENDING_PAGE: usize = 256;

/// How long a Node.js consumer may hold an entry by default. It sends no keep-alive while it works.
const NODE_JS_IDLE_TIME: Duration = Duration::from_secs(3600);

/// The idle time that marks an entry as free for any consumer to claim.
const RELEASED_IDLE_TIME: Duration = Duration::from_secs(365 * 24 * 3600);

#[derive(Clone, Debug)]
pub(super) struct Streams {
    redis: Arc<dyn Redis>,
    broker: Broker,
    limits: Limits,
    max_len: Option<u64>,
    codec: Codec,
}

pub(super) async fn connect(
    broker: Broker,
    max_len: Option<u64>,
    codec: Codec,
    limits: &Limits,
) -> Result<Streams> {
    let redis = commands::redis(broker.clone(), limits).await?;
    Ok(Streams { redis, broker, limits: limits.clone(), max_len, codec })
}

#[async_trait]
impl Adapter for Streams {
    async fn publish(&self, channel: &str, message: Message) -> Result<()> {
        let mut add = Command::new("XADD").arg(channel);
        if let Some(max_len) = self.max_len {
            add = add.arg("MAXLEN").arg("~").number(max_len);
        }
        add = add.arg("*").arg("payload").arg(&message.payload);
        if !message.headers.is_empty() {
            let headers = self.codec.encode_value(&self.codec.payload(&message.headers)?)?;
            add = add.arg("headers").arg(headers);
        }
        self.redis.run(add).await.map(drop)
    }

    async fn subscribe(&self, subscription: Arc<Subscription>) -> Result<Box<dyn Reader>> {
        let newest = Command::new("XREVRANGE").arg(&subscription.channel).arg("+").arg("-");
        let newest = entries(self.redis.run(newest.arg("COUNT").number(1)).await?).pop();
        let member = Arc::new(Member {
            // A read holds up its connection, so each subscription has one of its own.
            reading: commands::redis(self.broker.clone(), &self.limits).await?,
            streams: self.clone(),
            subscription,
            held: Mutex::default(),
            has_released: AtomicBool::new(false),
        });
        let last_read = newest.map_or("0".into(), |entry| entry.id);
        member.create_group(&last_read).await?;
        let position = Position {
            last_read,
            last_pending: None,
            next_claim: Instant::now(),
            last_error: String::new(),
        };
        Ok(Box::new(StreamReader { member, position: Some(position), read: None, stopped: false }))
    }

    fn is_connected(&self) -> bool {
        self.redis.check_health().is_ok()
    }

    async fn close(&self) {
        self.redis.close().await;
    }
}

/// One consumer in one group.
struct Member {
    streams: Streams,
    reading: Arc<dyn Redis>,
    subscription: Arc<Subscription>,
    /// The ids of the entries that are being handled here.
    held: Mutex<HashSet<Bytes>>,
    /// Whether an entry was handed back since the pending ones were last looked through.
    has_released: AtomicBool,
}

/// How far a consumer has read.
struct Position {
    last_read: Bytes,
    /// The last pending entry that was looked at, in the middle of a pass.
    last_pending: Option<Bytes>,
    next_claim: Instant,
    last_error: String,
}

/// An entry of a stream. Node.js reads its fields by position, and so does this.
#[derive(Clone)]
struct Entry {
    id: Bytes,
    payload: Option<Bytes>,
    headers: Option<Bytes>,
}

/// One entry in the reply to XPENDING.
struct Pending {
    id: Bytes,
    consumer: Bytes,
    idle: Duration,
    deliveries: u32,
}

impl Member {
    fn command(&self, name: &'static str) -> Command {
        Command::new(name).arg(&self.subscription.channel).arg(&self.subscription.group)
    }

    fn group_command(&self, action: &str) -> Command {
        let Subscription { channel, group, .. } = &*self.subscription;
        Command::new("XGROUP").arg(action).arg(channel).arg(group)
    }

    /// Claims an entry that has been idle for at least `idle`.
    fn claim_command(&self, id: &[u8], idle: Duration) -> Command {
        self.command("XCLAIM").arg(&self.subscription.consumer).number(millis(idle)).arg(id)
    }

    async fn run(&self, command: Command) -> Result<Reply> {
        self.streams.redis.run(command).await
    }

    async fn create_group(&self, after: &[u8]) -> Result<()> {
        match self.run(self.group_command("CREATE").arg(after).arg("MKSTREAM")).await {
            Err(error) if !error.to_string().contains("BUSYGROUP") => Err(error),
            _ => Ok(()),
        }
    }

    /// Claims or reads up to `room` entries, within about [`READ_TIMEOUT`].
    async fn take(self: &Arc<Self>, at: &mut Position, room: usize) -> Vec<Delivery> {
        let mut taken = Vec::new();
        let mut outcome = Ok(());
        if self.has_released.swap(false, Relaxed) || Instant::now() >= at.next_claim {
            outcome = self.claim(at, room, &mut taken).await;
        }
        if outcome.is_ok() && taken.is_empty() {
            outcome = self.read(at, room, &mut taken).await;
        }
        if outcome.as_ref().is_err_and(|error| error.to_string().contains("NOGROUP")) {
            // Entries that were sent since Redis lost the group come after the last one read.
            tracing::warn!(
                channel = self.subscription.channel,
                "Redis has lost a group; making it anew"
            );
            outcome = self.create_group(&at.last_read).await;
        }
        match outcome {
            Ok(()) => at.last_error.clear(),
            Err(error) => {
                if error.kind() != ErrorKind::Disconnected && error.to_string() != at.last_error {
                    at.last_error = error.to_string();
                    let channel = &self.subscription.channel;
                    tracing::warn!(channel, %error, "cannot read a channel");
                }
                sleep(READ_TIMEOUT).await;
            }
        }
        taken
    }

    async fn read(
        self: &Arc<Self>,
        at: &mut Position,
        room: usize,
        taken: &mut Vec<Delivery>,
    ) -> Result<()> {
        let Subscription { channel, group, consumer, .. } = &*self.subscription;
        let read = Command::new("XREADGROUP").arg("GROUP").arg(group).arg(consumer);
        let read = read.arg("BLOCK").number(millis(READ_TIMEOUT)).arg("COUNT").number(room as u64);
        let reply = self.reading.run(read.arg("STREAMS").arg(channel).arg(">")).await?;
        // The reply maps the one stream's name to its entries.
        for entry in reply.into_list().pop().map(entries).unwrap_or_default() {
            at.last_read = entry.id.clone();
            taken.extend(self.deliver(entry, 0));
        }
        Ok(())
    }

    /// Looks through the next page of pending entries, and claims those that are abandoned.
    async fn claim(
        self: &Arc<Self>,
        at: &mut Position,
        room: usize,
        taken: &mut Vec<Delivery>,
    ) -> Result<()> {
        let start = at.last_pending.take().map_or(b"-".into(), |id| [b"(", &id[..]].concat());
        let list = self.command("XPENDING").arg(start).arg("+").number(PENDING_PAGE as u64);
        let page = self.run(list).await?.into_list();
        let is_last_page = page.len() < PENDING_PAGE;
        for pending in page.into_iter().filter_map(Pending::read) {
            if taken.len() == room {
                return Ok(());
            }
            at.last_pending = Some(pending.id.clone());
            if self.is_abandoned(&pending) {
                // If another consumer was quicker, the entry is no longer that idle.
                let claimed = self.run(self.claim_command(&pending.id, pending.idle)).await?;
                let claimed = entries(claimed).pop();
                taken.extend(claimed.and_then(|entry| self.deliver(entry, pending.deliveries)));
            }
        }
        if is_last_page {
            (at.last_pending, at.next_claim) = (None, Instant::now() + CLAIM_INTERVAL);
        }
        Ok(())
    }

    fn is_abandoned(&self, pending: &Pending) -> bool {
        let subscription = &self.subscription;
        if self.held.lock().contains(&pending.id) {
            return false;
        }
        // This consumer's own entries are from an earlier run, or their reply or XACK was lost.
        pending.consumer == subscription.consumer
            || match subscription.redeliver_after {
                Some(time) => pending.idle >= time,
                None if pending.idle < REDELIVER_AFTER => false,
                None => {
                    pending.idle >= NODE_JS_IDLE_TIME
                        || !(subscription.is_in_cluster)(&String::from_utf8_lossy(
                            &pending.consumer,
                        ))
                }
            }
    }

    /// Returns `None` for an entry that is already being handled here.
    fn deliver(self: &Arc<Self>, entry: Entry, earlier_tries: u32) -> Option<Delivery> {
        if !self.held.lock().insert(entry.id.clone()) {
            return None;
        }
        let message = entry.message(&self.streams.codec);
        let acker = Box::new(EntryReceipt { member: self.clone(), entry });
        Some(Delivery { message, earlier_tries, acker })
    }

    /// Lets any consumer of the group claim an entry at once, Node.js too.
    async fn release(&self, id: &[u8]) -> Result<()> {
        let age = self.claim_command(id, Duration::ZERO).arg("IDLE");
        self.run(age.number(millis(RELEASED_IDLE_TIME)).arg("JUSTID")).await.map(drop)
    }

    /// Deleting a consumer deletes its pending entries, so one that has any only releases them.
    async fn leave(&self) -> Result<()> {
        let consumer = &self.subscription.consumer;
        let own = self.command("XPENDING").arg("-").arg("+").number(u16::MAX.into()).arg(consumer);
        let own = self.run(own).await?.into_list();
        if own.is_empty() {
            self.run(self.group_command("DELCONSUMER").arg(consumer)).await?;
        }
        for pending in own.into_iter().filter_map(Pending::read) {
            self.release(&pending.id).await?;
        }
        Ok(())
    }
}

struct StreamReader {
    member: Arc<Member>,
    /// The position, or `None` while `read` holds it.
    position: Option<Position>,
    /// The read in progress. It must outlive a dropped `next`, since Redis has assigned its entries
    /// to this consumer.
    read: Option<BoxFuture<'static, (Position, Vec<Delivery>)>>,
    stopped: bool,
}

#[async_trait]
impl Reader for StreamReader {
    async fn next(&mut self, room: usize) -> Option<Vec<Delivery>> {
        if let Some(mut position) = self.position.take_if(|_| !self.stopped) {
            let member = self.member.clone();
            let read = async move {
                let taken = member.take(&mut position, room).await;
                (position, taken)
            };
            self.read = Some(read.boxed());
        }
        let (position, taken) = self.read.as_mut()?.await;
        (self.position, self.read) = (Some(position), None);
        Some(taken)
    }

    async fn stop(&mut self) {
        self.stopped = true;
    }

    async fn leave(&mut self) {
        // An unfinished read could still be given an entry, which deleting the consumer would lose.
        let was_reading = self.read.take().is_some();
        self.member.reading.close().await;
        if !was_reading && let Err(error) = self.member.leave().await {
            tracing::debug!(%error, "could not leave a channel's group");
        }
    }
}

struct EntryReceipt {
    member: Arc<Member>,
    entry: Entry,
}

#[async_trait]
impl AckHandle for EntryReceipt {
    fn keep_alive_interval(&self) -> Option<Duration> {
        let time = self.member.subscription.redeliver_after;
        Some(time.unwrap_or(REDELIVER_AFTER).min(REDELIVER_AFTER) / 3)
    }

    /// With JUSTID a claim resets the idle time and counts no delivery.
    async fn keep_alive(&self) {
        let claim = self.member.claim_command(&self.entry.id, Duration::ZERO).arg("JUSTID");
        let _link_is_down = self.member.run(claim).await;
    }

    async fn ack(&mut self) -> Result<()> {
        self.member.run(self.member.command("XACK").arg(&self.entry.id)).await.map(drop)
    }

    async fn retry(&mut self) -> Result<()> {
        self.member.release(&self.entry.id).await?;
        self.member.held.lock().remove(&self.entry.id);
        self.member.has_released.store(true, Relaxed);
        // The id may be held again before this ack handle is dropped.
        self.entry.id.clear();
        Ok(())
    }

    async fn dead_letter(&mut self, to: &DeadLetters) -> Result<()> {
        let (member, id) = (&self.member, &self.entry.id);
        // A Node.js consumer moves an entry that is on its last try, whoever is handling it.
        let pending = member.command("XPENDING").arg(id).arg(id).number(1);
        if member.run(pending).await?.into_list().is_empty() {
            return Ok(());
        }
        let mut message = self.entry.message(&member.streams.codec).unwrap_or_else(|_| Message {
            payload: self.entry.payload.clone().unwrap_or_default(),
            ..Message::default()
        });
        message.set(ORIGINAL_ID, &String::from_utf8_lossy(id))?;
        message.set(ORIGINAL_CHANNEL, &member.subscription.channel)?;
        message.set(ORIGINAL_GROUP, &member.subscription.group)?;
        Streams { max_len: None, ..member.streams.clone() }.publish(&to.queue, message).await
    }
}

impl Drop for EntryReceipt {
    fn drop(&mut self) {
        self.member.held.lock().remove(&self.entry.id);
    }
}

impl Entry {
    fn message(&self, codec: &Codec) -> Result<Message> {
        let payload = self.payload.clone().ok_or_else(|| Error::malformed("it has no payload"))?;
        let headers = self.headers.as_ref().map(|headers| codec.decode_value(headers));
        let headers = headers.transpose().map_err(|error| error.context("its headers"))?;
        Ok(Message {
            payload,
            headers: headers.unwrap_or_default().entries().into_iter().collect(),
        })
    }
}

impl Pending {
    fn read(line: Reply) -> Option<Self> {
        let [id, consumer, idle, deliveries] = line.into_list().try_into().ok()?;
        let (Reply::Integer(idle), Reply::Integer(deliveries)) = (idle, deliveries) else {
            return None;
        };
        Some(Self {
            id: id.into_bytes()?,
            consumer: consumer.into_bytes()?,
            idle: Duration::from_millis(idle.try_into().unwrap_or(0)),
            deliveries: deliveries.try_into().unwrap_or(u32::MAX),
        })
    }
}

/// Reads a list of `[id, [name, value, …]]`.
fn entries(list: Reply) -> Vec<Entry> {
    let read = |entry: Reply| {
        let [id, fields] = entry.into_list().try_into().ok()?;
        let mut fields = fields.into_list().into_iter().map(Reply::into_bytes).skip(1);
        let payload = fields.next().flatten();
        let has_headers = fields.next().flatten().is_some_and(|name| name == "headers");
        let headers = fields.next().flatten().filter(|_| has_headers);
        Some(Entry { id: id.into_bytes()?, payload, headers })
    };
    list.into_list().into_iter().filter_map(read).collect()
}

fn millis(time: Duration) -> u64 {
    time.as_millis().try_into().unwrap_or(u64::MAX)
}
