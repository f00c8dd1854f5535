//! Declaring a consumer's queue, even when a cluster has lost the member that held it.
//!
//! RabbitMQ 4 keeps the record of such a queue until that member returns. It refuses an exclusive
//! one as locked, and lets the declaration of any other hang for over a minute.

use std::{pin::pin, time::Duration};

use lapin::{
    Channel,
    options::{QueueDeclareOptions, QueueDeleteOptions},
};
use mesh_core::{
    Error, ErrorKind, Result,
    transport::amqp::{Queue, field},
};
use tokio::time::timeout;

use super::{
    convert::{from_lapin_error, write_table},
    session::AmqpSession,
};

/// How long a queue must leave a request unanswered, before a probe and again after it, for its
/// cluster member to count as down.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(2);

const REMEDY: &str = "if the cluster member that held it is down, start that member or remove it \
                      with `rabbitmqctl forget_cluster_node`";

/// Declares `queue`, and returns the name that it got. `resuming` means that this client had the
/// queue before a reconnection.
pub(super) async fn queue(session: &AmqpSession, queue: &Queue, resuming: bool) -> Result<String> {
    if queue.exclusive {
        return exclusive(session, queue, resuming).await;
    }
    let is_disposable =
        queue.disposable || queue.auto_delete || field(&queue.arguments, "x-expires").is_some();
    if is_disposable {
        let mut declaring = pin!(as_named(session, queue, &queue.name));
        match timeout(SILENCE_TIMEOUT, &mut declaring).await {
            Ok(outcome) => return outcome.map(|()| queue.name.clone()).map_err(with_remedy),
            Err(_) if stays_silent(session, &queue.name, "not empty", declaring).await => {
                let name = &queue.name;
                tracing::warn!("replacing the queue {name:?}, whose cluster member is down");
                delete_if_unused(session, name, false).await?;
            }
            // The probe may have deleted it, if it was empty.
            Err(_) => {}
        }
    }
    as_named(session, queue, &queue.name).await.map_err(with_remedy)?;
    Ok(queue.name.clone())
}

async fn exclusive(session: &AmqpSession, queue: &Queue, resuming: bool) -> Result<String> {
    let name = queue.current_name.as_ref().map_or_else(|| queue.name.clone(), |name| name.get());
    let locked = match as_named(session, queue, &name).await {
        Err(error) if resuming && error.to_string().contains("RESOURCE_LOCKED") => error,
        outcome => return outcome.map(|()| name).map_err(with_remedy),
    };
    // A queue that is reached through bindings works under any name, but its own name stops a
    // second instance from starting. So it is renamed only if no live connection holds that name.
    let may_rename = queue.current_name.is_some()
        || !queue.bindings.is_empty() && is_owner_down(session, &name).await;
    if !may_rename {
        return Err(with_remedy(locked));
    }
    let stem = &queue.name[..queue.name.floor_char_boundary(240)];
    let fresh = format!("{stem}-{:08x}", fastrand::u32(..));
    as_named(session, queue, &fresh).await?;
    tracing::warn!("the broker still holds the queue {name:?}; using {fresh:?} instead");
    queue.current_name.iter().for_each(|current| current.set(fresh.clone()));
    Ok(fresh)
}

/// Declares a queue like `queue`, but called `name`.
pub(super) async fn as_named(session: &AmqpSession, queue: &Queue, name: &str) -> Result<()> {
    let arguments = write_table(queue.arguments.clone())?;
    let options = QueueDeclareOptions {
        durable: queue.durable,
        exclusive: queue.exclusive,
        auto_delete: queue.auto_delete,
        ..Default::default()
    };
    let declare = |channel: Channel| async move {
        channel.queue_declare(name.into(), options, arguments).await.map(drop)
    };
    session.with_channel(declare).await
}

/// Binds the queue called `name` as `queue` says.
pub(super) async fn bind(channel: &Channel, queue: &Queue, name: &str) -> Result<()> {
    for (exchange, key) in &queue.bindings {
        let (exchange, key) = (exchange.as_str().into(), key.as_str().into());
        let bound =
            channel.queue_bind(name.into(), exchange, key, Default::default(), Default::default());
        bound.await.map_err(from_lapin_error)?;
    }
    Ok(())
}

/// Whether the member that holds an exclusive queue is down. A live queue refuses a request for its
/// consumer count at once.
async fn is_owner_down(session: &AmqpSession, name: &str) -> bool {
    let mut asking = pin!(session.consumers(name));
    timeout(SILENCE_TIMEOUT, &mut asking).await.is_err()
        && stays_silent(session, name, "RESOURCE_LOCKED", asking).await
}

/// Distinguishes a queue whose member is down from a slow broker. The member is down if
/// `unanswered` is still pending after the broker has refused a later request with `expected`.
async fn stays_silent(
    session: &AmqpSession,
    name: &str,
    expected: &str,
    unanswered: impl Future,
) -> bool {
    let probe = delete_if_unused(session, name, true).await;
    probe.is_err_and(|refusal| refusal.to_string().contains(expected))
        && timeout(SILENCE_TIMEOUT, unanswered).await.is_err()
}

async fn delete_if_unused(session: &AmqpSession, name: &str, if_empty: bool) -> Result<()> {
    let options = QueueDeleteOptions { if_unused: true, if_empty, ..Default::default() };
    let delete = |channel: Channel| async move { channel.queue_delete(name.into(), options).await };
    match session.with_channel(delete).await {
        // Another instance has replaced it already.
        Err(error) if !if_empty && error.to_string().contains("in use") => Ok(()),
        outcome => outcome.map(drop),
    }
}

/// Adds what an operator can do, to the refusals that a lost cluster member can cause.
fn with_remedy(error: Error) -> Error {
    if error.kind() == ErrorKind::NotFound || error.to_string().contains("RESOURCE_LOCKED") {
        return Error::new(error.kind(), format_args!("{error}; {REMEDY}"));
    }
    error
}

/// The error for a queue about which the broker has said nothing within `limit`.
pub(super) fn no_answer(name: &str, limit: Duration) -> Error {
    let why = format_args!("no answer about the queue {name:?} within {limit:?}; {REMEDY}");
    Error::new(ErrorKind::Unavailable, why)
}
