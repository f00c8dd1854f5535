//! What each crate's own API must do alike.

use std::time::Duration;

use anyhow::{Result, ensure};
use futures_util::StreamExt;
use kaa_ism::catalogue::{efmp::EndpointFiltersRequest, elce::RegisteredEvent};
use mesh_cli::{MeshUrl, Protocol};
use mesh_core::{Deadline, ErrorKind};
use tokio::time::{Instant, sleep};

use super::{Gate, on_own_thread};
use crate::faults::fixture::ProtocolFixture;

const SECOND: Duration = Duration::from_secs(1);

/// Checks a call that `$call` builds and that is never answered.
macro_rules! check_time_limits {
    ($call:expr) => {
        for (deadline, timeout, expected) in [(3, 60, 2), (60, 3, 3)] {
            for deadline_first in [true, false] {
                let (end, timeout) = (Deadline::after(deadline * SECOND), timeout * SECOND);
                let call = if deadline_first {
                    $call.deadline(end).timeout(timeout)
                } else {
                    $call.timeout(timeout).deadline(end)
                };
                sleep(SECOND).await;
                let awaited = Instant::now();
                ensure!(call.await.is_err_and(|error| error.kind() == ErrorKind::Timeout));
                assert_eq!(awaited.elapsed().as_secs(), expected);
            }
        }
    };
}

pub(super) async fn time_limits(fixture: ProtocolFixture) -> Result<()> {
    on_own_thread(async move || {
        tokio::time::pause();
        let (_service, target) = (fixture.serve(Gate::default()).await?, fixture.target());
        let broker = MeshUrl::parse(&fixture.url())?.broker;
        match fixture.protocol {
            Protocol::Moleculer => {
                let node = moleculer_v4::Node::builder(broker).start().await?;
                check_time_limits!(node.call::<()>(&target, ()));
            }
            Protocol::Postman => {
                let instance = postman::Instance::builder(broker, "caller").start().await?;
                check_time_limits!(instance.call(&target, postman::http::Request::new("")));
            }
            Protocol::Dripline => {
                let client = dripline::Client::builder(broker).start().await?;
                check_time_limits!(client.call(dripline::Operation::Get, &target));
            }
            Protocol::Ensq => {
                let caller = ensq_rpc::Caller::builder(broker).start().await?;
                check_time_limits!(caller.call::<_, ()>(&target, &()));
            }
            Protocol::Kaa => {
                let replica = kaa_ism::Replica::builder(broker, "caller").start().await?;
                let request = EndpointFiltersRequest::default();
                check_time_limits!(replica.call(&fixture.name, &request));
            }
        }
        Ok(())
    })
    .await
}

/// For the protocols whose events are only queued when they are awaited.
pub(super) async fn flush_before_exit(fixture: ProtocolFixture) -> Result<()> {
    let listener = fixture.join().await?;
    let events = fixture.listen(&*listener).await?;
    on_own_thread(async move || {
        let (broker, name) = (MeshUrl::parse(&fixture.url())?.broker, fixture.event("").name);
        if fixture.protocol == Protocol::Kaa {
            let replica = kaa_ism::Replica::builder(broker, &fixture.name).start().await?;
            for _ in 0..10 {
                replica.emit(&RegisteredEvent::default()).await?;
            }
            return Ok(replica.flush().await?);
        }
        let node = moleculer_v4::Node::builder(broker).start().await?;
        node.wait_for_services(&["listeners"], 60 * SECOND).await?;
        for n in 0..10 {
            node.emit(&name, n).await?;
        }
        Ok(node.flush().await?)
    })
    .await?;
    assert_eq!(events.take(10).count().await, 10);
    Ok(())
}
