//! Each codec, from a typed value to a request's bytes and back: `cargo bench -p mesh-bench`.

use std::{
    hint::black_box,
    time::{Duration, Instant},
};

use criterion::{BenchmarkId, Criterion, Throughput};
use dripline::wire::{Assembler, Chunk};
use ensq_rpc::Encoding;
use kaa_ism::{
    catalogue::efmp::EndpointFiltersRequest,
    wire::{Layout, Record},
};
use mesh_bench::samples::{self, Echo};
use mesh_core::{Error, Limits, Result};
use moleculer_v4::wire::{Body, Codec, Kind, Serializer};

/// The benchmarks of one payload size.
struct Suite<'a> {
    criterion: &'a mut Criterion,
    size: usize,
    echo: &'a Echo,
}

fn main() -> Result<()> {
    let mut criterion = Criterion::default()
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(1))
        .configure_from_args();
    for size in [128, 64 * 1024] {
        let mut suite = Suite { criterion: &mut criterion, size, echo: &Echo::new(size) };
        for &serializer in Serializer::ALL {
            suite.moleculer(serializer)?;
        }
        for encoding in [Encoding::Json, Encoding::Bert, Encoding::MessagePack] {
            suite.ensq(encoding)?;
        }
        suite.postman()?;
        suite.dripline()?;
        suite.kaa()?;
    }
    criterion.final_summary();
    Ok(())
}

impl Suite<'_> {
    fn moleculer(&mut self, serializer: Serializer) -> Result<()> {
        let codec = Codec::new(serializer, &Limits::default());
        let [mut packet, _] = samples::moleculer(&codec, self.size)?;
        let encode = |echo: &Echo| {
            if let Body::Request(request) = &mut packet.body {
                request.params = codec.payload(echo)?;
            }
            codec.encode(&packet)
        };
        let decode = |frame: &_| match codec.decode(Kind::Request, frame)?.body {
            Body::Request(request) => Ok(request.params.parse()?),
            _ => Err(Error::malformed("not a request")),
        };
        self.both_ways(&format!("moleculer {serializer}"), self.echo, encode, decode)
    }

    fn ensq(&mut self, encoding: Encoding) -> Result<()> {
        use ensq_rpc::{Body, wire::Request};
        let limits = Limits::default();
        let encode = |echo: &Echo| samples::ensq(Body::encode(encoding, echo)?).0.encode();
        let decode = |message: &bytes::Bytes| {
            Body::new(encoding, Request::decode(message.clone())?.body).decode(&limits)
        };
        self.both_ways(&format!("ensq {encoding}"), self.echo, encode, decode)
    }

    fn postman(&mut self) -> Result<()> {
        use postman::wire::Request;
        let (request, _) = samples::postman(self.size);
        let encode = |request: &Request| Ok(request.to_bytes());
        let decode = |bytes: &bytes::Bytes| Request::from_bytes(bytes.clone());
        self.both_ways("postman protobuf", &request, encode, decode)
    }

    fn dripline(&mut self) -> Result<()> {
        let [request, _] = samples::dripline(self.size);
        let encode = |echo: &Echo| {
            let mut request = request.clone();
            request.payload = serde_json::to_vec(echo).map_err(Error::invalid)?.into();
            Ok(Vec::from_iter(request.encode("requests", 10_000)))
        };
        let limits = Limits::default();
        let decode = |chunks: &Vec<mesh_core::transport::amqp::Message>| {
            let (mut assembler, mut whole) =
                (Assembler::new(Duration::from_secs(1), &limits), None);
            for chunk in chunks {
                let inserted = assembler.insert(Chunk::decode(chunk.clone())?, Instant::now());
                whole = inserted.map_err(|_| Error::malformed("the chunks do not fit"))?;
            }
            whole.ok_or_else(|| Error::malformed("a chunk is missing"))?.parse()
        };
        self.both_ways("dripline json", self.echo, encode, decode)
    }

    fn kaa(&mut self) -> Result<()> {
        let (request, _) = samples::kaa(self.size);
        let encode = |request: &EndpointFiltersRequest| Ok(request.encode(Layout::CURRENT));
        let decode = |bytes: &bytes::Bytes| EndpointFiltersRequest::decode(bytes, Layout::CURRENT);
        self.both_ways("kaa avro", &request, encode, decode)
    }

    /// Measures both directions, once they have been seen to undo each other.
    fn both_ways<T: PartialEq, W>(
        &mut self,
        name: &str,
        value: &T,
        mut encode: impl FnMut(&T) -> Result<W>,
        decode: impl Fn(&W) -> Result<T>,
    ) -> Result<()> {
        let wire = encode(value)?;
        assert!(decode(&wire)? == *value, "{name} changes the value");
        let mut group = self.criterion.benchmark_group(name);
        group.throughput(Throughput::Bytes(self.size as u64));
        group.bench_function(BenchmarkId::new("encode", self.size), |bencher| {
            bencher.iter(|| encode(black_box(value)));
        });
        group.bench_function(BenchmarkId::new("decode", self.size), |bencher| {
            bencher.iter(|| decode(black_box(&wire)));
        });
        group.finish();
        Ok(())
    }
}
