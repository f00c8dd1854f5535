//! Sending a stream, packet by packet.

use std::{
    panic::AssertUnwindSafe,
    pin::{Pin, pin},
    sync::Arc,
    time::Duration,
};

use futures_util::{StreamExt, future::poll_immediate};
use mesh_core::{Error, ErrorKind, Result, kit::Backoff};
use tokio::sync::oneshot;

use super::{OBJECT_MODE, RawStream, STREAM_ERROR, bytes_of};
use crate::{
    MoleculerError, content,
    node::{self, Core},
    registry::Peer,
    transporter::Topic,
    wire::{Body, Payload, Version},
};

/// Node.js's `maxChunkSize`.
const MAX_CHUNK_BYTES: usize = 256 * 1024;

/// Room for a longer `seq` and for the length fields of a chunk.
const CHUNK_HEADROOM: usize = 64;

/// How often a stream whose source is quiet checks that its reader's node is still there.
const READER_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// How long a failure waits for its reader's node to show that it has seen the stream.
const READER_PING_TIMEOUT: Duration = Duration::from_secs(5);

/// How often to try reporting a failure while the link is down, which adds up to about half a
/// minute.
const MAX_CLOSE_ATTEMPTS: usize = 24;

/// The sending end of one stream.
pub(crate) struct StreamSender {
    core: Arc<Core>,
    topic: Topic,
    version: Version,
    /// The reader's node, if it is known.
    peer: Option<Arc<Peer>>,
    /// The REQUEST or RESPONSE whose other fields every packet repeats.
    template: Body,
    seq: u32,
    /// The bytes that a chunk may take once encoded.
    room: usize,
}

/// A running upload. Dropping it fails the stream.
pub(crate) struct Upload(oneshot::Sender<()>);

impl Upload {
    /// Lets the upload outlive its call, whose handler may still be reading.
    pub(crate) fn detach(self) {
        let _ = self.0.send(());
    }
}

impl StreamSender {
    pub(crate) fn new(
        core: &Arc<Core>,
        topic: Topic,
        version: Version,
        peer: Option<Arc<Peer>>,
        template: Body,
    ) -> Self {
        Self { core: core.clone(), topic, version, peer, template, seq: 0, room: 0 }
    }

    /// Opens the stream and sends the rest in the background. A failure fails the call.
    pub(crate) async fn upload(mut self, stream: RawStream, numeric_id: u128) -> Result<Upload> {
        let core = self.core.clone();
        let slot = core.streams.reserve_upload()?;
        self.open(stream.objects).await?;
        let (upload, detached) = oneshot::channel();
        slot.spawn(async move {
            let given_up = async {
                if detached.await.is_ok() {
                    std::future::pending().await
                }
            };
            let outcome = self.send_all(stream, given_up).await;
            if let Err(error) = &outcome {
                self.core.calls.fail(numeric_id, error.clone());
            }
            self.close(outcome).await;
        });
        Ok(Upload(upload))
    }

    /// Sends the packet with which the reader gets the stream.
    pub(crate) async fn open(&mut self, objects: bool) -> Result<()> {
        let mut first = self.template.clone();
        let mut params = Payload::NULL;
        if let Body::Request(request) = &mut self.template {
            request.meta = Payload::EMPTY_OBJECT;
            if self.version == Version::V5 {
                params = request.params.clone();
            }
            request.params = Payload::NULL;
        }
        if objects {
            mark(&self.core, self.version, &mut first, OBJECT_MODE, true)?;
            let rest = &mut self.template;
            mark(&self.core, self.version, rest, OBJECT_MODE, true)?;
        }
        let empty = fill(self.template.clone(), 0, true, Payload::NULL);
        let envelope = self.core.transit.encode(self.version, empty)?.len() + CHUNK_HEADROOM;
        self.room = self.core.transit.max_packet().saturating_sub(envelope);
        self.send(first, true, params).await
    }

    /// Sends the chunks, each as soon as the transporter takes it, and fails once `given_up` ends.
    ///
    /// That is checked only between packets. A send that is interrupted may have queued its packet,
    /// and the packet that ends the stream would then have the wrong `seq`.
    pub(crate) async fn send_all(
        &mut self,
        stream: RawStream,
        given_up: impl Future<Output = ()>,
    ) -> Result<()> {
        let mut chunks = AssertUnwindSafe(stream.chunks).catch_unwind();
        let mut given_up = pin!(given_up);
        loop {
            let next = tokio::select! {
                biased;
                () = &mut given_up => return Err(upload_given_up()),
                next = tokio::time::timeout(READER_CHECK_INTERVAL, chunks.next()) => next,
            };
            if self.reader_is_gone() {
                let why = "the stream's reader has gone";
                return Err(Error::new(ErrorKind::Unavailable, why));
            }
            let chunk = match next {
                Ok(Some(Ok(chunk))) => chunk?,
                Ok(Some(Err(_))) => return Err(Error::failed("the stream's source panicked")),
                Ok(None) => return Ok(()),
                Err(_) => continue,
            };
            if stream.objects {
                self.send(self.template.clone(), true, chunk).await?
            } else {
                self.send_bytes(&chunk, given_up.as_mut()).await?
            }
            tokio::task::coop::consume_budget().await;
        }
    }

    /// Ends the stream cleanly, or tells the reader why not.
    pub(crate) async fn close(mut self, outcome: Result<()>) {
        let last = match outcome {
            Ok(()) => Ok(self.template.clone()),
            Err(error) => {
                self.wait_for_reader().await;
                self.failure(&error)
            }
        };
        let Ok(last) = last else { return };
        let mut backoff = Backoff::default();
        for _ in 0..MAX_CLOSE_ATTEMPTS {
            if self.reader_is_gone() {
                return;
            }
            match self.send(last.clone(), false, Payload::NULL).await {
                Err(error) if error.kind() == ErrorKind::Disconnected => backoff.sleep().await,
                Err(error) => return tracing::warn!(%error, "could not end a stream"),
                Ok(()) => return,
            }
        }
    }

    /// Waits for a round trip to the reader. If Node.js reads a failure together with the opening
    /// packet, its program is not yet listening, so the failure is lost and the stream never ends.
    async fn wait_for_reader(&self) {
        let Some(peer) = self.peer.as_ref().filter(|peer| !peer.is_gone()) else {
            return;
        };
        let is_node = (self.core.registry.read().record(&peer.id))
            .is_some_and(|record| record.details.client["type"] == "nodejs");
        if is_node {
            // A reader that does not answer is told all the same.
            let _ = node::ping(&self.core, &peer.id, READER_PING_TIMEOUT).await;
        }
    }

    async fn send_bytes(
        &mut self,
        chunk: &Payload,
        mut given_up: Pin<&mut impl Future<Output = ()>>,
    ) -> Result<()> {
        let mut rest = bytes_of(chunk)?;
        while !rest.is_empty() {
            if poll_immediate(given_up.as_mut()).await.is_some() {
                return Err(upload_given_up());
            }
            let limited = &rest[..rest.len().min(MAX_CHUNK_BYTES)];
            let fits = self.core.transit.codec_for(self.version).buffer_fit(limited, self.room);
            let part = Payload::buffer(rest.split_to(fits.max(1)));
            self.send(self.template.clone(), true, part).await?;
        }
        Ok(())
    }

    async fn send(&mut self, packet: Body, more: bool, value: Payload) -> Result<()> {
        let packet = fill(packet, self.seq, more, value);
        let exhausted = || Error::new(ErrorKind::TooLarge, "the stream has too many chunks");
        let next = self.seq.checked_add(1).ok_or_else(exhausted)?;
        self.core.transit.send(&self.topic, self.version, packet).await?;
        self.seq = next;
        Ok(())
    }

    fn failure(&self, error: &Error) -> Result<Body> {
        let error = MoleculerError::from_error(error, &self.core.id).into_json();
        let mut last = self.template.clone();
        if let Body::Response(response) = &mut last {
            response.success = false;
            response.error = self.core.codec().payload(&error)?;
        } else {
            mark(&self.core, self.version, &mut last, STREAM_ERROR, error)?;
        }
        Ok(last)
    }

    fn reader_is_gone(&self) -> bool {
        self.peer.as_ref().is_some_and(|peer| peer.is_gone())
    }
}

fn upload_given_up() -> Error {
    Error::failed("the caller gave up the upload")
}

fn fill(mut packet: Body, seq: u32, more: bool, value: Payload) -> Body {
    match &mut packet {
        Body::Request(r) => (r.seq, r.stream, r.params) = (Some(seq), more, value),
        Body::Response(r) => (r.seq, r.stream, r.data) = (Some(seq), Some(more), value),
        _ => {}
    }
    packet
}

/// Sets a marker where `version` keeps it.
fn mark(
    core: &Core,
    version: Version,
    packet: &mut Body,
    name: &str,
    value: impl serde::Serialize,
) -> Result<()> {
    let object = match (packet, version) {
        (Body::Request(request), Version::V4) => &mut request.meta,
        (Body::Request(request), _) => &mut request.headers,
        (Body::Response(response), Version::V4) => &mut response.meta,
        (Body::Response(response), _) => &mut response.headers,
        _ => return Ok(()),
    };
    content::set(core.codec(), object, name, value)
}
