//! Commands to Redis, for what a protocol keeps there beside its messages.
//!
//! Internal: this is for the protocol crates of this workspace, and may change in any release.

#[cfg(feature = "redis")]
mod client;

use std::{fmt, sync::Arc};

use async_trait::async_trait;
use bytes::Bytes;
use mesh_core::{Broker, Error, ErrorKind, Limits, Result, transport::Connection};

/// How many keys Redis looks at in each step of a scan.
const SCAN_COUNT: u64 = 1000;

/// Connects to Redis 6 or later. The URL's path is the number of the database.
pub async fn redis(broker: Broker, limits: &Limits) -> Result<Arc<dyn Redis>> {
    match (broker.scheme()?, limits) {
        #[cfg(feature = "redis")]
        ("redis" | "rediss", limits) => client::connect(broker, limits).await,
        ("mem", _) => Err(Error::new(ErrorKind::Unsupported, "there is no in-memory Redis")),
        (scheme, _) => Err(crate::wrong_scheme(scheme, &["redis", "rediss"])),
    }
}

/// A connection that is redialled when it is lost. Commands fail at once meanwhile.
///
/// Commands share one socket, so one that blocks holds up the others. None has a timeout.
#[async_trait]
pub trait Redis: Connection {
    /// Runs a command. An error reply becomes an error with the server's words.
    async fn run(&self, command: Command) -> Result<Reply>;

    /// Runs commands between MULTI and EXEC, and returns their replies.
    async fn transaction(&self, commands: Vec<Command>) -> Result<Vec<Reply>>;

    /// The keys that match a glob, sorted. Fails as `Overloaded` if there are over `max_keys`.
    async fn scan(&self, glob: &str, max_keys: usize) -> Result<Vec<Bytes>> {
        let (mut keys, mut cursor) = (std::collections::BTreeSet::new(), Bytes::from("0"));
        loop {
            let scan = Command::new("SCAN").arg(&cursor).arg("MATCH").arg(glob);
            let reply = self.run(scan.arg("COUNT").number(SCAN_COUNT)).await?;
            let Ok([Reply::Bytes(next), found]) = <[Reply; 2]>::try_from(reply.into_list()) else {
                return Err(Error::malformed("Redis answered SCAN without a cursor"));
            };
            keys.extend(found.into_list().into_iter().filter_map(Reply::into_bytes));
            if keys.len() > max_keys {
                let why = format_args!("over {max_keys} keys match {glob:?}");
                return Err(Error::new(ErrorKind::Overloaded, why));
            }
            if next == "0" {
                return Ok(keys.into_iter().collect());
            }
            cursor = next;
        }
    }
}

/// A command. Each argument is sent with its length, so none can change the others.
#[derive(Clone)]
#[must_use]
pub struct Command {
    name: &'static str,
    args: Vec<Vec<u8>>,
}

impl Command {
    /// A command without arguments.
    pub fn new(name: &'static str) -> Self {
        Self { name, args: Vec::new() }
    }

    /// Adds an argument.
    pub fn arg(mut self, arg: impl AsRef<[u8]>) -> Self {
        self.args.push(arg.as_ref().to_vec());
        self
    }

    /// Adds a number as an argument.
    pub fn number(self, number: u64) -> Self {
        self.arg(number.to_string())
    }
}

/// Leaves out the arguments, which may be secret or large.
impl fmt::Debug for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Command({}, {} arguments)", self.name, self.args.len())
    }
}

/// What a command returned.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    /// No value.
    Nil,
    /// A whole number.
    Integer(i64),
    /// A string, or a status such as `OK`.
    Bytes(Bytes),
    /// An array, a set, or a map's keys and values in turn.
    List(Vec<Reply>),
}

impl Reply {
    /// The bytes of a string.
    pub fn into_bytes(self) -> Option<Bytes> {
        match self {
            Self::Bytes(bytes) => Some(bytes),
            _ => None,
        }
    }

    /// The items of a list. Any other reply has none.
    pub fn into_list(self) -> Vec<Self> {
        match self {
            Self::List(items) => items,
            _ => Vec::new(),
        }
    }
}

/// The glob that matches exactly `text`.
pub fn escape_glob(text: &str) -> String {
    let mut glob = String::with_capacity(text.len());
    for c in text.chars() {
        glob.extend(matches!(c, '*' | '?' | '[' | ']' | '\\').then_some('\\'));
        glob.push(c);
    }
    glob
}
