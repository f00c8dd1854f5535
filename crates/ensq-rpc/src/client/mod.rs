//! The calling side.

mod builder;
mod call;
mod replies;

use std::sync::Arc;

pub use builder::CallerBuilder;
pub(crate) use builder::{Settings, take_durable_replies};
pub use call::Call;
use mesh_core::{
    Broker, Deadline, Error, ErrorKind, Limits, Result, Stats,
    kit::{Lifecycle, TimeLimit},
    transport::nsq::{Address, Name, Nsq},
};
use replies::Replies;
use serde::{Serialize, de::DeserializeOwned};
use uuid::Uuid;

use crate::{
    Body, Encoding,
    wire::{REENCODE, Request, Response},
};

/// Calls endpoints. Cheap to clone; dropping the last clone closes its connections.
///
/// It uses one nsqd at a time, for its requests and their responses both, and moves to the next
/// when that one is lost. Calls that await a response then fail as `Disconnected`.
///
/// ```
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// let caller = ensq_rpc::Caller::builder("nsq://localhost:4150").start().await?;
/// let sum: i64 = caller.call("add", &(5, 3)).await?;
/// caller.shutdown().await;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Caller(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    nsq: Arc<dyn Nsq>,
    settings: Settings,
    reply_topic: Name,
    replies: Arc<Replies>,
    lifecycle: Lifecycle,
}

impl Caller {
    /// Sets up a caller on this broker, such as `nsq://localhost:4150` or `mem://name`.
    pub fn builder(broker: impl Into<Broker>) -> CallerBuilder {
        CallerBuilder::new(broker.into())
    }

    /// Calls the endpoint that reads `topic`. If that lacks the encoding and says so, the request
    /// is sent once more, as JSON.
    ///
    /// NSQ keeps a request until somebody reads it, so a topic that nobody serves is a `Timeout`,
    /// and the request may still run later.
    ///
    /// ```
    /// # use {ensq_rpc::*, std::time::Duration};
    /// # async fn example(caller: Caller) -> Result<()> {
    /// let answer: Term = caller
    ///     .call("math", &(Term::atom("add"), 5, 3))
    ///     .encoding(Encoding::Bert)
    ///     .timeout(Duration::from_secs(1))
    ///     .await?;
    /// # Ok(())
    /// # }
    /// ```
    pub fn call<'a, T, R>(&'a self, topic: &'a str, request: &'a T) -> Call<'a, R>
    where
        T: Serialize + Sync + ?Sized,
        R: DeserializeOwned,
    {
        Call {
            caller: self,
            topic,
            encoding: self.0.settings.encoding,
            time: TimeLimit::default(),
            write: Box::new(|encoding| Body::encode(encoding, request)),
            read: |body, limits| body.decode(limits),
        }
    }

    /// Calls with a body that is already encoded, and gives the response undecoded. The body is
    /// [transcoded](Body::transcode) only if another encoding is asked for.
    pub fn call_raw<'a>(&'a self, topic: &'a str, body: Body) -> Call<'a, Body> {
        Call {
            caller: self,
            topic,
            encoding: body.encoding,
            time: TimeLimit::default(),
            write: Box::new(move |encoding| body.transcode(encoding, &self.0.settings.limits)),
            read: |body, _| Ok(body),
        }
    }

    /// The topic on which its responses arrive.
    pub fn reply_topic(&self) -> &str {
        self.0.reply_topic.as_str()
    }

    /// Whether an nsqd has its reply topic now. A lost connection is redialled for ever.
    pub fn is_connected(&self) -> bool {
        self.0.replies.nsqd.read().is_some() && self.0.nsq.link().borrow().check().is_ok()
    }

    /// Counts of the work in progress, and of the messages that were refused or dropped.
    pub fn stats(&self) -> Stats {
        let Replies { pending, monitor, .. } = &*self.0.replies;
        monitor.stats(pending.len(), 0, self.0.nsq.dropped())
    }

    /// Fails if no nsqd is connected. It has nothing to wait for, since a call ends only after nsqd
    /// has its request. It exists so that every protocol's handle can be ended the same way.
    pub async fn flush(&self) -> Result<()> {
        self.0.nsq.link().borrow().check()
    }

    /// Fails the calls that await a response, and closes the connections. It happens once, and goes
    /// on if the future is dropped.
    pub async fn shutdown(&self) {
        self.0.replies.pending.close();
        let nsq = self.0.nsq.clone();
        self.0.lifecycle.shutdown(async move { nsq.close().await }).await;
    }

    pub(crate) async fn exchange<R>(
        &self,
        (id, topic): (Uuid, &str),
        encoding: Encoding,
        deadline: Deadline,
        write: impl Fn(Encoding) -> Result<Body>,
        read: impl FnOnce(Body, &Limits) -> Result<R>,
    ) -> Result<R> {
        let inner = &*self.0;
        let call = async {
            let name = Name::new(topic)?;
            let body = write(encoding).map_err(Error::invalid)?;
            deadline.check(topic)?;
            let mut response = inner.send(&name, id, body).await?;
            if response.encoding == REENCODE && encoding != Encoding::Json {
                let body = write(Encoding::Json).map_err(|error| {
                    let why = format_args!("{topic:?} lacks {encoding} and asks for JSON: {error}");
                    Error::remote(ErrorKind::Unsupported, why)
                })?;
                response = inner.send(&name, id, body).await?;
            }
            let outcome = response_body(response, encoding, topic);
            let outcome = outcome.and_then(|body| read(body, &inner.settings.limits));
            outcome.inspect_err(|error| {
                if error.kind() == ErrorKind::Malformed && !error.is_remote() {
                    inner.replies.monitor.bad_message(topic, error);
                }
            })
        };
        let call = async { deadline.run(topic, call).await.map_err(|error| inner.explain(error)) };
        inner.replies.monitor.call(topic, id, call).await
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.lifecycle.abort_unless_stopping();
    }
}

impl Inner {
    /// Adds a hint to a timeout, about a cause that nothing else would reveal.
    fn explain(&self, error: Error) -> Error {
        let is_unanswered =
            error.kind() == ErrorKind::Timeout && error.may_have_run() && !error.is_remote();
        if !is_unanswered || self.settings.durable_replies {
            return error;
        }
        let hint =
            "an nsqd with a small --mem-queue-size drops responses unless reply_topic=durable";
        Error::new(ErrorKind::Timeout, format_args!("{error} ({hint})"))
    }

    async fn send(&self, topic: &Name, id: Uuid, body: Body) -> Result<Response> {
        // Registered before the nsqd is chosen, so that no loss of that nsqd goes unnoticed.
        let mut response = self.replies.pending.register(id.into_bytes(), ())?;
        let nsqd = self.replies.nsqd.read().clone().ok_or_else(|| {
            let why = "the connection to nsqd is down and being redialled";
            Error::new(ErrorKind::Disconnected, why)
        })?;
        let Address { host, port, .. } = self.settings.advertise.as_ref().unwrap_or(&nsqd);
        let reply = (host.as_bytes(), (*port).into(), self.reply_topic.as_bytes());
        let request =
            Request::encode_parts(id.as_bytes(), body.encoding.code(), reply, &body.bytes)?;
        tokio::select! {
            biased;
            Err(error) = self.nsq.publish(&nsqd, topic, request) => Err(error),
            response = &mut response => response,
        }
    }
}

/// Extracts the body of the response to a request that was first sent in the encoding `asked`.
fn response_body(response: Response, asked: Encoding, topic: &str) -> Result<Body> {
    match (response.encoding, Encoding::from_code(response.encoding)) {
        (code, _) if code == asked.code() => Ok(Body::new(asked, response.body)),
        (_, Some(encoding)) => Ok(Body::new(encoding, response.body)),
        (REENCODE, _) => Err(Error::remote(
            ErrorKind::Unsupported,
            format_args!("{topic:?} asks for a request in JSON again"),
        )),
        (code, None) => {
            Err(Error::malformed(format_args!("the response has the unknown encoding {code}")))
        }
    }
}
