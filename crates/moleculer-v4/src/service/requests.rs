//! REQUEST packets that arrive, and their answers.

use std::{mem::take, sync::Arc};

use mesh_core::{Deadline, Error, ErrorKind, Result, kit::Phase, transport::amqp::AckHandle};

use super::{LocalHandler, context::CallInfo};
use crate::{
    Content, Context, MoleculerError, Visibility,
    error::BuiltinError,
    node::{Core, unknown_senders},
    policy::from_millis,
    registry::Peer,
    stream::{RawStream, StreamSender},
    transporter::Topic,
    wire::{Body, Kind, Payload, Request, Response, Text, Version},
};

/// Where the answer to a request goes.
struct Responder {
    version: Version,
    address: Address,
}

enum Address {
    Known(Arc<Peer>),
    /// The response topic of a node that has sent no INFO. Such a node is served too.
    Unknown(Box<Topic>),
}

/// Starts the handler of a request, or refuses it. The fields are moved out of `request`.
pub(crate) fn on_request(
    core: &Arc<Core>,
    version: Version,
    sender: &Text,
    request: &mut Request,
    bytes: usize,
    mut acker: AckHandle,
) {
    let mut stream = None;
    if request.stream || request.seq.is_some_and(|seq| seq > 0) {
        // An unacknowledged packet would hold back the chunks that its handler is waiting for.
        take(&mut acker).ack();
        match core.streams.on_upload(core.codec(), sender, request, bytes) {
            Ok(None) => return,
            Ok(opened) => stream = opened,
            Err(error) => {
                core.monitor.refused(sender, &error);
                if request.seq.unwrap_or(0) == 0 {
                    refuse(core, version, sender, take(&mut request.id), &error, acker);
                }
                return;
            }
        }
    }
    let admitted = find_handler(core, &request.action).and_then(|handler| {
        let permit = handler.queue.try_reserve(bytes).map_err(|why| {
            let full = BuiltinError::QueueFull.error(&request.action, Some(&core.id));
            full.append_message(format_args!(": {why}"))
        })?;
        Ok((handler, permit, Responder::new(core, version, sender)?))
    });
    if let Ok((.., Responder { address: Address::Unknown(_), .. })) = admitted {
        unknown_senders::on_unknown_sender(core, sender);
    }
    let (handler, permit, responder) = match admitted {
        Ok(admitted) => admitted,
        Err(error) => {
            core.monitor.refused(sender, &error);
            return refuse(core, version, sender, take(&mut request.id), &error, acker);
        }
    };
    let info = CallInfo {
        id: take(&mut request.id),
        name: take(&mut request.action),
        sender: sender.clone(),
        level: request.level.max(1),
        request_id: take(&mut request.request_id),
        parent_id: take(&mut request.parent_id),
        caller: take(&mut request.caller),
        tracing: request.tracing,
        deadline: from_millis(request.timeout).map(Deadline::after),
        service: Some(handler.service.clone()),
        ..CallInfo::default()
    };
    let ctx = Context::new(core, info, take(&mut request.meta), take(&mut request.headers));
    let mut params = Content { value: take(&mut request.params), stream };
    permit.submit(|| async move {
        let outcome = handler.run(&ctx, &mut params).await;
        responder.respond(&ctx, outcome, acker).await;
    });
}

/// Answers with an error, for a request that reached no handler.
pub(crate) fn refuse(
    core: &Core,
    version: Version,
    sender: &str,
    id: Text,
    error: &Error,
    acker: AckHandle,
) {
    let packet = failure(core, Response { id, ..Response::default() }, error);
    let packet = packet.and_then(|packet| core.transit.encode(version, packet));
    core.transit.enqueue_encoded(Kind::Response, sender, packet, acker);
}

fn find_handler(core: &Core, action: &str) -> Result<Arc<LocalHandler>> {
    let class = match core.services.read().action(action) {
        _ if core.lifecycle.has_reached(Phase::Draining) => BuiltinError::NotAvailable,
        Some(handler) if handler.visibility != Visibility::Private => return Ok(handler),
        _ => BuiltinError::NotFound,
    };
    Err(class.error(action, Some(&core.id)).into())
}

/// Returns a successful response whose data is still to be set.
#[inline]
fn response(ctx: &Context) -> Response {
    let (id, (meta, headers)) = (ctx.0.info.id.clone(), ctx.response_meta_and_headers());
    Response { id, success: true, meta, headers, ..Response::default() }
}

fn failure(core: &Core, response: Response, error: &Error) -> Result<Body> {
    let error = MoleculerError::from_error(error, &core.id).into_json();
    Ok(Body::Response(Response {
        success: false,
        data: Payload::NULL,
        error: core.codec().payload(&error)?,
        ..response
    }))
}

impl Responder {
    fn new(core: &Core, version: Version, sender: &str) -> Result<Self> {
        let known = core.registry.read().get_and_mark_caller(sender).cloned();
        let topic = || core.transit.topics.to_node(Kind::Response, &sender.into());
        let address = match known {
            Some(peer) => Address::Known(peer),
            None => Address::Unknown(topic()?.into()),
        };
        Ok(Self { version, address })
    }

    async fn respond(&self, ctx: &Context, outcome: Result<Content>, mut acker: AckHandle) {
        let sent = match outcome {
            Ok(Content { stream: Some(stream), .. }) => {
                Box::pin(self.stream(ctx.core(), response(ctx), stream, &mut acker)).await
            }
            Ok(Content { value, .. }) => self.succeed(ctx, value).await,
            Err(error) => Box::pin(self.fail(ctx.core(), response(ctx), error)).await,
        };
        if let Err(error) = sent {
            let is_blocked = error.kind() == ErrorKind::Unavailable;
            Box::pin(self.report_unsent(ctx, error)).await;
            if is_blocked {
                // This error means a RabbitMQ resource alarm. Dropping the ack handle requeues the
                // request.
                return;
            }
        }
        acker.ack();
    }

    fn succeed<'a>(&'a self, ctx: &'a Context, data: Payload) -> impl Future<Output = Result<()>> {
        let body = Body::Response(Response { data, ..response(ctx) });
        ctx.core().transit.send(self.topic(), self.version, body)
    }

    /// Handles a failure to send a response. If it was too large or invalid, the caller is told so.
    async fn report_unsent(&self, ctx: &Context, mut error: Error) {
        if matches!(error.kind(), ErrorKind::TooLarge | ErrorKind::Invalid) {
            let bare = Response { id: ctx.0.info.id.clone(), ..Response::default() };
            let reason = error.context("the response cannot be sent");
            ctx.core().monitor.failed(ctx.name(), &reason);
            let Err(unsent) = self.fail(ctx.core(), bare, reason).await else { return };
            error = unsent;
        }
        ctx.core().monitor.warning(ctx.name(), "a response was not sent", error);
    }

    async fn fail(&self, core: &Core, response: Response, error: Error) -> Result<()> {
        let packet = failure(core, response, &error)?;
        core.transit.send(self.topic(), self.version, packet).await
    }

    async fn stream(
        &self,
        core: &Arc<Core>,
        response: Response,
        stream: RawStream,
        acker: &mut AckHandle,
    ) -> Result<()> {
        let peer = match &self.address {
            Address::Known(peer) => Some(peer.clone()),
            Address::Unknown(_) => None,
        };
        let (topic, template) = (self.topic().clone(), Body::Response(response));
        let mut sender = StreamSender::new(core, topic, self.version, peer, template);
        sender.open(stream.objects).await?;
        take(acker).ack();
        let outcome = sender.send_all(stream, std::future::pending()).await;
        sender.close(outcome).await;
        Ok(())
    }

    fn topic(&self) -> &Topic {
        match &self.address {
            Address::Known(peer) => &peer.response_topic,
            Address::Unknown(topic) => topic,
        }
    }
}
