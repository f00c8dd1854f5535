//! Handling the broker's unsolicited notices, which lapin passes on late, in part or not at all.

use std::sync::atomic::Ordering::Relaxed;

use amq_protocol::{
    frame::{AMQPFrame, parse_frame},
    protocol::{
        AMQPClass::{Basic, Channel, Connection},
        basic, channel, connection,
    },
    types::AMQPValue,
};
use mesh_core::text;

use super::{convert::from_close_code, socket_state::SocketState};
use crate::broker_log::BrokerLog;

/// Looks at one method frame, before lapin does.
pub(super) fn observe(socket_state: &SocketState, log: &BrokerLog, frame: &[u8]) {
    let Ok((_, AMQPFrame::Method(id, method))) = parse_frame(frame) else {
        return;
    };
    match method {
        Connection(connection::AMQPMethod::Start(start)) => {
            let property = |name| match start.server_properties.inner().get(name) {
                Some(AMQPValue::LongString(text)) => Some(text.to_string()),
                _ => None,
            };
            let product = property("product").unwrap_or_else(|| "AMQP 0-9-1".to_owned());
            *socket_state.server.lock() = (product, property("version"));
        }
        Connection(connection::AMQPMethod::Blocked(blocked)) => {
            let reason = text::printable(blocked.reason.as_str()).into_owned();
            tracing::warn!("the broker blocks publishers: {reason}");
            socket_state.blocked.send_replace(Some(reason));
        }
        Connection(connection::AMQPMethod::Unblocked(_)) => {
            tracing::info!("the broker takes messages again");
            socket_state.blocked.send_replace(None);
        }
        // Before there is a publishing channel, the error of connecting gives the reason.
        Connection(connection::AMQPMethod::Close(close))
            if socket_state.publishing_channel.load(Relaxed) != 0 =>
        {
            log.warn(format_args!("the broker closes the connection: {}", close.reply_text));
        }
        Connection(connection::AMQPMethod::CloseOk(_)) => {
            socket_state.closed_cleanly.store(true, Relaxed);
        }
        Channel(channel::AMQPMethod::OpenOk(_)) => {
            drop(socket_state.close_reasons.lock().remove(&id))
        }
        Channel(channel::AMQPMethod::Close(close)) => channel_closed(socket_state, log, id, &close),
        Channel(channel::AMQPMethod::CloseOk(_)) => {
            socket_state.channels.lock().remove(&id);
            socket_state.consumers.lock().remove(&id);
        }
        Basic(basic::AMQPMethod::Cancel(_)) => {
            if let Some(consumer) = socket_state.consumers.lock().get(&id) {
                let queue = &consumer.queue;
                log.warn(format_args!("the queue {queue:?} has gone; declaring it again"));
            }
        }
        _ => {}
    }
}

fn channel_closed(socket_state: &SocketState, log: &BrokerLog, id: u16, close: &channel::Close) {
    let why = close.reply_text.as_str();
    socket_state.channels.lock().remove(&id);
    socket_state.close_reasons.lock().insert(id, from_close_code(close.reply_code, why));
    if let Some(consumer) = socket_state.consumers.lock().remove(&id) {
        // The text is cut at 255 bytes, so only its beginning is sure to be there.
        consumer.timed_out.store(why.contains("acknowledgement on channel"), Relaxed);
        consumer.closed.store(true, Relaxed);
        log.warn(format_args!("the broker stops the consumer of {:?}: {why}", consumer.queue));
    } else if socket_state.publishing_channel.load(Relaxed) == id {
        log.warn(format_args!("the broker refuses a message, and those right after it: {why}"));
        socket_state.restore_needed.notify_one();
    }
}
