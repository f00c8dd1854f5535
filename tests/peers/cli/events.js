// A Moleculer 0.14 program with default settings, for either side of a bridge. It notes the events
// `heard.*`, serves a download, and takes orders as lines of JSON. Arguments: the transporter's URL
// and a namespace.
"use strict";

const readline = require("node:readline");
const { Readable } = require("node:stream");
const { ServiceBroker } = require("moleculer14");

const [transporter, namespace] = process.argv.slice(2);
const broker = new ServiceBroker({ transporter, namespace, logger: false });

/** @type {{name: string | null, type: string | null, n: number}[]} */
const heard = [];

broker.createService({
  name: "files",
  actions: {
    download: () => Readable.from([Buffer.from("123")], { objectMode: false }),
  },
  events: {
    "heard.*": {
      /** @param {import("moleculer14").Context<{n: number}>} ctx */
      handler(ctx) {
        heard.push({ name: ctx.eventName, type: ctx.eventType, n: ctx.params.n });
      },
    },
  },
});

/**
 * @param {{send?: "emit" | "broadcast", name: string, count: number, download?: string}} order
 * @returns {Promise<unknown>} What was downloaded, or else the events heard so far.
 */
async function obey({ send, name, count, download }) {
  if (download) {
    await broker.waitForServices(download.split(".")[0], 60000, 20);
    const reply = await broker.call(download);
    return reply instanceof Readable ? { bytes: (await reply.toArray()).join("") } : { reply };
  }
  for (let n = 0; send && n < count; n++) {
    await broker[send](name, { n });
  }
  return heard;
}

/** @returns {Promise<void>} */
async function main() {
  await broker.start();
  console.log("ready");
  for await (const line of readline.createInterface({ input: process.stdin })) {
    console.log(JSON.stringify(await obey(JSON.parse(line))));
  }
  await broker.stop();
}

main();
