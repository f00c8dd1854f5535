//! Handing each packet that arrives to the code for its kind.
//!
//! Three tasks read packets: one for calls and events, one for INFO and one for control packets, so
//! that a large INFO delays no call. Where order matters, the control task waits for the other two
//! to catch up.

use std::{mem::take, sync::Arc};

use mesh_core::{
    Error, ErrorKind, Result,
    kit::{Consumer, Receive},
    transport::{Inbox, amqp::AckHandle},
};

use super::{Core, discovery, parse_id, ping};
use crate::{
    MoleculerError, client,
    service::{events, requests},
    transporter::RawPacket,
    wire::{Body, Kind, Packet},
};

pub(crate) struct Receivers {
    /// Requests, responses and events.
    pub(crate) data_consumer: Consumer,
    pub(crate) info_consumer: Consumer,
    pub(crate) control: Consumer,
}

impl Receivers {
    pub(super) fn spawn(core: &Arc<Core>, inboxes: Vec<(Kind, Inbox<RawPacket>)>) -> Self {
        let (mut data, mut infos, mut control) = (Vec::new(), Vec::new(), Vec::new());
        for (kind, inbox) in inboxes {
            match kind {
                Kind::Request | Kind::Response | Kind::Event => data.push(inbox),
                Kind::Info => infos.push(inbox),
                _ => control.push(inbox),
            }
        }
        let read = |inboxes| {
            let node = core.clone();
            core.lifecycle.consume_until_closed(inboxes, move |raw| receive(&node, raw))
        };
        let control = core.lifecycle.consume_until_closed(control, Control(core.clone()));
        Self { data_consumer: read(data), info_consumer: read(infos), control }
    }
}

/// Reads a subscription that the broker balances.
pub(crate) fn consume_balanced(core: &Arc<Core>, inbox: Inbox<RawPacket>) -> Result<Consumer> {
    core.lifecycle.consume_until_stopping(vec![inbox], Balanced(core.clone()))
}

struct Control(Arc<Core>);

impl Receive<RawPacket> for Control {
    /// Handles a control packet after the packets that were sent before it, in other inboxes.
    ///
    /// A stopping node sends an INFO without its services and then a PING, and leaves when the PONG
    /// comes. So the INFO must be read before the PING is answered, and the last requests before
    /// the PONG is seen. A DISCONNECT fails the open calls, so their responses must be read first.
    async fn receive(&mut self, raw: RawPacket) {
        let receivers = self.0.receivers();
        if matches!(raw.kind, Kind::Ping | Kind::Disconnect) {
            receivers.info_consumer.catch_up().await;
        }
        if matches!(raw.kind, Kind::Pong | Kind::Disconnect) {
            receivers.data_consumer.catch_up().await;
        }
        receive(&self.0, raw);
    }
}

struct Balanced(Arc<Core>);

impl Receive<RawPacket> for Balanced {
    /// Makes an event from a broker queue wait for room, since the broker holds back the later
    /// ones.
    async fn receive(&mut self, raw: RawPacket) {
        let core = &self.0;
        if raw.kind != Kind::Event || !core.transit.transporter.has_queues() {
            return receive(core, raw);
        }
        let bytes = raw.bytes.len();
        let mut packet = Packet::blank(raw.kind);
        if let Some(acker) = decode(core, raw, &mut packet)
            && let Body::Event(event) = packet.body
        {
            events::on_queued_event(core, packet.sender, event, bytes, acker).await;
        }
    }
}

/// Dispatches one packet without waiting.
fn receive(core: &Arc<Core>, raw: RawPacket) {
    let (bytes, mut packet) = (raw.bytes.len(), Packet::blank(raw.kind));
    let Some(acker) = decode(core, raw, &mut packet) else {
        return;
    };
    let (version, sender) = (packet.version, &packet.sender);
    match &mut packet.body {
        Body::Request(request) => {
            requests::on_request(core, version, sender, request, bytes, acker)
        }
        Body::Response(response) => client::on_response(core, sender, response, bytes),
        Body::Event(event) => events::on_event(core, sender.clone(), take(event), bytes, acker),
        _ => receive_control(core, packet),
    }
}

fn receive_control(core: &Arc<Core>, Packet { version, sender, body }: Packet) {
    core.registry.read().mark_node_alive(&sender);
    match body {
        Body::Info(info) => discovery::on_info(core, version, &sender, info),
        _ if sender == core.id => {}
        Body::Discover => core.discovery.answer(&core.transit, version, &sender),
        Body::Heartbeat(heartbeat) => discovery::on_heartbeat(core, version, &sender, &heartbeat),
        Body::Disconnect => discovery::on_disconnect(core, version, &sender),
        Body::Ping(received) => ping::on_ping(core, version, &sender, received),
        Body::Pong(pong) => ping::on_pong(core, &sender, &pong),
        _ => {}
    }
}

/// Decodes `raw` into `packet`. Returns `None` if it is unusable and has been disposed of.
#[inline]
fn decode(core: &Core, raw: RawPacket, packet: &mut Packet) -> Option<AckHandle> {
    if let Err(error) = core.transit.decode_into(&raw.bytes, packet) {
        undecodable(core, raw, error);
        return None;
    }
    let Packet { version, sender, .. } = &*packet;
    if core.config.protocol.versions().contains(version) {
        return Some(raw.acker);
    }
    // A known node that speaks both versions broadcasts in both, which is not worth a warning.
    if core.registry.read().online(sender).is_none() || raw.kind == Kind::Request {
        let why = format_args!("it speaks protocol {version}, and this node does not");
        core.monitor.refused(sender, why);
    }
    raw.acker.ack();
    None
}

/// Counts a packet that does not decode, and fails its call if that can be identified.
fn undecodable(core: &Core, raw: RawPacket, error: Error) {
    core.transmit_pipeline.undecodable(raw.kind, &raw.bytes, &error);
    core.monitor.bad_message(raw.kind, &error);
    let is_call = matches!(raw.kind, Kind::Request | Kind::Response);
    let call = is_call.then(|| core.codec().identify(&raw.bytes));
    match call.flatten() {
        Some((version, sender, id)) if raw.kind == Kind::Request => {
            let error = match error.kind() {
                ErrorKind::TooLarge => error,
                _ => MoleculerError::new(error)
                    .with_name("InvalidPacketDataError")
                    .with_type("INVALID_PACKET_DATA")
                    .into(),
            };
            return requests::refuse(core, version, &sender, id, &error, raw.acker);
        }
        Some((_, _, id)) => {
            if let Some(key) = parse_id(&id) {
                core.calls.fail(key, error);
            }
        }
        None => {}
    }
    raw.acker.ack();
}
