// Reads packets by the schema files in proto/moleculer alone, and writes them again.
//
// Each line of stdin is {"serializer", "message", "hex"}; each answer is {"fields", "hex"}.
"use strict";

const fs = require("node:fs");
const path = require("node:path");
const readline = require("node:readline");
const avro = require("avsc");
const protobuf = require("protobufjs");
const { describe } = require("./values");

const folder = path.join(__dirname, "../../../proto/moleculer");
const messages = protobuf.loadSync(path.join(folder, "packets.proto"));
/** @type {Record<string, avro.Type>} */
const records = {};
const avsc = fs.readFileSync(path.join(folder, "packets.avsc"), "utf8");
avro.Type.forSchema(JSON.parse(avsc), { registry: records });

/** @type {Record<string, (name: string, bytes: Buffer) => [object, Uint8Array]>} */
const readers = {
  protobuf(name, bytes) {
    const type = messages.lookupType(name);
    const message = type.decode(bytes);
    return [type.toObject(message, { longs: Number }), type.encode(message).finish()];
  },
  avro(name, bytes) {
    const record = records[name].fromBuffer(bytes);
    return [record, records[name].toBuffer(record)];
  },
};

readline.createInterface({ input: process.stdin }).on("line", (line) => {
  const { serializer, message, hex } = JSON.parse(line);
  const [fields, again] = readers[serializer](`moleculer.${message}`, Buffer.from(hex, "hex"));
  console.log(JSON.stringify({ fields: describe(fields), hex: Buffer.from(again).toString("hex") }));
});
