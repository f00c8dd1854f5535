//! What each command does, with nsqd's own words for what is wrong with it.

use std::{ops::RangeInclusive, sync::Arc, time::Duration};

use bytes::{Buf, Bytes};
use serde_json::Value;
use tokio::sync::mpsc::UnboundedSender;

use crate::standin::{Nsqd, auth::Rights, store::Subscription};

const MAX_BODY: usize = 5 << 20;

/// Why a command has no ordinary answer.
pub(super) enum CommandError {
    /// Its body has yet to arrive.
    Incomplete,
    /// An error that leaves the connection open.
    Harmless(String),
    Fatal(String),
}

type Outcome<T = Option<String>> = Result<T, CommandError>;

macro_rules! fatal {
    ($($text:tt)*) => { CommandError::Fatal(format!($($text)*)) };
}

pub(super) struct State {
    nsqd: Arc<Nsqd>,
    outbox: UnboundedSender<(Vec<u8>, bool)>,
    subscription: Option<Subscription>,
    closing: bool,
    rights: Option<Rights>,
    msg_timeout: Duration,
    pub(super) heartbeat: Option<Duration>,
    pub(super) flush: Option<Duration>,
    pub(super) buffer_size: usize,
    pub(super) tls: bool,
}

impl State {
    pub(super) fn new(nsqd: Arc<Nsqd>, outbox: UnboundedSender<(Vec<u8>, bool)>) -> Self {
        Self {
            outbox,
            subscription: None,
            closing: false,
            rights: None,
            msg_timeout: Duration::from_secs(60),
            heartbeat: Some(Duration::from_secs(30)),
            flush: Some(nsqd.flags.output_buffer_timeout),
            buffer_size: 16_384,
            tls: false,
            nsqd,
        }
    }

    /// Runs the command `words`, taking its body from `rest`.
    pub(super) async fn execute(&mut self, words: &[&str], rest: &mut &[u8]) -> Outcome {
        let (command, flags) = (words[0], &self.nsqd.flags);
        let needs_tls = flags.tls_required.is_some() || flags.tls_client_auth_policy.is_some();
        if needs_tls && !self.tls && command != "IDENTIFY" {
            return Err(fatal!("E_INVALID cannot {command} in current state (TLS required)"));
        }
        let in_order = match command {
            "IDENTIFY" | "AUTH" | "SUB" => self.subscription.is_none(),
            "RDY" | "FIN" | "REQ" | "TOUCH" => self.subscription.is_some(),
            "CLS" => self.subscription.is_some() && !self.closing,
            "PUB" | "MPUB" | "NOP" => true,
            _ => return Err(fatal!("E_INVALID invalid command {command}")),
        };
        if !in_order {
            return Err(fatal!("E_INVALID cannot {command} in current state"));
        }
        match *words {
            ["NOP"] => Ok(None),
            ["IDENTIFY"] => self.identify(body("E_BAD_BODY IDENTIFY", MAX_BODY, rest)?),
            ["AUTH"] => self.authenticate(body("E_BAD_BODY AUTH", MAX_BODY, rest)?).await,
            ["PUB" | "MPUB", topic] => self.publish(command, topic, rest),
            ["SUB", topic, channel] => self.subscribe(topic, channel),
            ["RDY", count] => self.ready(number(command, count)?),
            ["FIN" | "TOUCH", id] => self.settle(command, id, None),
            ["REQ", id, delay] => self.settle(command, id, Some(number(command, delay)?)),
            ["CLS"] => {
                self.ready(0)?;
                self.closing = true;
                Ok(Some("CLOSE_WAIT".into()))
            }
            _ => Err(fatal!("E_INVALID {command} insufficient number of parameters")),
        }
    }

    fn identify(&mut self, body: &[u8]) -> Outcome {
        let asked: Value = serde_json::from_slice(body)
            .map_err(|_| fatal!("E_BAD_BODY IDENTIFY failed to decode JSON body"))?;
        // Absent or 0 leaves a setting alone, and -1 turns it off.
        let setting = |key: &str, allowed: RangeInclusive<u64>| match asked[key].as_i64() {
            None | Some(0) => Ok(None),
            Some(-1) if key != "msg_timeout" => Ok(Some(None)),
            Some(n) if allowed.contains(&(n as u64)) => Ok(Some(Some(n as u64))),
            Some(n) => {
                Err(fatal!("E_BAD_BODY IDENTIFY {} ({n}) is invalid", key.replace('_', " ")))
            }
        };
        let longest = self.nsqd.flags.max_heartbeat_interval.as_millis() as u64;
        if let Some(ms) = setting("heartbeat_interval", 1000..=longest)? {
            self.heartbeat = ms.map(Duration::from_millis);
        }
        if let Some(ms) = setting("output_buffer_timeout", 25..=30_000)? {
            self.flush = ms.map(Duration::from_millis);
        }
        if let Some(size) = setting("output_buffer_size", 64..=65_536)? {
            self.buffer_size = size.unwrap_or(1) as usize;
            self.flush = size.and(self.flush);
        }
        if let Some(Some(ms)) = setting("msg_timeout", 1000..=900_000)? {
            self.msg_timeout = Duration::from_millis(ms);
        }
        if asked["feature_negotiation"] != true {
            return Ok(Some("OK".into()));
        }
        self.tls = asked["tls_v1"] == true && self.nsqd.tls.is_some();
        Ok(Some(self.features()))
    }

    fn features(&self) -> String {
        format!(
            "{{\"max_rdy_count\":{},\"version\":\"1.3.0\",\"max_msg_timeout\":900000,\
             \"msg_timeout\":{},\"tls_v1\":{},\"deflate\":false,\"deflate_level\":6,\
             \"max_deflate_level\":6,\"snappy\":false,\"sample_rate\":0,\"auth_required\":{},\
             \"output_buffer_size\":{},\"output_buffer_timeout\":{}}}",
            self.nsqd.flags.max_rdy_count,
            self.msg_timeout.as_millis(),
            self.tls,
            self.nsqd.flags.auth_http_address.is_some(),
            self.buffer_size,
            self.flush.unwrap_or_default().as_millis(),
        )
    }

    async fn authenticate(&mut self, secret: &[u8]) -> Outcome {
        let server = self.nsqd.flags.auth_http_address;
        let server = server.ok_or_else(|| fatal!("E_AUTH_DISABLED AUTH disabled"))?;
        let rights =
            (Rights::ask(server, secret).await).map_err(|_| fatal!("E_AUTH_FAILED AUTH failed"))?;
        let (identity, count) = (rights.identity.clone(), rights.authorizations.len());
        if count == 0 {
            return Err(fatal!("E_UNAUTHORIZED AUTH no authorizations found"));
        }
        self.rights = Some(rights);
        Ok(Some(format!(
            "{{\"identity\":{identity:?},\"identity_url\":\"\",\"permission_count\":{count}}}"
        )))
    }

    fn check_rights(&self, command: &str, topic: &str, channel: &str) -> Outcome<()> {
        let permission = if command == "SUB" { "subscribe" } else { "publish" };
        match &self.rights {
            _ if self.nsqd.flags.auth_http_address.is_none() => Ok(()),
            None => Err(fatal!("E_AUTH_FIRST AUTH required before {command}")),
            Some(rights) if rights.permit(permission, topic) => Ok(()),
            Some(_) => {
                Err(fatal!("E_UNAUTHORIZED AUTH failed for {command} on {topic:?} {channel:?}"))
            }
        }
    }

    fn publish(&self, command: &str, topic: &str, rest: &mut &[u8]) -> Outcome {
        check_name(command, "topic", topic)?;
        let (what, largest) = (format!("E_BAD_MESSAGE {command}"), self.nsqd.flags.max_msg_size);
        let messages = match command {
            "PUB" => vec![body(&what, largest, rest)?],
            _ => {
                let mut batch = body("E_BAD_BODY MPUB", MAX_BODY, rest)?;
                let count = batch.try_get_u32().unwrap_or_default();
                let messages = (0..count.max(1)).map(|_| match body(&what, largest, &mut batch) {
                    Err(CommandError::Incomplete) => {
                        Err(fatal!("{what} failed to read message body"))
                    }
                    message => message,
                });
                messages.collect::<Outcome<_>>()?
            }
        };
        self.check_rights(command, topic, "")?;
        let mut store = self.nsqd.store.lock();
        for message in messages {
            store.publish(topic, Bytes::copy_from_slice(message));
        }
        Ok(Some("OK".into()))
    }

    fn subscribe(&mut self, topic: &str, channel: &str) -> Outcome {
        if self.heartbeat.is_none() {
            return Err(fatal!("E_INVALID cannot SUB with heartbeats disabled"));
        }
        check_name("SUB", "topic", topic)?;
        check_name("SUB", "channel", channel)?;
        self.check_rights("SUB", topic, channel)?;
        let mut store = self.nsqd.store.lock();
        self.subscription =
            Some(store.subscribe((topic, channel), self.msg_timeout, self.outbox.clone()));
        Ok(Some("OK".into()))
    }

    fn ready(&self, count: u64) -> Outcome {
        let max = self.nsqd.flags.max_rdy_count;
        if count > max as u64 {
            return Err(fatal!("E_INVALID RDY count {count} out of range 0-{max}"));
        }
        if let (Some(subscription), false) = (&self.subscription, self.closing) {
            let mut store = self.nsqd.store.lock();
            store.channel(subscription).set_ready(subscription.client, count as usize);
        }
        Ok(None)
    }

    fn settle(&self, command: &str, id: &str, delay_ms: Option<u64>) -> Outcome {
        let (Some(subscription), 16) = (&self.subscription, id.len()) else {
            return Err(fatal!("E_INVALID invalid message ID"));
        };
        let number = u64::from_str_radix(id, 16).unwrap_or_default();
        let delay = delay_ms.map(|ms| Duration::from_millis(ms.min(3_600_000)));
        let mut store = self.nsqd.store.lock();
        let outcome = match command {
            "TOUCH" => store.channel(subscription).touch(subscription.client, number),
            _ => store.channel(subscription).settle(subscription.client, number, delay),
        };
        let failed =
            |why| CommandError::Harmless(format!("E_{command}_FAILED {command} {id} failed {why}"));
        outcome.map(|()| None).map_err(failed)
    }
}

impl Drop for State {
    fn drop(&mut self) {
        if let Some(subscription) = &self.subscription {
            self.nsqd.store.lock().unsubscribe(subscription);
        }
    }
}

/// A size and that many bytes. The size is judged before they have come.
fn body<'a>(what: &str, largest: usize, rest: &mut &'a [u8]) -> Outcome<&'a [u8]> {
    match rest.try_get_i32().map_err(|_| CommandError::Incomplete)? {
        size @ ..=0 => Err(fatal!("{what} invalid message body size {size}")),
        size if size as usize > largest => Err(fatal!("{what} message too big {size} > {largest}")),
        size => rest.split_off(..size as usize).ok_or(CommandError::Incomplete),
    }
}

fn number(command: &str, word: &str) -> Outcome<u64> {
    (word.parse()).map_err(|_| fatal!("E_INVALID {command} could not parse {word}"))
}

fn check_name(command: &str, what: &str, name: &str) -> Outcome<()> {
    let stem = name.strip_suffix("#ephemeral").unwrap_or(name);
    let odd = |c: char| !c.is_ascii_alphanumeric() && !".-_".contains(c);
    if stem.is_empty() || stem.contains(odd) || name.len() > 64 {
        let code = what.to_uppercase();
        return Err(fatal!("E_BAD_{code} {command} {what} name {name:?} is not valid"));
    }
    Ok(())
}
