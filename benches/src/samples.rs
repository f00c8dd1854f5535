//! The messages of one echo call in each protocol, made by the protocol's own codec. The bare
//! clients send them as they are, and the codec benchmarks encode and decode them.

use std::time::{SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use dripline::wire::{Kind, LockoutKey, Operation, ReturnCode, SenderInfo};
use kaa_ism::catalogue::efmp::{EndpointFiltersRequest, EndpointFiltersResponse};
use mesh_core::Result;
use moleculer_v4::wire::{self, Body, Codec, Packet, Version};
use serde::{Deserialize, Serialize};

/// Stands for every random id.
pub const ID: &str = "5d2f0c1e-8b7a-4c39-9e64-0a1b2c3d4e5f";

/// The name of the calling member.
pub const CALLER: &str = "caller";

/// The name of the serving member.
pub const SERVICE: &str = "service";

/// The Moleculer action that is called.
pub const ACTION: &str = "bench.echo";

/// The payload, as a type.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub struct Echo {
    data: String,
}

impl Echo {
    /// Creates the payload whose JSON has `size` bytes.
    pub fn new(size: usize) -> Self {
        let data = filler("data", size);
        Self { data }
    }

    /// Fails unless `reply` is an echo of this.
    pub fn check(&self, reply: &Self) -> anyhow::Result<()> {
        anyhow::ensure!(reply == self, "{reply:?} is no echo");
        Ok(())
    }
}

/// `{"data":"xx…"}` of `size` bytes.
pub fn json(size: usize) -> Bytes {
    format!(r#"{{"data":"{}"}}"#, filler("data", size)).into()
}

/// Returns a Moleculer request and its response.
pub fn moleculer(codec: &Codec, size: usize) -> Result<[Packet; 2]> {
    let payload = codec.payload(&Echo::new(size))?;
    let mut request = wire::Request::default();
    (request.id, request.request_id) = (ID.into(), Some(ID.into()));
    (request.action, request.params) = (ACTION.into(), payload.clone());
    (request.timeout, request.level) = (10_000.0, 1);
    let mut response = wire::Response::default();
    (response.id, response.success, response.data) = (ID.into(), true, payload);
    Ok([
        Packet::new(Version::V4, CALLER, Body::Request(request)),
        Packet::new(Version::V4, SERVICE, Body::Response(response)),
    ])
}

/// Returns a postman request and its response.
pub fn postman(size: usize) -> (postman::wire::Request, postman::wire::Response) {
    let length = format!("Content-Length: {size}").into();
    let headers = vec!["Content-Type: application/json".into(), length];
    let request = postman::wire::Request {
        id: ID.into(),
        method: "POST".into(),
        endpoint: "/".into(),
        headers: headers.clone(),
        response_queue: format!("postman.resp.{ID}"),
        body: json(size),
        service: CALLER.into(),
    };
    let response = postman::wire::Response {
        request_id: ID.into(),
        status_code: 200,
        headers,
        body: json(size),
    };
    (request, response)
}

/// Returns a dripline request to the endpoint `echo`, and its reply.
pub fn dripline(size: usize) -> [dripline::wire::Message; 2] {
    let message = |kind, to: &str, from| {
        dripline::wire::Message::new(kind, to, SenderInfo::local(from), json(size))
    };
    let asking = Kind::Request { operation: Operation::Cmd, lockout_key: Some(LockoutKey::NONE) };
    let answering = Kind::Reply { code: ReturnCode::SUCCESS, message: String::new() };
    let mut request = message(asking, "echo", CALLER);
    request.reply_to = ID.into();
    [request, message(answering, ID, SERVICE)]
}

/// Returns a Kaa request and its response.
pub fn kaa(size: usize) -> (EndpointFiltersRequest, EndpointFiltersResponse) {
    let now = SystemTime::now().duration_since(UNIX_EPOCH);
    let now = now.map_or(0, |now| now.as_millis() as i64);
    let endpoint = filler("endpointId", size);
    let request = EndpointFiltersRequest::default()
        .correlation_id(ID)
        .timestamp(now)
        .timeout(10_000_i64)
        .endpoint_id(endpoint.clone());
    let response = EndpointFiltersResponse::default()
        .correlation_id(ID)
        .timestamp(now)
        .endpoint_id(endpoint)
        .status_code(200);
    (request, response)
}

/// The topic on which an ensq-rpc caller gets its responses.
pub const REPLY_TOPIC: &str = "rpc-5d2f0c1e8b7a4c399e640a1b2c3d4e5f#ephemeral";

/// Returns an ensq-rpc request and its response.
pub fn ensq(body: ensq_rpc::Body) -> (ensq_rpc::wire::Request, ensq_rpc::wire::Response) {
    let request = ensq_rpc::wire::Request {
        id: [7; 16],
        encoding: body.encoding.code(),
        host: "127.0.0.1".into(),
        port: 4150,
        topic: REPLY_TOPIC.into(),
        body: body.bytes.clone(),
    };
    (request, ensq_rpc::wire::Response::new([7; 16], body))
}

/// Returns the text that gives an object with this one field `size` bytes of JSON.
fn filler(field: &str, size: usize) -> String {
    "x".repeat(size.saturating_sub(r#"{"":""}"#.len() + field.len()))
}
