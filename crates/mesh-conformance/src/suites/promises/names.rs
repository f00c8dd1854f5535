//! A name cannot change a subject, routing key or command.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use mesh_core::{
    ErrorKind,
    mem::Tap,
    mesh::{Event, Request},
};

use super::Gate;
use crate::{
    faults::fixture::{ProtocolFixture, echo},
    lab::MAX_WAIT,
    relay::Relay,
};

/// Each odd name, as a whole target and as the name of a service.
fn targets(fixture: &ProtocolFixture) -> Vec<String> {
    let names = ["a b", "a\r\nb", "*", ">", "#", "", &"n".repeat(300)];
    let mut targets: Vec<_> =
        names.iter().flat_map(|&name| [name.to_owned(), fixture.target_of(name)]).collect();
    targets.dedup();
    targets
}

fn request(fixture: &ProtocolFixture, target: &str, timeout: Duration) -> Request {
    let mut request = fixture.request("odd", timeout);
    request.target = target.to_owned();
    request
}

pub(super) async fn harmless(fixture: ProtocolFixture, port: u16) -> Result<()> {
    let (relay, bystander, odd) = (Relay::start(port).await?, Gate::default(), Gate::default());
    bystander.open();
    odd.open();
    let fixture = fixture.via(relay.url(fixture.kind.scheme()));
    let (caller, other) = (fixture.join().await?, fixture.join().await?);
    let _service = fixture.serve(bystander.clone()).await?;
    fixture.echoes(&*caller, "before").await?;
    for target in targets(&fixture) {
        // NSQ keeps a request for a topic that nobody reads, but it can carry none of these names.
        let error = caller.call(request(&fixture, &target, MAX_WAIT / 2)).await.err();
        let error = error.with_context(|| format!("somebody answered {target:?}"))?;
        let refused = matches!(error.kind(), ErrorKind::Invalid | ErrorKind::NotFound);
        ensure!(refused && !error.may_have_run(), "calling {target:?}: {error:?}");
    }
    let (mut served, mut valid) = (0, 1);
    for target in targets(&fixture) {
        match other.serve(&target, Arc::new(odd.clone())).await {
            Err(error) => {
                ensure!(error.kind() == ErrorKind::Invalid, "serving {target:?}: {error:?}")
            }
            Ok(()) => {
                let called = caller.call(request(&fixture, &target, MAX_WAIT / 2)).await;
                called.with_context(|| format!("{target:?} can be served but not called"))?;
                served += 1;
            }
        }
        fixture.echoes(&*caller, "after").await?;
        valid += 1;
    }
    // Neither got a request that was meant for the other.
    assert_eq!((bystander.arrived(), odd.arrived()), (valid, served));
    assert_eq!(relay.ended(), 0, "a connection was lost");
    Ok(())
}

pub(super) async fn unpublished(fixture: ProtocolFixture) -> Result<()> {
    let mut tap = Tap::new(fixture.broker.trim_start_matches("mem://"));
    let (caller, _service) = (fixture.join().await?, fixture.serve(echo).await?);
    let mut odd_messages =
        || tap.take().iter().filter(|(_, body)| body.windows(3).any(|w| w == b"odd")).count();
    caller.call(request(&fixture, &fixture.target(), MAX_WAIT)).await?;
    ensure!(odd_messages() > 0, "the tap sees nothing");
    let mut refusals = 0;
    for target in targets(&fixture) {
        let request = request(&fixture, &target, MAX_WAIT);
        let emitted = caller.emit(Event::new(&target, request.payload.clone())).await.err();
        let emitted = (emitted, odd_messages());
        for (error, published) in [emitted, (caller.call(request).await.err(), odd_messages())] {
            if error.is_some_and(|error| error.kind() == ErrorKind::Invalid) {
                assert_eq!(published, 0, "{target:?}");
                refusals += 1;
            }
        }
    }
    ensure!(refusals > 0, "no name was refused");
    Ok(())
}
