//! What brokers send (NSQ, nsqlookupd, NATS, Redis and AMQP), and broker URLs.
//!
//! An input is a byte for the parser, a byte for the size of the pieces in which a stream arrives,
//! and then the bytes to parse. The brokers' parsers are private, so their checks are beside them.

#![no_main]

use mesh_core::{Broker, Limits, text};
use mesh_fuzz::{in_bounded_memory, recorded, vectors, write_seeds};

const URL: u8 = 0;
const NSQ: u8 = 1;
const LOOKUPD: u8 = 2;
const NATS: u8 = 3;
const AMQP: u8 = 4;
const REDIS: u8 = 5;

libfuzzer_sys::fuzz_target!(init: write_seeds("brokers", seeds()), |input: &[u8]| {
    let &[parser, _piece, ref bytes @ ..] = input else { return };
    in_bounded_memory(input, || match parser % 6 {
        URL => url(&text::decode(bytes).unwrap_or_default()),
        #[cfg(fuzzing)]
        NSQ => mesh_brokers::fuzz::nsq_frames(bytes, usize::from(_piece) + 1),
        #[cfg(fuzzing)]
        LOOKUPD => mesh_brokers::fuzz::lookupd_answer(bytes),
        #[cfg(fuzzing)]
        NATS => mesh_brokers::fuzz::nats_operations(bytes, usize::from(_piece) + 1),
        #[cfg(fuzzing)]
        AMQP => mesh_brokers::fuzz::amqp_frames(bytes, usize::from(_piece) + 1),
        #[cfg(fuzzing)]
        REDIS => mesh_brokers::fuzz::redis_frames(bytes, usize::from(_piece) + 1),
        _ => unreachable!("build this with cargo-fuzz"),
    });
});

/// No host could break out of a command, and the URL as it is shown names the same servers.
fn url(text: &str) {
    let _ = text::duration(text);
    let mut broker = Broker::new(text);
    let _ = broker.take_common("kaa", &mut Limits::default());
    let Ok(dial) = broker.clone().ignore_unknown_options().into_dial() else {
        // This looks for the option that was meant.
        return assert!(broker.into_dial().is_err());
    };
    let _ = broker.into_dial();
    let servers: Vec<_> = dial.servers.iter().map(ToString::to_string).collect();
    assert!(!servers.concat().contains(|c: char| c.is_whitespace() || c.is_control() || c == '@'));
    let again = Broker::new(&format!("nats://{}", servers.join(","))).into_dial().unwrap();
    assert_eq!(again.servers.iter().map(ToString::to_string).collect::<Vec<_>>(), servers);
}

fn seeds() -> Vec<Vec<u8>> {
    let seed = |parser, bytes: &[u8]| [&[parser, 6], bytes].concat();
    let mut seeds = Vec::new();
    seeds.extend(vectors("ensq-rpc", "nsq-").iter().map(|vector| seed(NSQ, &recorded(vector))));
    for vector in vectors("ensq-rpc", "lookupd") {
        seeds.push(seed(LOOKUPD, &[b"HTTP/1.0 200 OK\r\n\r\n", &recorded(&vector)[..]].concat()));
    }
    seeds.extend(URLS.map(|url| seed(URL, url.as_bytes())));
    seeds.extend(NATS_STREAMS.map(|stream| seed(NATS, stream.as_bytes())));
    seeds.extend(REDIS_STREAMS.map(|stream| seed(REDIS, stream.as_bytes())));
    seeds.extend(amqp_streams().map(|stream| seed(AMQP, &stream)));
    seeds
}

const URLS: [&str; 7] = [
    "kaa+nats://u:p%40@a:1,[::1]:2, nats://b?wait=true&keepalive=1.5s&connect_timeout=2m",
    "amqps://u:p@a/%2F?heartbeat=9&ca=ca.pem;amqps://b/%2F?connection_timeout=100;",
    "nsq://?lookupd=http://a:1,b&message_bytes=100&prefetch=1&shutdown_grace=10ms",
    "rediss://a/1?username=u&password=p&db=2&max_payload=9",
    "mqtt://a?clientId=c&keepalive=60&cert=c.pem&key=k.pem",
    "mem://name",
    "1.5h",
];

const NATS_STREAMS: [&str; 3] = [
    "INFO {\"version\":\"2.9\",\"max_payload\":9,\"connect_urls\":[\"a:1\"]}\r\n+OK\r\nPING\r\n",
    "MSG a.b 7 r 2\r\nhi\r\nHMSG a 1 22 23\r\nNATS/1.0 503\r\nA: b\r\n\r\nx\r\nPONG\r\n",
    "-ERR 'Permissions Violation for Subscription to \"a.*\" (sid \"3\")'\r\n",
];

const REDIS_STREAMS: [&str; 3] = [
    "%2\r\n$4\r\nrole\r\n$6\r\nmaster\r\n$7\r\nmodules\r\n*1\r\n_\r\n-NOPERM no\r\n:1\r\n",
    ">3\r\n$9\r\nsubscribe\r\n$1\r\na\r\n:1\r\n>3\r\n$7\r\nmessage\r\n$1\r\na\r\n$2\r\nhi\r\n",
    ">4\r\n$8\r\npmessage\r\n$1\r\n*\r\n$1\r\nb\r\n$0\r\n\r\n",
];

/// A delivery, a returned message, and the notices that the frame filter acts on.
fn amqp_streams() -> [Vec<u8>; 3] {
    let long = |bytes: &[u8]| [&(bytes.len() as u32).to_be_bytes(), bytes].concat();
    let frame = |kind, payload: &[u8]| [&[kind, 0, 1], &long(payload)[..], &[0xCE]].concat();
    let array = long(b"I\0\0\0\x01Vt\x01D\x01\0\0\0\x02d\0\0\0\0\0\0\0\0");
    let table = long(&[b"\x01aA", &array[..], b"\x01sS", &long(b"x"), b"\x01fF\0\0\0\0"].concat());
    let header = [b"\0\x3c\0\0\0\0\0\0\0\0\0\x02\x24\0", &table[..], b"\x02id"].concat();
    let content = [frame(2, &header), frame(3, b"hi")].concat();
    let start = [b"\0\x0a\0\x0a\0\x09", &table[..], &long(b"PLAIN"), &long(b"en_US")].concat();
    let notices: [&[u8]; 5] = [
        &start,
        b"\0\x0a\0\x3c\x03low",
        b"\0\x3c\0\x1e\x01c\0",
        b"\0\x14\0\x28\x01\x96\x02no\0\0\0\0",
        b"\0\x0a\0\x32\x01\x40\x03bye\0\0\0\0",
    ];
    [
        [frame(1, b"\0\x3c\0\x3c\x01c\0\0\0\0\0\0\0\x01\0\x01e\x01k"), content.clone()].concat(),
        [frame(1, b"\0\x3c\0\x32\x01\x38\x02no\x01e\x01k"), content, frame(8, b"")].concat(),
        notices.map(|method| frame(1, method)).concat(),
    ]
}
