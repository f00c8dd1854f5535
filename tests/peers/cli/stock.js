// A Moleculer 0.14 program with default settings: it serves math.add, and makes the calls that it
// is sent as lines of JSON. Arguments: the transporter's URL and a namespace.
"use strict";

const readline = require("node:readline");
const { ServiceBroker, Errors } = require("moleculer14");

const [transporter, namespace] = process.argv.slice(2);
const broker = new ServiceBroker({ transporter, namespace, logger: false });

broker.createService({
  name: "math",
  actions: {
    /** @param {import("moleculer14").Context<{a: number, b: number}>} ctx */
    add: (ctx) => ctx.params.a + ctx.params.b,
    sqrt: {
      params: { n: "number|positive", digits: { type: "number", optional: true } },
      rest: "GET /sqrt/:n",
      timeout: 30000,
      /** @param {import("moleculer14").Context<{n: number}>} ctx */
      handler: (ctx) => Math.sqrt(ctx.params.n),
    },
    /** @param {import("moleculer14").Context} ctx */
    whoami: (ctx) => ({ node: broker.nodeID, meta: ctx.meta }),
    fail() {
      throw new Errors.MoleculerError("the abacus is broken", 500, "ABACUS");
    },
  },
});

/**
 * @param {{action: string, params: unknown}} order
 * @returns {Promise<object>}
 */
async function call({ action, params }) {
  await broker.waitForServices(action.slice(0, action.lastIndexOf(".")), 60000, 20);
  try {
    return { result: await broker.call(action, params, { timeout: 60000 }) };
  } catch (thrown) {
    const { name, code, message } = /** @type {Errors.MoleculerError} */ (thrown);
    return { error: { name, code, message } };
  }
}

/** @returns {Promise<void>} */
async function main() {
  await broker.start();
  console.log("ready");
  for await (const line of readline.createInterface({ input: process.stdin })) {
    console.log(JSON.stringify(await call(JSON.parse(line))));
  }
  await broker.stop();
}

main();
