// A Moleculer node whose settings `mesh doctor` must work out. Its argument is a JSON object of
// broker options, with `v5: true` for Moleculer 0.15, and `compression` or `password` for the
// transmit middlewares. For each line that it reads it prints the nodes that it has ever known.
"use strict";

const readline = require("node:readline");

const { v5, compression, password, ...options } = JSON.parse(process.argv[2] ?? "{}");
const { ServiceBroker, Middlewares } = require(v5 ? "moleculer15" : "moleculer14");

const middlewares = [];
if (compression) {
  middlewares.push(Middlewares.Transmit.Compression({ method: compression }));
}
if (password) {
  middlewares.push(Middlewares.Transmit.Encryption(password, "aes-256-cbc", "i".repeat(16)));
}
const broker = new ServiceBroker({ logger: false, heartbeatInterval: 1, middlewares, ...options });

/** @returns {Promise<void>} */
async function main() {
  await broker.start();
  console.log("ready");
  const lines = readline.createInterface({ input: process.stdin });
  lines.on("line", () => console.log(JSON.stringify([...broker.registry.nodes.nodes.keys()])));
  lines.on("close", () => broker.stop());
}

main();
