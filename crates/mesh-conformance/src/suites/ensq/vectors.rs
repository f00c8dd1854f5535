//! The captured bytes, through our codecs and our client.

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use ensq_rpc::{
    Body, Caller, Encoding, Limits, Term,
    wire::{Request, Response},
};
use mesh_core::ErrorKind;
use serde_json::{Value, json};

use super::{
    client, failure, receive,
    script::{FakeNsqd, fake_http_server, frame},
    subscribe,
};
use crate::{
    lab::{Lab, MAX_WAIT},
    report::{Direction, Group},
    vectors::{Sample, VectorFile, bytes, text},
};

/// Checks one file of vectors, without a broker or peer. Its name tells what it holds.
pub(in crate::suites) async fn check_vectors(
    _: &Lab,
    file: &VectorFile,
    group: &Group,
) -> Result<()> {
    let is_bundled = file.is_bundled("ensq-rpc");
    for vector in &file.vectors {
        let rule = file.rule(vector);
        match file.name.as_str() {
            "requests.jsonl" => group.check(&rule, || request(vector, is_bundled)),
            "responses.jsonl" => group.check(&rule, || response(vector, is_bundled)),
            "decoder-verdicts.jsonl" => group.check(&rule, || verdict(vector)),
            "reencode-flow.jsonl" => match why_not_repeatable(vector) {
                Some(reason) => group.skip(&rule, reason),
                None => group.case(Direction::Other, &rule, reencode(vector, is_bundled)).await,
            },
            "nsq-dialogues.jsonl" | "nsq-clients.jsonl" => {
                group.case(Direction::Other, &rule, frames(vector)).await;
            }
            "lookupd.jsonl" => group.case(Direction::Other, &rule, lookup(vector)).await,
            other if is_bundled => bail!("nothing checks {other}"),
            other => {
                group.skip(other, "only the file names of tests/vectors/ensq-rpc are known");
                break;
            }
        }
    }
    Ok(())
}

/// The envelopes in a file. nsqd's frames and nsqlookupd's answers are read only off a socket.
pub(in crate::suites) fn samples(file: &VectorFile) -> Result<Vec<Sample>> {
    let sample = |vector: &Value| {
        let is_response = file.name == "responses.jsonl" || vector["kind"] == "response";
        Ok(Sample {
            bytes: bytes(vector, "hex")?,
            decode: Box::new(move |bytes| read(is_response, bytes.to_vec()).is_ok()),
        })
    };
    match file.name.trim_end_matches(".jsonl") {
        "requests" | "responses" | "decoder-verdicts" | "reencode-flow" => {
            file.vectors.iter().map(sample).collect()
        }
        "nsq-dialogues" | "nsq-clients" | "lookupd" => Ok(Vec::new()),
        other => bail!("nothing reads {other}"),
    }
}

/// An envelope's encoding, and its body's value if that encoding is assigned.
fn read(is_response: bool, envelope: Vec<u8>) -> Result<(u8, Option<Term>)> {
    let (code, body) = if is_response {
        Response::decode(envelope.into()).map(|r| (r.encoding, r.body))?
    } else {
        Request::decode(envelope.into()).map(|r| (r.encoding, r.body))?
    };
    let value = Encoding::from_code(code).map(|e| Body::new(e, body).decode(&Limits::default()));
    Ok((code, value.transpose()?))
}

fn request(vector: &Value, is_bundled: bool) -> Result<()> {
    let (wire, expect) = (Bytes::from(bytes(vector, "hex")?), &vector["expect"]);
    let request = Request::decode(wire.clone())?;
    let address =
        json!([str::from_utf8(&request.host)?, request.port, str::from_utf8(&request.topic)?]);
    assert_eq!(address, json!([expect["host"], expect["port"], expect["topic"]]));
    assert_eq!(request.encode()?, wire);
    content(expect, request.id, request.encoding, request.body, is_bundled)
}

fn response(vector: &Value, is_bundled: bool) -> Result<()> {
    let wire = Bytes::from(bytes(vector, "hex")?);
    let response = Response::decode(wire.clone())?;
    assert_eq!(response.encode(), wire);
    content(&vector["expect"], response.id, response.encoding, response.body, is_bundled)
}

fn content(expect: &Value, id: [u8; 16], code: u8, body: Bytes, is_bundled: bool) -> Result<()> {
    let found = json!([0, hex::encode(id), code, hex::encode(&body)]);
    assert_eq!(found, json!(["version", "id_hex", "encoding", "body_hex"].map(|key| &expect[key])));
    match Encoding::from_code(code) {
        Some(Encoding::Bert) => {
            let term = Term::decode(&body, &Limits::default())?;
            assert_eq!(term.to_string(), text(expect, "erlang_term")?);
            assert_eq!(Term::decode(&term.encode()?, &Limits::default())?, term);
            // We write what OTP 25 writes. Other releases choose other forms, as of atoms.
            if is_bundled {
                assert_eq!(term.encode()?, body);
            }
        }
        Some(encoding) => drop(Body::new(encoding, body).decode::<Term>(&Limits::default())?),
        None => {}
    }
    Ok(())
}

/// We agree with Erlang's decoder, except that we have MessagePack, refuse JSON that is cut off,
/// and do not take the atom `reencode` for the encoding 255.
fn verdict(vector: &Value) -> Result<()> {
    let (wire, expect) = (bytes(vector, "hex")?, &vector["expect"]);
    let (is_msgpack, theirs) =
        (wire.get(17) == Some(&3), expect["erlang_term"].as_str().unwrap_or_default());
    match (text(expect, "outcome")?, read(vector["kind"] == "response", wire.clone())) {
        ("crash" | "unsupported", Ok((_, Some(_)))) if is_msgpack => {}
        ("crash", Err(_)) if !is_msgpack => {}
        ("unsupported", Ok((_, None))) => {}
        ("ok", Err(_)) if theirs.starts_with("{incomplete,") => {}
        ("ok", Ok((1, Some(Term::Map(pairs))))) => {
            // Erlang has an object as a list of pairs, and writes 1000.0 with an exponent.
            let pairs = pairs.into_iter().map(|pair| Term::Tuple(<[_; 2]>::from(pair).into()));
            assert_eq!(Term::List(pairs.collect()).to_string(), theirs.replace("1.0e3", "1000.0"));
        }
        ("ok", Ok((_, Some(term)))) => assert_eq!(term.to_string(), theirs),
        ("reencode", Ok((2, Some(term)))) => assert_eq!(term, Term::atom("reencode")),
        (outcome, ours) => bail!("Erlang's outcome is {outcome}, and ours {ours:?}"),
    }
    Ok(())
}

/// Why our caller cannot take the Erlang caller's part in a re-encode exchange, if it cannot.
fn why_not_repeatable(vector: &Value) -> Option<&'static str> {
    let steps = vector["steps"].as_array()?;
    let first = Request::decode(bytes(steps.first()?, "hex").ok()?.into()).ok()?;
    match Encoding::from_code(first.encoding) {
        None => Some("its first request has an encoding that is not assigned"),
        Some(Encoding::Json) => Some("it began as JSON, which we never resend"),
        Some(_) if steps.len() > 4 => Some("it was resent more than once, which we never do"),
        Some(_) if steps.len() == 3 => Some("the recording has no answer to the second request"),
        Some(_) => None,
    }
}

/// Our caller, against the captured endpoint, sends what the Erlang caller sent.
async fn reencode(vector: &Value, is_bundled: bool) -> Result<()> {
    let steps = vector["steps"].as_array().context("no steps")?;
    let first = Request::decode(bytes(steps.first().context("no steps")?, "hex")?.into())?;
    let encoding = Encoding::from_code(first.encoding).context("the encoding is not assigned")?;
    let value: Term = Body::new(encoding, first.body).decode(&Limits::default())?;
    let url = format!("mem://{}", fastrand::u64(..));
    let (caller, nsq) = (Caller::builder(&url).encoding(encoding), client(&url).await?);
    let (caller, mut inbox) =
        (caller.timeout(MAX_WAIT).start().await?, subscribe(&*nsq, "t", "c", 9).await?);
    let endpoint = async {
        let (nsqd, mut sent) = (nsq.nodes().await?.remove(0).address, Vec::new());
        for [request, response] in steps.as_chunks().0 {
            let (theirs, message) =
                (Request::decode(bytes(request, "hex")?.into())?, receive(&mut inbox).await?);
            message.receipt.finish();
            let ours = Request::decode(message.body)?;
            assert_same_body(&ours, &theirs, is_bundled)?;
            let response =
                Response { id: ours.id, ..Response::decode(bytes(response, "hex")?.into())? };
            let topic = mesh_core::transport::nsq::Name::new(&ours.topic)?;
            nsq.publish(&nsqd, &topic, response.encode()).await?;
            sent.push(ours);
        }
        anyhow::Ok(sent)
    };
    let (answer, sent) =
        tokio::try_join!(async { Ok(caller.call::<_, Term>("t", &value).await?) }, endpoint)?;
    let ([first, .., last], resent) = (&sent[..], Request::decode(bytes(vector, "hex")?.into())?)
    else {
        bail!("nothing was resent");
    };
    assert_same_body(last, &resent, is_bundled)?;
    if !is_bundled {
        // `expect` has the answer as Erlang prints it, which the recorded response tells as well.
        let response = bytes(steps.last().context("no steps")?, "hex")?;
        assert_eq!((last.id, Some(answer)), (first.id, read(true, response)?.1));
        return Ok(());
    }
    let found = json!({
        "same_id_as_first_request": first.id == last.id,
        "encoding": last.encoding,
        "body_hex": hex::encode(&last.body),
        "caller_result": format!("{{ok,{}}}", with_property_lists(answer)),
    });
    assert_eq!(found, vector["expect"]);
    Ok(())
}

/// A value has many forms, and only of the bundled requests is it known that they have ours.
fn assert_same_body(ours: &Request, theirs: &Request, is_bundled: bool) -> Result<()> {
    assert_eq!(read(false, ours.encode()?.into())?, read(false, theirs.encode()?.into())?);
    if is_bundled {
        assert_eq!(ours.body, theirs.body);
    }
    Ok(())
}

/// A JSON value as Erlang has it: an object is a list of pairs, or `[{}]` if it is empty.
fn with_property_lists(value: Term) -> Term {
    let pair = |(key, value)| Term::Tuple(vec![key, with_property_lists(value)]);
    match value {
        Term::Map(pairs) if pairs.is_empty() => Term::List(vec![Term::Tuple(Vec::new())]),
        Term::Map(pairs) => Term::List(pairs.into_iter().map(pair).collect()),
        Term::List(items) => Term::List(items.into_iter().map(with_property_lists).collect()),
        other => other,
    }
}

/// Each frame that nsqd sent has its expected meaning to our client.
async fn frames(vector: &Value) -> Result<()> {
    let stream = bytes(vector, "hex")?;
    let mut rest = &stream[..];
    for expected in vector["expect"]["frames"].as_array().context("no frames")? {
        let size = u32::from_be_bytes(*rest.first_chunk().context("too few frames")?);
        let raw = rest.split_off(..4 + size as usize).context("a frame is cut short")?;
        let kind = expected["frame_type"].as_u64().context("no frame type")?;
        match kind {
            2 => message(raw, expected).await?,
            _ => {
                let said = text(expected, "text")?;
                assert_eq!(raw, frame(kind as u32, said));
                answer(raw, said).await.with_context(|| said.to_owned())?;
            }
        }
    }
    ensure!(rest.is_empty(), "too many frames");
    Ok(())
}

async fn message(raw: &[u8], expected: &Value) -> Result<()> {
    let script = FakeNsqd::new().await?;
    let (nsq, _publisher) = script.connect("keepalive=60").await?;
    let (mut inbox, mut line) = script.consumer(&*nsq).await?;
    line.send(raw).await?;
    let message = receive(&mut inbox).await?;
    let found = json!([message.attempts, hex::encode(message.body)]);
    assert_eq!(found, json!([expected["attempts"], expected["body_hex"]]));
    message.receipt.finish();
    line.expect(&format!("FIN {}", text(expected, "id")?)).await.map(drop)
}

async fn answer(raw: &[u8], said: &str) -> Result<()> {
    let script = FakeNsqd::new().await?;
    if said.contains("max_rdy_count") {
        let url = script.url();
        let (connected, _line) = tokio::join!(client(&url), script.accept(raw));
        let expected = said.contains(r#""auth_required":true"#).then_some(ErrorKind::Login);
        assert_eq!(connected.err().map(|error| error.kind()), expected);
        return Ok(());
    }
    let (nsq, mut line) = script.connect("keepalive=60").await?;
    match said.split(' ').next().unwrap_or_default() {
        "_heartbeat_" => {
            line.send(raw).await?;
            line.expect("NOP").await?;
        }
        "CLOSE_WAIT" => {
            let (mut inbox, mut line) = script.consumer(&*nsq).await?;
            inbox.stop().await;
            line.expect("CLS").await?;
            line.send(raw).await?;
            ensure!(inbox.next().await.is_none(), "a message came");
        }
        "E_FIN_FAILED" | "E_REQ_FAILED" | "E_TOUCH_FAILED" => {
            script.publish(&*nsq, &mut line, &[raw, &frame(0, "OK")].concat()).await??;
        }
        code if code.starts_with("E_") => {
            let (_, may_have_run) = failure(script.publish(&*nsq, &mut line, raw).await?, said);
            assert_eq!(may_have_run, code.ends_with("PUB_FAILED"));
        }
        _ => script.publish(&*nsq, &mut line, raw).await??,
    }
    Ok(())
}

/// The nsqds in an answer are read, and not dialled.
async fn lookup(vector: &Value) -> Result<()> {
    let (body, expect): (Value, _) =
        (serde_json::from_slice(&bytes(vector, "hex")?)?, &vector["expect"]);
    let status = expect["status"].as_u64().context("no status")? as u16;
    let (_site, address) = fake_http_server(move |_| (status, body.clone())).await?;
    let connected = client(&format!("nsq://?lookupd={address}")).await;
    if status == 400 {
        assert_eq!(failure(connected, text(&expect["json"], "message")?).0, ErrorKind::Unreachable);
        return Ok(());
    }
    let nodes = connected?.nodes().await?;
    let found =
        nodes.iter().map(|node| json!([&*node.address.host, node.address.port, node.version]));
    // Before version 1.0 the answer came wrapped in `data`.
    let answer = expect["json"].get("data").unwrap_or(&expect["json"]);
    let mut producers: Vec<_> = answer["producers"].as_array().into_iter().flatten().collect();
    producers.sort_by_key(|p| (p["broadcast_address"].as_str(), p["tcp_port"].as_u64()));
    let expected =
        producers.iter().map(|p| json!([p["broadcast_address"], p["tcp_port"], p["version"]]));
    assert_eq!(found.collect::<Value>(), expected.collect::<Value>());
    Ok(())
}
