// The shop's broker options, for moleculer-runner. The environment gives the addresses.
"use strict";

const path = require("node:path");

// Both Moleculers are installed here under other names, so `moleculer` is the runner's own.
const moleculer = path.resolve(process.argv[1], "../..");
const version = require(path.join(moleculer, "package.json")).version;
/** @type {Record<string, string>} */
const installed = {
  moleculer,
  "moleculer-web": version.startsWith("0.14.") ? "moleculer-web10" : "moleculer-web11",
};
const loader = /** @type {any} */ (require("node:module"));
const resolve = loader._resolveFilename;
loader._resolveFilename = (/** @type {string} */ name, /** @type {unknown[]} */ ...rest) =>
  resolve.call(loader, installed[name] ?? name, ...rest);

const exporters = process.env.ZIPKIN_URL ? ["Event", "Zipkin"] : ["Event"];

module.exports = {
  logLevel: "warn",
  requestTimeout: 10_000,
  cacher: "Memory",
  metrics: { enabled: true },
  tracing: {
    enabled: true,
    events: true,
    exporter: exporters.map((type) => ({ type, options: { interval: 1 } })),
  },
};
