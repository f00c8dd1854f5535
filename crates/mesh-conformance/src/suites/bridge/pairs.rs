//! Every ordered pair of protocols, through one bridge.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, stream::BoxStream};
use mesh_cli::Protocol;
use mesh_core::{
    Deadline, Error, ErrorKind, Limits,
    mesh::{Event, Mesh, Request, Response},
};
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::{MeshFixture, event, route, start};
use crate::{
    lab::{Lab, MAX_WAIT},
    report::{Direction::Other, Report},
};

/// The kinds of error that every protocol can carry.
const KINDS: [ErrorKind; 6] = {
    use ErrorKind::*;
    [Invalid, Denied, NotFound, Timeout, Unavailable, Failed]
};

/// One protocol's mesh, with a member that is both the callers and the services of the test.
struct Side {
    fixture: MeshFixture,
    member: Arc<dyn Mesh>,
    backend: String,
    last_request: Arc<Mutex<Request>>,
    event: String,
    /// `None` for ensq-rpc, which has no events.
    events: Option<tokio::sync::Mutex<BoxStream<'static, Event>>>,
}

pub(super) async fn run(lab: &Lab, report: &Report) -> Result<()> {
    let mut sides = Vec::new();
    for protocol in Protocol::ALL {
        sides.push(Side::new(MeshFixture::new(lab, protocol).await?).await?);
    }
    let (mut file, mut pairs) = (String::new(), Vec::new());
    for (near, far) in sides.iter().flat_map(|near| sides.iter().map(move |far| (near, far))) {
        let (target, (event, _)) = (near.fixture.target(), event(&near.fixture, ""));
        file += &route((&near.fixture.url, &target), (&far.fixture.url, &far.backend));
        let event = (near.events.is_some() && far.events.is_some()).then_some(event);
        if let Some(event) = &event {
            file += &format!(
                "[[route]]\nlisten = {{ url = {:?}, event = {event:?} }}\nemit = {{ url = {:?}, event = {:?} }}\n",
                near.fixture.url, far.fixture.url, far.event
            );
        }
        pairs.push((near, far, target, event));
    }
    let mut bridge = start(lab, &file).await?;
    for (near, far, target, event) in &pairs {
        let group = report.group("mesh bridge", "all", "itself");
        let rule = |what| format!("{} to {}: {what}", near.fixture.protocol, far.fixture.protocol);
        group
            .case(Other, &rule("a reply, its id and its deadline"), reply(near, far, target))
            .await;
        group.case(Other, &rule("an error keeps its kind and text"), errors(near, target)).await;
        if let Some(event) = event {
            group.case(Other, &rule("an event"), relay(near, far, event)).await;
        }
    }
    bridge.signal("TERM")?;
    ensure!(bridge.wait().await?.success(), bridge.failure("did not stop cleanly"));
    for side in &sides {
        side.member.shutdown().await;
    }
    Ok(())
}

impl Side {
    async fn new(fixture: MeshFixture) -> Result<Self> {
        let member = mesh_cli::join(&fixture.url, Limits::default()).await?;
        let (backend, last_request) = (fixture.target(), Arc::<Mutex<Request>>::default());
        let seen = last_request.clone();
        let handler = move |request: Request| {
            *seen.lock() = request.clone();
            std::future::ready(answer(&request))
        };
        member.serve(&backend, Arc::new(handler)).await?;
        let (event, _) = event(&fixture, "");
        let events = match fixture.protocol {
            Protocol::Ensq => None,
            _ => Some(member.listen(&event, "tests").await?.into()),
        };
        Ok(Self { fixture, member, backend, last_request, event, events })
    }

    async fn call(&self, target: &str, text: &str, id: &str) -> mesh_core::Result<Response> {
        let mut request = Request::new(target, json!({ "endpointId": text }).to_string());
        request.correlation_id = Some(id.to_owned());
        request.deadline = Some(Deadline::after(MAX_WAIT));
        self.member.call(request).await
    }
}

/// Fails with the kind that `endpointId` names, or else sends that back in capitals.
fn answer(request: &Request) -> mesh_core::Result<Response> {
    let params: Value = serde_json::from_slice(&request.payload).map_err(Error::failed)?;
    let text = params["endpointId"].as_str().unwrap_or_default();
    match KINDS.into_iter().find(|kind| kind.as_str() == text) {
        Some(kind) => Err(Error::new(kind, "the far end says no")),
        None => Ok(Response::new(json!({ "endpointId": text.to_uppercase() }).to_string())),
    }
}

async fn reply(near: &Side, far: &Side, target: &str) -> Result<()> {
    // A UUID is the one form of id that every protocol can carry.
    let id = format!("{:08x}-0000-4000-8000-000000000000", fastrand::u32(..));
    let reply: Value = serde_json::from_slice(&near.call(target, "grüß", &id).await?.payload)?;
    assert_eq!(reply["endpointId"], "GRÜSS");
    let arrived = far.last_request.lock().clone();
    assert_eq!(arrived.correlation_id, Some(id));
    let has_deadlines =
        |side: &Side| !matches!(side.fixture.protocol, Protocol::Dripline | Protocol::Ensq);
    if has_deadlines(near) && has_deadlines(far) {
        // Far longer than any default, so it can only be the caller's.
        let left = arrived.deadline.context("no deadline arrived")?.remaining();
        ensure!(left > Duration::from_secs(31) && left <= MAX_WAIT, "{left:?} was left");
    }
    Ok(())
}

async fn errors(near: &Side, target: &str) -> Result<()> {
    for kind in KINDS {
        let error =
            near.call(target, kind.as_str(), "errors").await.err().context("it succeeded")?;
        ensure!(error.kind() == kind && error.is_remote(), "expected a remote {kind:?}: {error:?}");
        ensure!(error.to_string().contains("the far end says no"), "{error:?}");
    }
    Ok(())
}

async fn relay(near: &Side, far: &Side, name: &str) -> Result<()> {
    near.member.emit(Event::new(name, event(&near.fixture, name).1)).await?;
    let events = far.events.as_ref().context("it does not listen")?;
    let arrived = tokio::time::timeout(MAX_WAIT, events.lock().await.next()).await?;
    let arrived = arrived.context("the subscription ended")?;
    assert_eq!(serde_json::from_slice::<Value>(&arrived.payload)?["tenantId"], name);
    Ok(())
}
