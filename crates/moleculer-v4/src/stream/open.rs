//! The streams that a node has open, and what their packets mean.

use std::time::Duration;

use mesh_core::{
    Error, ErrorKind, Limits, Result,
    kit::{Slot, Workers},
};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{
    OBJECT_MODE, RawStream, STREAM_ERROR,
    assembly::{Assembly, StreamId, StreamPacket},
};
use crate::{
    MoleculerError, content,
    wire::{Codec, Kind, Payload, Request, Response},
};

pub(crate) struct Streams {
    arriving: Mutex<Assembly>,
    /// The tasks that send streams as params.
    uploads: Workers,
}

impl Streams {
    pub(crate) fn new(limits: &Limits) -> Self {
        Self {
            arriving: Mutex::new(Assembly::new(limits)),
            uploads: Workers::new(limits.pending_calls),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.arriving.lock().len() + self.uploads.running()
    }

    pub(crate) fn is_downloading(&self, sender: &str, id: &str) -> bool {
        self.arriving.lock().contains(&stream_id(Kind::Response, sender, id))
    }

    /// Takes a packet of a stream that is a call's params. The opening one yields the stream.
    pub(crate) fn on_upload(
        &self,
        codec: &Codec,
        sender: &str,
        request: &mut Request,
        bytes: usize,
    ) -> Result<Option<RawStream>> {
        let seq = request.seq.unwrap_or(0);
        let objects = [&mut request.meta, &mut request.headers];
        let piece = match (seq, request.stream) {
            (0, _) => opening(codec, objects)?,
            (_, true) => StreamPacket::Chunk(request.params.clone()),
            (_, false) => match objects.iter().find_map(|object| object.get(STREAM_ERROR)) {
                Some(error) if error.is_truthy() => failure(&error),
                _ => StreamPacket::End,
            },
        };
        let id = stream_id(Kind::Request, sender, &request.id);
        self.arriving.lock().push(id, seq, piece, bytes, Instant::now())
    }

    /// Takes a packet of a stream that is a call's result. The opening one yields the stream.
    pub(crate) fn on_download(
        &self,
        codec: &Codec,
        sender: &str,
        response: &mut Response,
        bytes: usize,
    ) -> Result<Option<RawStream>> {
        let seq = response.seq.unwrap_or(0);
        let piece = match (seq, response.stream) {
            (0, _) => opening(codec, [&mut response.meta, &mut response.headers])?,
            _ if !response.success => failure(&response.error),
            (_, Some(true)) => StreamPacket::Chunk(response.data.clone()),
            _ => StreamPacket::End,
        };
        let id = stream_id(Kind::Response, sender, &response.id);
        self.arriving.lock().push(id, seq, piece, bytes, Instant::now())
    }

    /// Fails the arriving streams that have been silent for `timeout`.
    pub(crate) fn sweep(&self, timeout: Duration, now: Instant) {
        self.arriving.lock().sweep(timeout, now);
    }

    pub(crate) fn fail_from(&self, node: &str) {
        let why = format_args!("node {node:?} went away during the stream");
        let error = Error::new(ErrorKind::Unavailable, why);
        self.arriving.lock().fail(|sender| sender == node, &error);
    }

    pub(crate) fn fail_all(&self, error: &Error) {
        self.arriving.lock().fail(|_| true, error);
    }

    /// Gives the uploads `time` to end.
    pub(crate) async fn finish_uploads(&self, time: Duration) {
        self.uploads.drain(time).await;
    }

    pub(crate) fn close(&self) {
        self.uploads.cancel();
        self.fail_all(&Error::new(ErrorKind::Closed, "this end shut down during the stream"));
    }

    pub(super) fn reserve_upload(&self) -> Result<Slot<'_>> {
        self.uploads.try_reserve()
    }
}

/// Takes the object-mode marker out of `meta` or `headers`, so that no other stream inherits it.
fn opening(codec: &Codec, meta_and_headers: [&mut Payload; 2]) -> Result<StreamPacket> {
    let mut objects = false;
    for object in meta_and_headers {
        if let Some(marker) = object.get(OBJECT_MODE) {
            objects |= marker.is_truthy();
            content::edit(codec, object, |all| drop(all.remove(OBJECT_MODE)))?;
        }
    }
    Ok(StreamPacket::Open { objects })
}

fn failure(error: &Payload) -> StreamPacket {
    StreamPacket::Failure(MoleculerError::from_payload(error).into_remote())
}

fn stream_id(kind: Kind, sender: &str, id: &str) -> StreamId {
    StreamId { kind, sender: sender.into(), id: id.into() }
}
