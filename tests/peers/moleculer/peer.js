// A Node Moleculer that is driven by JSON lines: one command on stdin, one answer on stdout.
//
//   node peer.js '{"moleculer":14,"service":"probe","pattern":"thing.*","broker":{...}}'
"use strict";

const net = require("node:net");
const os = require("node:os");
const readline = require("node:readline");
const { Readable } = require("node:stream");
const { services } = require("./services");
const { consume, describe, produce, revive } = require("./values");

const LOOPBACK = "127.0.0.1";

/** Moleculer's TCP transporter has no setting for the address that it listens on or announces. */
function stayOnLoopback() {
  /** @type {Function} */
  const listen = net.Server.prototype.listen;
  Object.assign(net.Server.prototype, {
    /** @type {(options: object, done: Function) => unknown} */
    listen(options, done) {
      return listen.call(this, { ...options, host: LOOPBACK }, done);
    },
  });
  const { lo, lo0 } = os.networkInterfaces();
  Object.assign(os, { hostname: () => LOOPBACK, networkInterfaces: () => ({ lo: lo ?? lo0 }) });
}

stayOnLoopback();
const config = JSON.parse(process.argv[2]);
const { ServiceBroker, Errors, Middlewares } = require(`moleculer${config.moleculer}`);

/** @param {unknown[]} parts */
const complain = (...parts) => console.error(...parts);
// The log goes to stderr, because stdout carries the answers.
console.log = console.info = console.warn = complain;

/** The headers of the latest response, which Moleculer 0.15 decodes but gives to no caller. */
let responseHeaders = {};
const keepHeaders = {
  /** @type {(next: Function) => (kind: string, packet: any) => unknown} */
  transitMessageHandler: (next) => (kind, packet) => {
    if (kind === "RES") responseHeaders = packet.payload.headers;
    return next(kind, packet);
  },
};
/** @type {[string, ...unknown[]][]} */
const transmit = config.transmit ?? [];
const broker = new ServiceBroker({
  logLevel: "warn",
  middlewares: [keepHeaders, ...transmit.map(([name, ...rest]) => Middlewares.Transmit[name](...rest))],
  ...config.broker,
  ...config.options,
});

/** @param {any} command */
async function call({ action, params, upload, ...options }) {
  options.meta ??= {};
  const stream = upload && produce(upload);
  const inParams = stream && config.moleculer === 14;
  const sent = inParams ? options : { ...options, stream };
  try {
    const result = await broker.call(action, inParams ? stream : params, sent);
    const data = result instanceof Readable ? await consume(result) : result;
    return { data, meta: options.meta, headers: responseHeaders };
  } catch (/** @type {any} */ thrown) {
    const { name, message, code, type, retryable, data, nodeID } = thrown;
    const error = { name, message, code, type, retryable, data, nodeID };
    return { error, isClass: name in Errors && thrown instanceof Errors[name], meta: options.meta };
  }
}

/** @type {Record<string, (command: any) => unknown>} */
const commands = {
  call,
  /** Starts a call whose end nobody waits for. */
  launch: (command) => Boolean(call(command)),
  emit: ({ event, data, ...options }) => broker.emit(event, data, options).then(() => null),
  broadcast: ({ event, data, ...rest }) => broker.broadcast(event, data, rest).then(() => null),
  create: (schema) => Boolean(broker.createService(schema)),
  ping: ({ nodeID }) => broker.ping(nodeID, 60_000),
  stop: () => broker.stop().then(() => null),
};

async function main() {
  for (const schema of services(config, Errors)) broker.createService(schema);
  await broker.start();
  process.stdout.write("ready\n");
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const { command, ...rest } = revive(JSON.parse(line));
    const answer = /** @type {any} */ (await commands[command](rest));
    const described = /** @type {any} */ (describe(answer));
    // A result that is undefined is a result, not a member to leave out.
    if (command === "call" && !answer.error) described.data = describe(answer.data);
    process.stdout.write(`${JSON.stringify(described)}\n`);
  }
  process.exit(0);
}

main().catch((error) => {
  complain(error);
  process.exit(1);
});
