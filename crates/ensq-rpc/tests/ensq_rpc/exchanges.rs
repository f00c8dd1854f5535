//! Each side against a script that plays the other, envelope by envelope.

use ensq_rpc::{
    Body, Bytes, Encoding, Endpoint, ErrorKind, Result, Term,
    wire::{Request, Response},
};

use crate::{Bare, caller, echo, settle};

fn request(host: &str, encoding: u8, body: &'static str) -> Request {
    Request {
        id: [9; 16],
        encoding,
        host: host.to_owned().into(),
        port: 4150,
        topic: "back".into(),
        body: body.into(),
    }
}

/// Calls with `value`, and answers each request with the next `(encoding, body)`. Gives the
/// outcome and the requests.
async fn scripted(
    name: &str,
    (encoding, value): (Encoding, &Term),
    script: &[(u8, &'static [u8])],
) -> (Result<Term>, Vec<Request>) {
    let (mut endpoint, caller) =
        (Bare::reading(name, "t").await, caller(&format!("mem://{name}")).await);
    let play = async {
        let mut requests = Vec::new();
        for &(encoding, body) in script {
            let request = Request::decode(endpoint.next().await).unwrap();
            let response = [&[0], &request.id[..], &[encoding], body].concat();
            endpoint.send(&request.topic, response).await;
            requests.push(request);
        }
        settle().await;
        assert!(endpoint.inbox.try_next().is_none(), "one request too many");
        requests
    };
    tokio::join!(caller.call("t", value).encoding(encoding).into_future(), play)
}

#[tokio::test(start_paused = true)]
async fn a_request_is_resent_as_json_with_the_same_id_and_address() {
    let value = Term::List(vec![Term::Tuple(vec![Term::Binary("n".into()), Term::Integer(7)])]);
    let (answer, sent) =
        scripted("resent", (Encoding::Bert, &value), &[(255, b""), (1, b"1")]).await;
    assert_eq!(answer.unwrap(), Term::Integer(1));
    let (encoding, body) = (1, r#"{"n":7}"#.into());
    assert_eq!(sent[1], Request { encoding, body, ..sent[0].clone() });
    assert_eq!((sent[0].encoding, &sent[0].host[..], sent[0].port), (2, &b"resent"[..], 4150));
    assert!(sent[0].topic.ends_with(b"#ephemeral"));
}

#[tokio::test(start_paused = true)]
async fn a_request_is_resent_once_at_most_and_only_if_it_has_a_json_form() {
    let one = Term::Integer(1);
    let improper = Term::ImproperList(vec![one.clone()], one.clone().into());
    for (call, refusals) in
        [((Encoding::Bert, &one), 2), ((Encoding::Json, &one), 1), ((Encoding::Bert, &improper), 1)]
    {
        let (answer, _) = scripted("once", call, &vec![(255, &b""[..]); refusals]).await;
        let error = answer.unwrap_err();
        assert_eq!((error.kind(), error.is_remote()), (ErrorKind::Unsupported, true));
    }
}

#[tokio::test(start_paused = true)]
async fn the_atom_reencode_is_an_ordinary_response_in_any_encoding() {
    let atom = b"\x83\x64\0\x08reencode";
    let (answer, _) = scripted("atom", (Encoding::Json, &Term::Integer(1)), &[(2, atom)]).await;
    assert_eq!(answer.unwrap(), Term::atom("reencode"));
}

#[tokio::test(start_paused = true)]
async fn a_response_that_does_not_decode_fails_its_call() {
    for response in [(1, &b""[..]), (1, br#"{"a":"#), (2, b"\x61\x01"), (254, b"1")] {
        let (answer, _) = scripted("bad", (Encoding::Json, &Term::Integer(1)), &[response]).await;
        let error = answer.unwrap_err();
        assert_eq!((error.kind(), error.may_have_run()), (ErrorKind::Malformed, true));
    }
}

#[tokio::test(start_paused = true)]
async fn an_endpoint_asks_for_json_in_eighteen_bytes() {
    let endpoint = Endpoint::builder("mem://asks").encodings([]).serve("t", echo::<u8>);
    let (_endpoint, mut caller) =
        (endpoint.start().await.unwrap(), Bare::reading("asks", "back").await);
    for encoding in [0, 2, 3, 4, 254, 255] {
        caller.send("t", request("asks", encoding, "?").encode().unwrap()).await;
        assert_eq!(caller.next().await, [&[0][..], &[9; 16], &[255]].concat());
    }
    caller.send("t", request("asks", 1, "7").encode().unwrap()).await;
    let expected = Response::new([9; 16], Body::new(Encoding::Json, "7"));
    assert_eq!(Response::decode(caller.next().await).unwrap(), expected);
}

#[tokio::test(start_paused = true)]
async fn a_bad_request_is_counted_finished_and_not_answered() {
    let endpoint = Endpoint::builder("mem://junk").allow_reply_to("*").serve("t", echo::<u8>);
    let (endpoint, mut caller) =
        (endpoint.start().await.unwrap(), Bare::reading("junk", "back").await);
    let good = || request("junk", 1, "7");
    let unusable = [
        request("junk", 1, ""),
        request("junk", 1, "{"),
        request("", 1, "7"),
        request("a\nb", 1, "7"),
        Request { port: 70_000, ..good() },
        Request { port: 0, ..good() },
        Request { topic: "a\nPUB back".into(), ..good() },
    ];
    let whole = good().encode().unwrap();
    let mut bad: Vec<Bytes> = unusable.iter().map(|r| r.encode().unwrap()).collect();
    bad.extend([whole.slice(..20), whole.slice(..26), [&[1], &whole[1..]].concat().into()]);
    for message in bad.iter().chain([&whole]) {
        caller.send("t", message.clone()).await;
    }
    assert_eq!(&caller.next().await[18..], b"7");
    endpoint.shutdown().await;
    assert_eq!(endpoint.stats().bad_messages, bad.len() as u64);
    assert!(caller.inbox.try_next().is_none());
    assert!(Bare::reading("junk", "t").await.inbox.try_next().is_none());
}

#[tokio::test(start_paused = true)]
async fn only_a_known_or_allowed_nsqd_gets_a_response() {
    let endpoint = Endpoint::builder("mem://home").allow_reply_to("friend:4150");
    let endpoint = endpoint.serve("t", echo::<u8>).start().await.unwrap();
    let home = Bare::reading("home", "back").await;
    for (host, answered) in [("stranger", false), ("friend", true)] {
        let mut elsewhere = Bare::reading(host, "back").await;
        home.send("t", request(host, 1, "7").encode().unwrap()).await;
        settle().await;
        assert_eq!(elsewhere.inbox.try_next().is_some(), answered);
    }
    assert_eq!(endpoint.stats().refused, 1);
}

#[test]
fn an_oversize_reply_address_is_not_written() {
    assert!(request(&"h".repeat(255), 1, "").encode().is_ok());
    let error = request(&"h".repeat(256), 1, "").encode().unwrap_err();
    assert_eq!(error.to_string(), "the reply host has 256 bytes; 255 fit");
}
