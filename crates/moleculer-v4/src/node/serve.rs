//! REQUEST and RESPONSE packets that arrive.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use mesh_core::{Deadline, Error, ErrorKind, Result, transport::amqp::Receipt};
use tokio::time::Instant;

use super::{Core, LocalHandler, core::key_of};
use crate::{
    Content, Context, MoleculerError, Visibility,
    call::Answer,
    content,
    context::Head,
    error::Class,
    policy::from_millis,
    registry::Peer,
    stream::{Flow, OBJECT_MODE, Outlet, Piece, STREAM_ERROR, StreamId},
    transporter::Topic,
    wire::{Body, Kind, Payload, Request, Response, Text, Version},
};

/// Where the answer to a request goes.
struct Caller {
    version: Version,
    address: Address,
}

enum Address {
    Known(Arc<Peer>),
    /// A node that has sent no INFO is served too.
    Stranger(Box<Topic>),
}

impl Core {
    pub(super) fn on_request(
        self: &Arc<Self>,
        version: Version,
        sender: Text,
        mut request: Request,
        bytes: usize,
        mut receipt: Receipt,
    ) {
        let mut stream = None;
        if request.stream || request.seq.is_some_and(|seq| seq > 0) {
            // An unacknowledged packet would hold back the chunks that its handler is waiting for.
            std::mem::take(&mut receipt).ack();
            match self.upload_packet(&sender, &mut request, bytes) {
                Ok(None) => return,
                Ok(opened) => stream = opened,
                Err(error) => {
                    self.monitor.refused(&sender, &error);
                    if request.seq.unwrap_or(0) == 0 {
                        self.refuse(version, &sender, request.id, &error, receipt);
                    }
                    return;
                }
            }
        }
        let admitted = self.admit(&request.action).and_then(|handler| {
            let full = |_| Class::QueueFull.error(&request.action, Some(&self.id));
            let slot = self.workers.try_reserve().map_err(full)?;
            Ok((handler, slot, self.caller(version, &sender)?))
        });
        let (handler, slot, caller) = match admitted {
            Ok(admitted) => admitted,
            Err(error) => {
                self.monitor.refused(&sender, &error);
                return self.refuse(version, &sender, request.id, &error, receipt);
            }
        };
        let head = Head {
            id: request.id,
            name: request.action,
            sender,
            level: request.level.max(1),
            request_id: request.request_id,
            parent_id: request.parent_id,
            caller: request.caller,
            tracing: request.tracing,
            broadcast: false,
            deadline: from_millis(request.timeout).map(Deadline::after),
            service: Some(handler.service.clone()),
        };
        let ctx = Context::new(self, head, request.meta, request.headers);
        let value = request.params;
        slot.start(async move {
            let outcome = handler.run(&ctx, Content { value, stream }).await;
            caller.answer(&ctx, outcome, receipt).await;
        });
    }

    pub(super) fn on_response(&self, sender: &Text, mut response: Response, bytes: usize) {
        let Some(key) = key_of(&response.id) else {
            return self.monitor.late_reply();
        };
        let outcome = if response.stream == Some(true) || response.seq.is_some_and(|seq| seq > 0) {
            match self.download_packet(sender, key, &mut response, bytes) {
                Ok(Some(flow)) => Ok(Content::streamed(flow)),
                Ok(None) => return,
                Err(error) => {
                    self.monitor.refused(sender, &error);
                    let error = Err(error.with_may_have_run(true));
                    self.pending.complete(&key, error);
                    return;
                }
            }
        } else if response.success {
            Ok(response.data.into())
        } else {
            Err(read_error(&response.error))
        };
        let answer = Answer { outcome, meta: response.meta, headers: response.headers };
        if !self.pending.complete(&key, Ok(answer)) {
            self.monitor.late_reply();
        }
    }

    /// Answers a request that no handler got.
    pub(super) fn refuse(
        &self,
        version: Version,
        sender: &str,
        id: Text,
        error: &Error,
        receipt: Receipt,
    ) {
        let response = Response { id, ..Response::default() };
        let packet = self.failure(response, error);
        let packet = packet.and_then(|packet| self.encode(version, packet));
        let to = self.topics.to_node(Kind::Response, &sender.into());
        self.post(to, packet, receipt);
    }

    /// The sender's record, noting that it must hear of this node's withdrawal before that ends.
    pub(super) fn note_sender(&self, sender: &str) -> Option<Arc<Peer>> {
        let peer = self.registry.read().online(sender)?.clone();
        if !peer.sends_to_us.load(Relaxed) {
            peer.sends_to_us.store(true, Relaxed);
        }
        Some(peer)
    }

    fn admit(&self, action: &str) -> Result<Arc<LocalHandler>> {
        let class = match self.local.read().action(action) {
            _ if self.is_refusing() => Class::NotAvailable,
            Some(handler) if handler.visibility != Visibility::Private => return Ok(handler),
            _ => Class::NotFound,
        };
        Err(class.error(action, Some(&self.id)).into())
    }

    fn caller(&self, version: Version, sender: &str) -> Result<Caller> {
        let address = match self.note_sender(sender) {
            Some(peer) => Address::Known(peer),
            None => Address::Stranger(self.topics.to_node(Kind::Response, &sender.into())?.into()),
        };
        Ok(Caller { version, address })
    }

    fn failure(&self, response: Response, error: &Error) -> Result<Body> {
        let error = MoleculerError::of(error, &self.id).into_json();
        Ok(Body::Response(Response {
            success: false,
            data: Payload::NULL,
            error: self.codec().payload(&error)?,
            ..response
        }))
    }

    fn upload_packet(
        &self,
        sender: &str,
        request: &mut Request,
        bytes: usize,
    ) -> Result<Option<Flow>> {
        let seq = request.seq.unwrap_or(0);
        let objects = [&mut request.meta, &mut request.headers];
        let piece = match (seq, request.stream) {
            (0, _) => self.opening(objects)?,
            (_, true) => Piece::Chunk(request.params.clone()),
            (_, false) => match objects.iter().find_map(|object| object.get(STREAM_ERROR)) {
                Some(error) if error.is_truthy() => {
                    Piece::Failure(read_error(&error).into_remote())
                }
                _ => Piece::End,
            },
        };
        let id = stream_id(Kind::Request, sender, &request.id);
        (self.streams.lock()).push(id, seq, piece, bytes, Instant::now())
    }

    fn download_packet(
        &self,
        sender: &str,
        key: u128,
        response: &mut Response,
        bytes: usize,
    ) -> Result<Option<Flow>> {
        let seq = response.seq.unwrap_or(0);
        let piece = match (seq, response.stream) {
            (0, _) => self.opening([&mut response.meta, &mut response.headers])?,
            _ if !response.success => Piece::Failure(read_error(&response.error).into_remote()),
            (_, Some(true)) => Piece::Chunk(response.data.clone()),
            _ => Piece::End,
        };
        let id = stream_id(Kind::Response, sender, &response.id);
        let mut streams = self.streams.lock();
        if !streams.contains(&id) && self.pending.with_tag(&key, |_| ()).is_none() {
            self.monitor.late_reply();
            return Ok(None);
        }
        streams.push(id, seq, piece, bytes, Instant::now())
    }

    /// Takes the object-mode marker out of `meta` or `headers`, so that no other stream inherits it.
    fn opening(&self, meta_and_headers: [&mut Payload; 2]) -> Result<Piece> {
        let mut objects = false;
        for object in meta_and_headers {
            if let Some(marker) = object.get(OBJECT_MODE) {
                objects |= marker.is_truthy();
                content::edit(self.codec(), object, |all| drop(all.remove(OBJECT_MODE)))?;
            }
        }
        Ok(Piece::Open { objects })
    }
}

impl Caller {
    async fn answer(&self, ctx: &Context, outcome: Result<Content>, mut receipt: Receipt) {
        let (core, (meta, headers)) = (ctx.core(), ctx.returning());
        let mut response = Response {
            id: ctx.0.head.id.clone(),
            success: true,
            meta,
            headers,
            ..Response::default()
        };
        let sent = match outcome {
            Ok(Content { stream: Some(flow), .. }) => {
                Box::pin(self.stream(core, response, flow, &mut receipt)).await
            }
            Ok(Content { value, .. }) => {
                response.data = value;
                (core.send(self.topic(), self.version, Body::Response(response))).await
            }
            Err(error) => Box::pin(self.fail(core, response, error)).await,
        };
        let sent = match sent {
            Err(error) if matches!(error.kind(), ErrorKind::TooLarge | ErrorKind::Invalid) => {
                let bare = Response { id: ctx.0.head.id.clone(), ..Response::default() };
                let error = error.context("the response cannot be sent");
                Box::pin(self.fail(core, bare, error)).await
            }
            sent => sent,
        };
        if let Err(error) = sent {
            tracing::debug!(%error, "could not send a response");
        }
        receipt.ack();
    }

    async fn fail(&self, core: &Core, response: Response, error: Error) -> Result<()> {
        let packet = core.failure(response, &error)?;
        core.send(self.topic(), self.version, packet).await
    }

    async fn stream(
        &self,
        core: &Arc<Core>,
        response: Response,
        flow: Flow,
        receipt: &mut Receipt,
    ) -> Result<()> {
        let peer = match &self.address {
            Address::Known(peer) => Some(peer.clone()),
            Address::Stranger(_) => None,
        };
        let (topic, template) = (self.topic().clone(), Body::Response(response));
        let mut outlet = Outlet::new(core, topic, self.version, peer, template);
        outlet.open(flow.objects).await?;
        std::mem::take(receipt).ack();
        let outcome = outlet.pour(flow).await;
        outlet.close(outcome).await;
        Ok(())
    }

    fn topic(&self) -> &Topic {
        match &self.address {
            Address::Known(peer) => &peer.responses,
            Address::Stranger(topic) => topic,
        }
    }
}

fn stream_id(kind: Kind, sender: &str, id: &str) -> StreamId {
    let (sender, id) = (sender.into(), id.into());
    StreamId { kind, sender, id }
}

fn read_error(error: &Payload) -> MoleculerError {
    MoleculerError::from_json(error.parse().unwrap_or_default())
}
