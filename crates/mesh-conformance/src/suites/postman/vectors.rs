//! What the Go program put on the wire, against what we make of the same input.
//!
//! Where a vector records a fault of that program, the input itself is what must come through.

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use futures_util::FutureExt;
use postman::{
    Instance,
    http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response},
    wire,
};
use serde_json::Value;

use super::{
    fixture::SidecarFixture,
    http::{Http, latin1},
    replies,
};
use crate::{
    lab::Lab,
    report::{Direction::Other, Group},
    vectors::{Sample, VectorFile, bytes, text},
};

/// Checks one file of vectors, without a broker or peer. Its name tells what it holds.
pub(in super::super) async fn check_vectors(
    lab: &Lab,
    file: &VectorFile,
    group: &Group,
) -> Result<()> {
    if !file.is_bundled("postman") {
        check_own_recording(file, group);
        return Ok(());
    }
    for vector in &file.vectors {
        let rule = file.rule(vector);
        let fixture = SidecarFixture::new(lab, &format!("mem://{}", lab.unique("postman")));
        match file.name.as_str() {
            "requests.jsonl" => group.case(Other, &rule, request(&fixture, vector)).await,
            "responses.jsonl" => group.check(&rule, || response(vector)),
            "forwarding.jsonl" => group.check(&rule, || forwarding(vector)),
            "http-replies.jsonl" => {
                group.case(Other, &rule, replies::check(&fixture, vector)).await
            }
            other => bail!("nothing checks {other}"),
        }
    }
    Ok(())
}

/// Checks the protobuf messages. The HTTP beside them is what the Go program made of them.
fn check_own_recording(file: &VectorFile, group: &Group) {
    let check: fn(&Value) -> Result<()> = match file.name.as_str() {
        "requests.jsonl" => |vector| captured_request(vector).map(drop),
        "responses.jsonl" => |vector| captured_response(vector).map(drop),
        "forwarding.jsonl" => |vector| {
            wire::Request::from_bytes(bytes(vector, "request_message_hex")?.into())?.to_http()?;
            Ok(())
        },
        "http-replies.jsonl" => |vector| {
            if vector.get("response_message_hex").is_some() {
                let message = bytes(vector, "response_message_hex")?.into();
                wire::Response::from_bytes(message)?.to_http(&Method::GET, drop)?;
            }
            captured_http(vector).map(drop)
        },
        other => {
            return group.skip(other, "only the file names of tests/vectors/postman are known");
        }
    };
    file.check_each(group, check);
    let reason = "it depends on the recorded services, and on faults of the Go program";
    group.skip(&format!("{}: the comparison with our HTTP", file.name), reason);
}

/// The bytes in a file that a decoder reads.
pub(in super::super) fn samples(file: &VectorFile) -> Result<Vec<Sample>> {
    let (key, is_request) = match file.name.as_str() {
        "requests.jsonl" => ("hex", true),
        "responses.jsonl" => ("hex", false),
        "forwarding.jsonl" => ("request_message_hex", true),
        "http-replies.jsonl" => ("response_message_hex", false),
        other => bail!("nothing reads {other}"),
    };
    let decode = move |bytes: &[u8]| {
        let bytes = Bytes::copy_from_slice(bytes);
        if is_request {
            wire::Request::from_bytes(bytes).is_ok_and(|it| it.to_http().is_ok())
        } else {
            wire::Response::from_bytes(bytes).is_ok_and(|it| it.to_http(&Method::GET, drop).is_ok())
        }
    };
    let sample = |vector| {
        let (bytes, decode) = (bytes(vector, key)?, Box::new(decode));
        Ok(Sample { bytes, decode })
    };
    file.vectors.iter().filter(|vector| vector.get(key).is_some()).map(sample).collect()
}

/// The request in `hex`, which `expect` must describe.
fn captured_request(vector: &Value) -> Result<wire::Request> {
    let (expect, captured) = (&vector["expect"], Bytes::from(bytes(vector, "hex")?));
    let theirs = wire::Request {
        id: text(expect, "id")?.into(),
        method: text(expect, "method")?.into(),
        endpoint: text(expect, "endpoint")?.to_owned().into(),
        headers: entries(expect)?,
        response_queue: text(expect, "response_queue")?.into(),
        body: bytes(expect, "body_hex")?.into(),
        service: text(expect, "service")?.into(),
    };
    assert_eq!(wire::Request::from_bytes(captured.clone())?, theirs);
    assert_eq!(theirs.to_bytes(), captured);
    theirs.to_http()?;
    Ok(theirs)
}

async fn request(fixture: &SidecarFixture, vector: &Value) -> Result<()> {
    let theirs = captured_request(vector)?;
    let input = parse(&bytes(vector, "http_request_hex")?)?;
    let target = input.word(1).trim_start_matches('/');
    let (service, rest) = target.split_once('/').unwrap_or((target, ""));
    let endpoint = format!("/{rest}");
    let request = Request::builder().method(input.word(0)).uri(&endpoint);
    let mut request = request.body(input.body.clone())?;
    *request.headers_mut() = header_map(&input)?;

    let mut queue = fixture.raw(text(&vector["amqp"], "routing_key")?).await?;
    let caller = Instance::builder(&fixture.broker, &theirs.service).start().await?;
    caller.send(service, request).await?;
    let (sent, properties) = (queue.next().await?, &vector["amqp"]["properties"]);
    assert_eq!(sent.exchange, vector["amqp"]["exchange"]);
    assert_eq!(sent.content_type.as_deref(), properties["content_type"].as_str());
    assert_eq!(sent.delivery_mode.map(u64::from), properties["delivery_mode"].as_u64());

    let ours = wire::Request::from_bytes(sent.body)?;
    assert_eq!((&ours.method, &ours.body), (&theirs.method, &theirs.body));
    assert_eq!((ours.id.len(), &ours.service), (theirs.id.len(), &theirs.service));
    if is_fault(vector) {
        assert_eq!(ours.endpoint, endpoint);
        assert_eq!(lower_case(&sorted(&ours.headers)), lower_case(&input.without(&["Host"])));
    } else {
        assert_eq!(ours.endpoint, theirs.endpoint);
        let mut expected = theirs.headers;
        expected.retain(|entry| !entry.starts_with(b"Connection:"));
        assert_eq!(sorted(&ours.headers), sorted(&expected));
    }
    Ok(())
}

/// The response in `hex`, which `expect` must describe.
fn captured_response(vector: &Value) -> Result<wire::Response> {
    let (expect, captured) = (&vector["expect"], Bytes::from(bytes(vector, "hex")?));
    let theirs = wire::Response {
        request_id: text(expect, "request_id")?.into(),
        status_code: serde_json::from_value(expect["status_code"].clone())?,
        headers: entries(expect)?,
        body: bytes(expect, "body_hex")?.into(),
    };
    assert_eq!(wire::Response::from_bytes(captured.clone())?, theirs);
    assert_eq!(theirs.to_bytes(), captured);
    Ok(theirs)
}

fn response(vector: &Value) -> Result<()> {
    let theirs = captured_response(vector)?;
    let first = vector["backend_response_hex"][0].as_str().context("no backend response")?;
    let input = parse(&hex::decode(first)?)?;
    // The request is not recorded, but only the answer to HEAD has a length and no body.
    let is_head = input.body.is_empty() && input.header("Content-Length").is_some_and(|n| n != "0");
    let method = if is_head { Method::HEAD } else { Method::GET };
    let response = Response::builder().status(input.status());
    let mut response = response.body(Bytes::from(input.body.clone()))?;
    *response.headers_mut() = header_map(&input)?;
    let ours = wire::Response::from_http(&response, &method)?;
    let ours = (ours.status_code, sorted(&ours.headers), ours.body);
    if is_fault(vector) {
        assert_eq!(ours, (input.status().into(), input.headers, input.body.into()))
    } else {
        assert_eq!(ours, (theirs.status_code, sorted(&theirs.headers), theirs.body))
    }
    Ok(())
}

fn forwarding(vector: &Value) -> Result<()> {
    let request = wire::Request::from_bytes(bytes(vector, "request_message_hex")?.into())?;
    let request = request.to_http()?;
    let ours = Http {
        start: format!("{} {} HTTP/1.1", request.method(), request.uri()),
        headers: sorted(&wire::Request::from_http(&request)?.headers),
        body: request.body().to_vec(),
    };
    compare_forwarded(vector, &ours)
}

/// Compares what we send a backend with what the Go program sent it.
pub(super) fn compare_forwarded(vector: &Value, ours: &Http) -> Result<()> {
    let theirs = captured_http(vector)?;
    assert_eq!((&ours.start, &ours.body), (&theirs.start, &theirs.body));
    let expected = if is_fault(vector) {
        sorted(&wire::Request::from_bytes(bytes(vector, "request_message_hex")?.into())?.headers)
    } else {
        theirs.without(&["Host", "Content-Length", "User-Agent", "Accept-Encoding"])
    };
    assert_eq!(ours.without(&["Host", "Content-Length"]), expected);
    Ok(())
}

/// The HTTP message in `hex`, which `expect` must describe.
pub(super) fn captured_http(vector: &Value) -> Result<Http> {
    let expected = Http {
        start: text(&vector["expect"], "start_line")?.into(),
        headers: sorted(&entries(&vector["expect"])?),
        body: bytes(&vector["expect"], "body_hex")?,
    };
    let captured = parse(&bytes(vector, "hex")?)?;
    ensure!(captured == expected, "the bytes are {captured:?}, not {expected:?}");
    Ok(captured)
}

pub(super) fn is_fault(vector: &Value) -> bool {
    vector.get("original_fault").is_some()
}

pub(super) fn sorted(entries: &[Bytes]) -> Vec<String> {
    let mut entries: Vec<_> = entries.iter().map(|entry| latin1(entry)).collect();
    entries.sort();
    entries
}

fn parse(bytes: &[u8]) -> Result<Http> {
    tokio::task::unconstrained(Http::read(bytes))
        .now_or_never()
        .context("reading memory blocked")?
}

fn entries(expect: &Value) -> Result<Vec<Bytes>> {
    let list = |key: &str| serde_json::from_value::<Vec<String>>(expect[key].clone());
    match expect.get("headers_hex") {
        Some(_) => {
            list("headers_hex")?.iter().map(|entry| Ok(hex::decode(entry)?.into())).collect()
        }
        None => Ok(list("headers")?.into_iter().map(Bytes::from).collect()),
    }
}

fn header_map(message: &Http) -> Result<HeaderMap> {
    let header = |entry: &String| {
        let (name, value) = entry.split_once(": ").context("not a header")?;
        let value: Vec<u8> = value.chars().map(|c| c as u8).collect();
        Ok((HeaderName::try_from(name)?, HeaderValue::try_from(value)?))
    };
    message.headers.iter().map(header).collect()
}

fn lower_case(headers: &[String]) -> Vec<String> {
    let mut headers: Vec<_> = headers.iter().map(|entry| entry.to_lowercase()).collect();
    headers.sort();
    headers
}
