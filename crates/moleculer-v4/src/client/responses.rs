//! The calls that await a RESPONSE, and the packets that end them.

use std::{mem::take, sync::Arc};

use mesh_core::{
    Error, Result,
    kit::{Pending, ReplyFuture, link_lost},
    transport::LinkState,
};

use crate::{
    Content, MoleculerError, Payload,
    error::BuiltinError,
    node::{Core, parse_id},
    registry::Endpoint,
    wire::{Response, Text},
};

/// What a handler answered.
pub(crate) struct RawReply {
    pub(crate) outcome: Result<Content, MoleculerError>,
    pub(crate) meta: Payload,
    pub(crate) headers: Payload,
}

/// Where a request went.
pub(super) struct SentTo {
    /// The instance, or `None` if the broker chose it.
    endpoint: Option<Arc<Endpoint>>,
    /// The state of the link at the time, which tells one connection from the next.
    link: LinkState,
}

/// The calls that await a RESPONSE, keyed by their id as a number.
pub(crate) struct PendingCalls(Pending<u128, RawReply, SentTo>);

impl PendingCalls {
    pub(crate) fn new(limit: usize) -> Self {
        Self(Pending::new(limit))
    }

    pub(super) fn register(
        &self,
        numeric_id: u128,
        endpoint: Option<Arc<Endpoint>>,
        link: LinkState,
    ) -> Result<ReplyFuture<'_, u128, RawReply, SentTo>> {
        self.0.register(numeric_id, SentTo { endpoint, link })
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// Fails one call whose request has been sent.
    pub(crate) fn fail(&self, numeric_id: u128, error: Error) {
        self.0.complete(&numeric_id, Err(error.with_may_have_run(true)));
    }

    /// Fails the calls that were sent on another connection than the one that `link` returns.
    pub(crate) fn fail_on_lost_link(&self, link: impl Fn() -> LinkState) {
        self.0.fail_where(|_, sent| (sent.link != link()).then(link_lost));
    }

    /// Fails the calls to `node`, which has left the cluster. If it has already restarted, the
    /// calls that were sent to the new process go on.
    pub(crate) fn fail_calls_to(&self, node: &str) {
        self.0.fail_where(|_, SentTo { endpoint, .. }| {
            let gone = |at: &&Arc<Endpoint>| at.peer.is_gone() && *at.peer.id == *node;
            let error =
                BuiltinError::Rejected.error(&endpoint.as_ref().filter(gone)?.name, Some(node));
            Some(Error::from(error).with_may_have_run(true))
        });
    }

    pub(crate) fn close(&self) {
        self.0.close();
    }
}

pub(crate) fn on_response(core: &Core, sender: &Text, response: &mut Response, bytes: usize) {
    let numeric_id = parse_id(&response.id);
    // For an ordinary response the waiting call marks the peer as alive, which saves a lookup.
    if numeric_id.is_none() || response.seq.is_some() || core.transit.balanced {
        core.registry.read().mark_node_alive(sender);
    }
    let Some(numeric_id) = numeric_id else {
        return core.monitor.late_reply();
    };
    let outcome = if response.stream == Some(true) || response.seq.is_some_and(|seq| seq > 0) {
        let awaited = core.calls.0.with_tag(&numeric_id, |_| ()).is_some();
        if !awaited && !core.streams.is_downloading(sender, &response.id) {
            return core.monitor.late_reply();
        }
        match core.streams.on_download(core.codec(), sender, response, bytes) {
            Ok(Some(stream)) => Ok(Content::streamed(stream)),
            Ok(None) => return,
            Err(error) => {
                core.monitor.refused(sender, &error);
                return core.calls.fail(numeric_id, error);
            }
        }
    } else if response.success {
        Ok(take(&mut response.data).into())
    } else {
        Err(MoleculerError::from_payload(&response.error))
    };
    let (meta, headers) = (take(&mut response.meta), take(&mut response.headers));
    let answer = RawReply { outcome, meta, headers };
    if !core.calls.0.complete(&numeric_id, Ok(answer)) {
        core.registry.read().mark_node_alive(sender);
        core.monitor.late_reply();
    }
}
