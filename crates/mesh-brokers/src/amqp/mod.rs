//! RabbitMQ, through lapin.
//!
//! The broker refuses an operation by closing its channel. So publishing, declarations and each
//! consumer have channels of their own, and a refusal on one leaves the others working.

mod confirm;
mod consumer;
mod convert;
mod declare;
mod frame_filter;
#[cfg(any(fuzzing, test))]
pub(crate) mod fuzz;
mod notices;
mod publisher;
mod resumable;
mod runtime;
mod sanitize;
mod session;
mod size;
mod socket_state;
mod unsettled;
mod validate;

use std::{pin::pin, sync::Arc, time::Duration};

use async_trait::async_trait;
use consumer::{Consumer, ConsumerSpec, Deliveries};
use frame_filter::ClientState;
use futures_util::future::join_all;
use mesh_core::{
    Broker, Limits, Result,
    transport::{
        Connection, Inbox, Server,
        amqp::{Amqp, Delivery, Exchange, Message, Queue, check_name},
        budget::InboxBudget,
        check_payload,
    },
};
use parking_lot::{Mutex, RwLock};
use resumable::ResumableSubscriptions;
use session::{AmqpSession, Options};

use crate::{
    dial::Dialer,
    reconnect::{Client, Handle, Session},
};

/// How long the broker may take over declaring, binding and consuming one queue.
const CONSUME_TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) async fn connect(mut broker: Broker, limits: &Limits) -> Result<Arc<dyn Amqp>> {
    let options = Options::take(&mut broker)?;
    let dialer = Dialer::new(broker.into_dial()?, 5672, 5671)?;
    let client = |budget: InboxBudget| Rabbit {
        options,
        exchanges: Mutex::default(),
        subscriptions: ResumableSubscriptions::new(budget.clone()),
        client_state: Arc::new(ClientState {
            returned: RwLock::new(Box::new(drop)),
            budget,
            log: Default::default(),
        }),
    };
    Ok(Handle::start(dialer, limits, client).await?)
}

struct Rabbit {
    options: Options,
    exchanges: Mutex<Vec<Exchange>>,
    subscriptions: ResumableSubscriptions,
    client_state: Arc<ClientState>,
}

impl Client for Rabbit {
    type Session = AmqpSession;

    async fn open(&self, dialer: Dialer, server: Server) -> Result<AmqpSession> {
        AmqpSession::open(&dialer, &server, self.options, self.client_state.clone()).await
    }

    async fn restore(&self, session: &AmqpSession) -> Result<()> {
        let mut outcome = Ok(());
        let exchanges = self.exchanges.lock().clone();
        for exchange in &exchanges {
            outcome = outcome.and(session.declare_exchange(exchange).await);
        }
        // Restore them concurrently, since each takes several round trips and one may hang.
        let restores = self.subscriptions.active().into_iter().map(|subscription| async move {
            if subscription.is_attached() {
                return subscription.spec.rebind(session).await;
            }
            let started = Deliveries::start(session, &subscription.spec, CONSUME_TIMEOUT).await;
            started.map(|deliveries| subscription.attach(deliveries))
        });
        join_all(restores).await.into_iter().fold(outcome, Result::and)
    }

    fn on_session_end(&self, is_final: bool) {
        self.subscriptions.on_session_end(is_final);
    }

    fn resume(&self) {
        self.subscriptions.resume();
    }
}

#[async_trait]
impl Amqp for Handle<Rabbit> {
    async fn declare_exchange(&self, exchange: Exchange) -> Result<()> {
        let session = self.connection.session()?;
        check_name("exchange name", &exchange.name)?;
        session.run_while_available(session.declare_exchange(&exchange)).await?;
        let mut exchanges = self.connection.client.exchanges.lock();
        exchanges.retain(|known| known.name != exchange.name);
        exchanges.push(exchange);
        session.check()
    }

    async fn consume(&self, queue: Queue) -> Result<Inbox<Delivery>> {
        let session = self.connection.session()?;
        queue.check()?;
        let spec = ConsumerSpec::new(queue);
        let deliveries = session
            .run_while_available(Deliveries::start(&session, &spec, CONSUME_TIMEOUT))
            .await?;
        let subscription = self.connection.client.subscriptions.add(spec, deliveries);
        // A session lost before this point may have been restored without the new subscription.
        session.check()?;
        Ok(Inbox::new(Consumer::new(subscription)))
    }

    async fn consumers(&self, queue: &str) -> Result<Option<u32>> {
        let session = self.connection.session()?;
        check_name("queue name", queue)?;
        session.run_while_available(session.consumers(queue)).await
    }

    async fn publish(&self, message: Message) -> Result<()> {
        // Nothing else here need yield, and a publisher in a loop would starve its own consumers.
        tokio::task::coop::consume_budget().await;
        let session = self.connection.session()?;
        message.check()?;
        check_payload(message.body.len(), self.connection.payload_limit(&session))?;
        let publish = pin!(session.publisher.publish(&session, message));
        session.run_while_available(publish).await
    }

    async fn publish_confirmed(&self, message: Message) -> Result<()> {
        let session = self.connection.session()?;
        message.check()?;
        check_payload(message.body.len(), self.max_payload())?;
        confirm::publish(&session, message).await
    }

    async fn declare_queue(&self, queue: Queue) -> Result<()> {
        let session = self.connection.session()?;
        queue.check()?;
        session.run_while_available(confirm::declare_queue(&session, queue)).await
    }

    fn on_return(&self, returned: Box<dyn Fn(Message) + Send + Sync>) {
        *self.connection.client.client_state.returned.write() = returned;
    }

    async fn flush(&self) -> Result<()> {
        let session = self.connection.session()?;
        session.run_while_available(session.publisher.flush(&session)).await
    }
}
