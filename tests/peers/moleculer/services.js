// The services of the Node peer. The Rust side of the suite has the same ones.
"use strict";

const { setTimeout: sleep } = require("node:timers/promises");
const { consume, produce } = require("./values");

/** @typedef {any} Context A context of either Moleculer version. */

/** The first service of Moleculer's own guide. */
const math = {
  name: "math",
  actions: {
    /** @param {Context} ctx */
    add(ctx) {
      return Number(ctx.params.a) + Number(ctx.params.b);
    },
  },
};

/**
 * @param {string} name
 * @param {Record<string, any>} errors The error classes of the Moleculer in use.
 */
function probe(name, errors) {
  /** @type {object[]} */
  const log = [];
  /** @type {Record<string, (ctx: Context) => unknown>} */
  const actions = {
    echo: (ctx) => ctx.params,
    unwrap: (ctx) => ctx.params.value,
    log: () => log,
    where: (ctx) => ctx.broker.nodeID,
    text: (ctx) => "x".repeat(ctx.params.size),
    sleep: (ctx) => sleep(ctx.params.millis, "awake"),
    relay: (ctx) => ctx.call(ctx.params.action, ctx.params.params),
    download: (ctx) => produce(ctx.params),
    async upload(ctx) {
      log.push({ upload: ctx.meta.file, state: "started" });
      const summary = await consume(ctx.stream ?? ctx.params);
      log.push({ upload: ctx.meta.file, state: "error" in summary ? "failed" : "whole" });
      return { ...summary, file: ctx.meta.file };
    },
    context(ctx) {
      const { level, caller, requestID, parentID, tracing, nodeID } = ctx;
      const seen = { level, caller, requestID, parentID, tracing, nodeID, meta: { ...ctx.meta } };
      Object.assign(ctx.meta, { seenBy: name, nested: { b: 2 } });
      return { ...seen, timeout: ctx.options.timeout };
    },
    hop(ctx) {
      ctx.responseHeaders.answered = name;
      return ctx.headers;
    },
    fail(ctx) {
      ctx.meta.failedIn = name;
      const { class: kind, code } = ctx.params;
      if (kind === "Error") throw new Error("it broke");
      throw new errors[kind]("it broke", code, "BROKEN", { id: 7 });
    },
  };
  const add = { params: { a: "number", b: "number" }, handler: math.actions.add };
  /** @type {string[]} */
  const tries = [];
  const withPolicies = {
    brief: { timeout: 100, handler: actions.sleep },
    shard: { strategy: "Shard", strategyOptions: { shardKey: "key" }, handler: actions.where },
    flaky: {
      retryPolicy: { enabled: true, retries: 2 },
      /** @param {Context} ctx */
      handler(ctx) {
        if (tries.push(ctx.requestID) < 3) throw new errors.MoleculerRetryableError("not yet");
        return tries.splice(0);
      },
    },
    fragile: {
      circuitBreaker: { enabled: true, minRequestCount: 2 },
      handler: () => Promise.reject(new errors.MoleculerError("it broke")),
    },
  };
  /** @param {Context} ctx */
  const note = (ctx) => {
    const { eventName: event, params: data, meta, nodeID } = ctx;
    log.push({ event, data, meta, nodeID });
  };
  return { name, actions: { ...actions, ...withPolicies, add }, note };
}

/**
 * @param {{ service: string, pattern: string }} config
 * @param {Record<string, any>} errors
 * @returns {object[]}
 */
function services(config, errors) {
  const { name, actions, note } = probe(config.service, errors);
  const events = { [config.pattern]: { context: true, handler: note } };
  const versioned = { name, version: 2, actions: { version: () => 2 } };
  return [{ name, actions, events }, versioned, math];
}

module.exports = { services };
