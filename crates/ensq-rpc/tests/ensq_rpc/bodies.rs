//! Types, terms and limits in each encoding.

use std::collections::BTreeMap;

use ensq_rpc::{Body, Encoding, Limits, Term};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Command {
    Stop,
    Say(String),
    Add(i8, u64),
    Move { to: Option<char> },
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct User {
    name: String,
    age: Option<u8>,
}

fn atom(name: &str) -> Term {
    Term::atom(name)
}

fn tuple<const N: usize>(items: [Term; N]) -> Term {
    Term::Tuple(items.into())
}

fn read<T: DeserializeOwned>(term: Term) -> T {
    let body = Body::new(Encoding::Bert, term.encode().unwrap());
    body.decode(&Limits::default()).unwrap()
}

#[track_caller]
fn written_as<T: Serialize + DeserializeOwned + PartialEq + std::fmt::Debug>(
    value: T,
    erlang: &str,
) {
    let body = Body::encode(Encoding::Bert, &value).unwrap();
    let term = Term::decode(&body.bytes, &Limits::default()).unwrap();
    assert_eq!(term.to_string(), erlang);
    assert_eq!(read::<T>(term), value);
}

fn refusal(encoding: Encoding, bytes: Vec<u8>, limits: &Limits) -> String {
    let outcome = Body::new(encoding, bytes).decode::<Term>(limits);
    outcome.unwrap_err().to_string()
}

#[test]
fn rust_types_are_the_terms_that_erlang_programs_use() {
    written_as(Command::Stop, "stop");
    written_as(Command::Say("hi".into()), r#"{say,<<"hi">>}"#);
    written_as(Command::Add(-1, u64::MAX), "{add,-1,18446744073709551615}");
    written_as(Command::Move { to: None }, "{move,#{to => undefined}}");
    written_as(Command::Move { to: Some('é') }, "{move,#{to => 233}}");
    written_as(Err::<(), _>(Command::Stop), "{error,stop}");
    written_as((true, (), 1e300, vec![1u8, 2]), "{true,null,1.0e300,[1,2]}");
    written_as(BTreeMap::from([(1, "true".to_owned())]), r#"#{1 => <<"true">>}"#);
    written_as(vec![("a".to_owned(), 1)], r#"[{<<"a">>,1}]"#);
    written_as(u128::MAX, &format!("16#0{}", "F".repeat(32)));
    written_as(Some(tuple([atom("Odd one"), atom("end")])), "{'Odd one','end'}");
}

#[test]
fn erlang_s_other_idioms_are_read_too() {
    let charlist = Term::List("Zoë".chars().map(|c| Term::Integer(u32::from(c).into())).collect());
    let user = || User { name: "Zoë".into(), age: None };
    let properties = vec![
        tuple([Term::Binary("name".into()), charlist.clone()]),
        tuple([atom("unknown"), Term::ImproperList(vec![atom("a")], atom("b").into())]),
    ];
    assert_eq!(read::<User>(Term::List(properties)), user());
    assert_eq!(read::<User>(tuple([charlist, atom("nil")])), user());
    assert_eq!(read::<Result<(), String>>(atom("ok")), Ok(()));
    assert_eq!(
        read::<Command>(tuple([atom("move"), Term::Integer(97)])),
        Command::Move { to: Some('a') }
    );
    assert_eq!(read::<Vec<u8>>(Term::Binary("ab".into())), b"ab");
    assert_eq!(read::<f64>(Term::Integer(2)), 2.0);
}

#[test]
fn what_erlang_would_refuse_is_not_written() {
    assert!(Body::encode(Encoding::Bert, &f64::NAN).is_err());
    assert!(atom(&"é".repeat(255)).encode().is_ok());
    assert!(atom(&"é".repeat(256)).encode().is_err());
}

#[test]
fn transcoding_rounds_no_number() {
    let (limits, text) = (Limits::default(), "[12345678901234567890123,-7,1.0,null]");
    let json = Body::new(Encoding::Json, text);
    let bert = json.transcode(Encoding::Bert, &limits).unwrap();
    assert_eq!(bert.transcode(Encoding::Json, &limits).unwrap().bytes, text);
    assert!(json.transcode(Encoding::MessagePack, &limits).is_err());
    let longer = Body::new(Encoding::Json, "9".repeat(40));
    assert!(longer.transcode(Encoding::Bert, &limits).is_err());
}

#[test]
fn every_encoding_stops_at_the_nesting_limit() {
    let mut limits = Limits::default();
    limits.nesting = 20;
    for (encoding, start, open, innermost, close) in [
        (Encoding::Json, &b""[..], &b"["[..], &br#""[[\"[""#[..], &b"]"[..]),
        (Encoding::Bert, b"\x83", b"\x68\x01", b"\x61\x01", b""),
        (Encoding::Bert, b"\x83", b"\x6c\0\0\0\x01", b"\x61\x01", b"\x6a"),
        (Encoding::MessagePack, b"", b"\x91", b"\x01", b""),
        (Encoding::MessagePack, b"", b"\x81\x01", b"\x01", b""),
    ] {
        let nested = |n| [start, &open.repeat(n), innermost, &close.repeat(n)].concat();
        Body::new(encoding, nested(20)).decode::<Term>(&limits).unwrap();
        refusal(encoding, nested(21), &limits);
        refusal(encoding, nested(200_000), &Limits::default());
    }
}

#[test]
fn a_recursive_type_cannot_be_made_to_overflow_the_stack() {
    #[derive(Debug, Deserialize)]
    struct Chain(#[expect(dead_code)] Option<Box<Chain>>);

    let limits = Limits::default();
    let links = |n| Body::new(Encoding::Bincode, [vec![1; n], vec![0]].concat());
    links(100).decode::<Chain>(&limits).unwrap();
    let error = links(1 << 20).decode::<Chain>(&limits).unwrap_err();
    assert!(error.to_string().contains("nesting"), "{error}");

    #[derive(Debug, Deserialize)]
    enum Nest {
        In(#[expect(dead_code)] Box<Nest>),
    }
    let deep = Body::new(Encoding::MessagePack, b"\x81\xa2In".repeat(200_000));
    assert!(deep.decode::<Nest>(&limits).is_err());
}

#[test]
fn a_term_cannot_claim_or_unpack_to_more_than_the_limits() {
    let mut limits = Limits::default();
    limits.message_bytes = 32_000;
    let refusal = |bytes| refusal(Encoding::Bert, bytes, &limits);
    let packed = |size: u32, term: &[u8]| {
        let zlib = miniz_oxide::deflate::compress_to_vec_zlib(term, 6);
        [&b"\x83\x50"[..], &size.to_be_bytes(), &zlib].concat()
    };
    let binary = [&b"\x6d\0\x01\0\0"[..], &[0; 65_536]].concat();
    assert!(refusal(packed(65_541, &binary)).contains("message_bytes"));
    assert!(refusal(packed(100, &binary)).contains("does not unpack"));
    assert!(refusal(b"\x83\x6c\xff\xff\xff\xff".into()).contains("cut short"));

    let zeros = |n| Term::List(vec![Term::Integer(0); n]).encode().unwrap();
    Term::decode(&zeros(1000), &limits).unwrap();
    assert!(refusal(zeros(1001).into()).contains("over 1000 terms"));
}

#[test]
fn a_list_in_many_segments_is_one_flat_list() {
    let bytes =
        [&b"\x83"[..], &b"\x6c\0\0\0\x01\x61\x07".repeat(50_000), b"\x6b\0\x01\x07"].concat();
    let term = Term::decode(&bytes.into(), &Limits::default()).unwrap();
    assert_eq!(term, Term::List(vec![Term::Integer(7); 50_001]));
}

#[test]
fn a_type_that_recurses_without_reading_is_stopped() {
    #[derive(Debug, Deserialize)]
    struct Chain(#[expect(dead_code)] Option<Box<Chain>>);

    for encoding in [Encoding::Json, Encoding::Bert, Encoding::MessagePack] {
        let error = Body::encode(encoding, &1).unwrap().decode::<Chain>(&Limits::default());
        assert!(error.unwrap_err().to_string().contains("nesting"), "{encoding}");
    }
}

#[test]
fn keys_that_came_from_json_reach_a_map_of_numbers() {
    #[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
    struct Id(i8);

    let limits = Limits::default();
    for encoding in [Encoding::Json, Encoding::Bert, Encoding::MessagePack] {
        let sent = |json| Body::new(Encoding::Json, json).transcode(encoding, &limits).unwrap();
        let numbers: BTreeMap<u32, String> = sent(r#"{"1":"a"}"#).decode(&limits).unwrap();
        assert_eq!(numbers, [(1, "a".into())].into());
        let texts: BTreeMap<String, String> = sent(r#"{"1":"a"}"#).decode(&limits).unwrap();
        assert_eq!(texts, [("1".into(), "a".into())].into());
        let nested: BTreeMap<Id, BTreeMap<bool, u8>> =
            sent(r#"{"-1":{"true":2}}"#).decode(&limits).unwrap();
        assert_eq!(nested, [(Id(-1), [(true, 2)].into())].into());
        for json in [r#"{"a":1}"#, r#"{"01":1}"#, r#"{"256":1}"#, r#"{"1":"1"}"#] {
            assert!(sent(json).decode::<BTreeMap<u8, u8>>(&limits).is_err(), "{encoding}: {json}");
        }
    }
}

#[test]
fn binary_text_becomes_a_json_string_unless_it_is_json() {
    let as_json = |bytes: &'static [u8]| {
        let json = Body::new(Encoding::Binary, bytes).transcode(Encoding::Json, &Limits::default());
        json.ok().map(|json| json.bytes)
    };
    assert_eq!(as_json(b"plain text").unwrap(), r#""plain text""#);
    assert_eq!(as_json(b"[1]").unwrap(), "[1]");
    assert_eq!(as_json(b"\xff"), None);
}

#[test]
fn variants_results_and_characters_are_read_where_serde_buffers() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "type")]
    enum Tagged {
        Job { count: u32, command: Command, outcome: Result<u8, String>, grade: char },
    }
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Envelope {
        extra: Term,
        jobs: Vec<Tagged>,
    }

    let job =
        |n| Tagged::Job { count: 97, command: Command::Add(1, n), outcome: Ok(8), grade: 'a' };
    let erlang =
        r#"#{type => <<"Job">>,count => 97,command => {add,1,2},outcome => {ok,8},grade => 97}"#;
    written_as(job(2), erlang);

    // A field that takes any term is left as it is, and a long list takes no more tries.
    let extra = tuple([atom("ok"), Term::Integer(97)]);
    let envelope = Envelope { extra, jobs: (0..1000).map(job).collect() };
    let body = Body::encode(Encoding::Bert, &envelope).unwrap();
    assert_eq!(body.decode::<Envelope>(&Limits::default()).unwrap(), envelope);
}

#[test]
fn some_of_a_variant_that_means_nothing_is_refused() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(rename_all = "lowercase")]
    enum Word {
        Undefined,
        Null,
        Nil,
    }

    for word in [Word::Undefined, Word::Null, Word::Nil] {
        let error = Body::encode(Encoding::Bert, &Some(word)).unwrap_err().to_string();
        assert!(error.contains("would be read as None"), "{error}");
    }
    written_as((Some(vec![Word::Nil]), Word::Null), "{[nil],null}");
}
