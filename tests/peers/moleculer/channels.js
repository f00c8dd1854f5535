// A Node.js Moleculer with @moleculer/channels, driven by JSON lines like peer.js.
//
//   node channels.js '{"moleculer":14,"namespace":"dev","adapter":{...},"services":{"mail":{"paid":{}}}}'
"use strict";

const Module = require("node:module");
const readline = require("node:readline");
const { setTimeout: sleep } = require("node:timers/promises");

const config = JSON.parse(process.argv[2]);

/** The package requires "moleculer", which is installed here under one name for each version. */
function chooseMoleculer() {
  const loader = /** @type {any} */ (Module);
  const resolve = loader._resolveFilename;
  /** @type {(name: string, ...rest: unknown[]) => string} */
  loader._resolveFilename = (name, ...rest) =>
    resolve.call(loader, name === "moleculer" ? `moleculer${config.moleculer}` : name, ...rest);
}

chooseMoleculer();
const { ServiceBroker } = require(`moleculer${config.moleculer}`);
const { Middleware } = require(String("@moleculer/channels"));

// The log goes to stderr, because stdout carries the answers.
console.log = console.info = console.warn = console.error;

const broker = new ServiceBroker({
  logLevel: "warn",
  nodeID: config.nodeID,
  namespace: config.namespace,
  middlewares: [Middleware({ adapter: config.adapter, context: true })],
});

/** @type {object[]} */
const log = [];

/**
 * Notes each message, then waits and fails as its payload asks.
 * @param {string} channel
 * @returns {(ctx: any, raw: unknown) => Promise<void>}
 */
function handler(channel) {
  return async (ctx, raw) => {
    const { params: payload, meta, requestID, parentID, level, caller, tracing } = ctx;
    const headers = { ...ctx.headers, ...broker.channelAdapter.parseMessageHeaders(raw) };
    log.push({ channel, payload, meta, headers, requestID, parentID, level, caller, tracing });
    await sleep(payload?.millis ?? 0);
    if (payload?.fail) throw new Error("it broke");
  };
}

const sender = {
  name: "sender",
  actions: {
    /** @param {any} ctx */
    async send(ctx) {
      const { channel, payload, headers } = ctx.params;
      await broker.sendToChannel(channel, payload, { ctx, headers });
      return { parentID: ctx.id };
    },
  },
};

/** @type {Record<string, (command: any) => unknown>} */
const commands = {
  send: ({ channel, payload }) => broker.sendToChannel(channel, payload).then(() => null),
  sendFromAction: ({ params, options }) => broker.call("sender.send", params, options),
  log: () => log,
};

async function main() {
  broker.createService(sender);
  for (const [name, definitions] of Object.entries(config.services)) {
    /** @type {Record<string, object>} */
    const channels = {};
    for (const [channel, options] of Object.entries(definitions)) {
      channels[channel] = { ...options, handler: handler(channel) };
    }
    broker.createService({ name, channels });
  }
  await broker.start();
  process.stdout.write("ready\n");
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const { command, ...rest } = JSON.parse(line);
    process.stdout.write(`${JSON.stringify(await commands[command](rest))}\n`);
  }
  process.exit(0);
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
