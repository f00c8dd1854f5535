// Node Moleculer for `cargo xtask bench`: moleculer.js WORK URL SIZE
//
// WORK is `serve`, or what a caller does for each call of a job: `call`, `local`, `emit` or
// `stream`. It prints `ready`; a caller then reads jobs and prints outcomes, a line of JSON each.
"use strict";

const net = require("node:net");
const os = require("node:os");
const { createHistogram } = require("node:perf_hooks");
const readline = require("node:readline");
const { Readable } = require("node:stream");
const { ServiceBroker } = require("moleculer14");

const CHUNK_BYTES = 64 * 1024;

/** An emitter waits for its listener after this many events. */
const EVENT_BATCH = 1000;

/**
 * The transporter's fastest settings that still acknowledge what the default ones do.
 * @param {URL} url
 * @returns {any}
 */
function transporter(url) {
  const address = `${url.protocol}//${url.host}`;
  switch (url.protocol) {
    case "amqp:":
      return { type: "AMQP", options: { url: address, prefetch: 100, socketOptions: { noDelay: true } } };
    case "tcp:":
      stayOnLoopback();
      return {
        type: "TCP",
        options: { udpDiscovery: false, gossipPeriod: 0.2, urls: `${url.host}${url.pathname}` },
      };
    default:
      return address;
  }
}

/** Moleculer's TCP transporter has no setting for the address that it listens on or announces. */
function stayOnLoopback() {
  os.hostname = () => "127.0.0.1";
  const listen = net.Server.prototype.listen;
  /** @type {any} */ (net.Server.prototype).listen =
    /** @this {net.Server} @param {net.ListenOptions} options @param {() => void} listening */
    function (options, listening) {
      return Reflect.apply(listen, this, [{ ...options, host: "127.0.0.1" }, listening]);
    };
}

/** @returns {import("moleculer14").ServiceSchema} */
function service() {
  let seen = 0;
  return {
    name: "bench",
    actions: {
      echo: (ctx) => ctx.params,
      seen: () => seen,
      async drain(ctx) {
        let bytes = 0;
        for await (const chunk of ctx.params) bytes += chunk.length;
        return bytes;
      },
    },
    events: { "bench.happened": () => void (seen += 1) },
  };
}

/**
 * One call of the kind that `work` names.
 * @param {ServiceBroker} broker
 * @param {string} work
 * @param {number} size
 * @returns {(last: boolean) => Promise<unknown>}
 */
function caller(broker, work, size) {
  const params = { data: "x".repeat(size - '{"data":""}'.length) };
  if (work === "emit") {
    let sent = 0;
    return async (last) => {
      await broker.emit("bench.happened", params);
      sent += 1;
      if (last || sent % EVENT_BATCH === 0) {
        while (Number(await broker.call("bench.seen")) < sent);
      }
    };
  }
  if (work === "stream") {
    const chunks = Array(size / CHUNK_BYTES).fill(Buffer.alloc(CHUNK_BYTES, "x"));
    return async () => {
      const bytes = await broker.call("bench.drain", Readable.from(chunks, { objectMode: false }));
      if (bytes !== size) throw new Error(`${bytes} of ${size} bytes arrived`);
    };
  }
  return () => broker.call("bench.echo", params);
}

/**
 * @param {{calls: number, concurrency: number}} job
 * @param {(last: boolean) => Promise<unknown>} call
 */
async function measure({ calls, concurrency }, call) {
  const nanos = createHistogram();
  let left = calls;
  const keepCalling = async () => {
    while (left > 0) {
      left -= 1;
      const began = performance.now();
      await call(left === 0);
      nanos.record(Math.floor((performance.now() - began) * 1e6) + 1);
    }
  };
  const [start, before] = [performance.now(), process.cpuUsage()];
  await Promise.all(Array.from({ length: concurrency }, keepCalling));
  const { user, system } = process.cpuUsage(before);
  return {
    req_per_s: (calls * 1e3) / (performance.now() - start),
    p50_us: nanos.percentile(50) / 1e3,
    p99_us: nanos.percentile(99) / 1e3,
    cpu_us: (user + system) / calls,
  };
}

async function main() {
  const [work, address, size] = process.argv.slice(2);
  const url = new URL(address);
  const broker = new ServiceBroker({
    nodeID: url.searchParams.get("node"),
    namespace: url.searchParams.get("namespace"),
    serializer: /** @type {any} */ (url.searchParams.get("serializer")),
    transporter: work === "local" ? null : transporter(url),
    logger: false,
  });
  if (work === "serve" || work === "local") broker.createService(service());
  await broker.start();
  // MQTT.js leaves Nagle's algorithm on. The other clients turn it off.
  if (url.protocol === "mqtt:") /** @type {any} */ (broker.transit).tx.client.stream.setNoDelay(true);
  await broker.waitForServices("bench", 60_000, 20);
  console.log("ready");
  const call = caller(broker, work, Number(size));
  for await (const line of readline.createInterface({ input: process.stdin })) {
    console.log(JSON.stringify(await measure(JSON.parse(line), call)));
  }
  await broker.stop();
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
