// JavaScript values as plain JSON and back, and the streams that the cases send.
"use strict";

const { Readable } = require("node:stream");

const CHUNK_BYTES = 300_000;

/**
 * Tags what JSON cannot hold, as the vectors do.
 * @param {unknown} value
 * @returns {unknown}
 */
function describe(value) {
  if (value === undefined) return { $undefined: true };
  if (typeof value === "bigint") return { $bigint: value.toString() };
  if (value instanceof Uint8Array) return { $bytes: Buffer.from(value).toString("hex") };
  if (value instanceof Date) return { $date: value.getTime() };
  if (value instanceof Set) return { $set: [...value].map(describe) };
  if (value instanceof Map) return { $map: [...value].map(describe) };
  if (value instanceof RegExp) return { $regexp: value.source, flags: value.flags };
  if (Array.isArray(value)) return value.map(describe);
  if (value === null || typeof value !== "object") return value;
  const members = Object.entries(value).filter(([, member]) => member !== undefined);
  return Object.fromEntries(members.map(([name, member]) => [name, describe(member)]));
}

/**
 * The inverse of `describe`.
 * @param {any} json
 * @returns {any}
 */
function revive(json) {
  if (Array.isArray(json)) return json.map(revive);
  if (json === null || typeof json !== "object") return json;
  if ("$undefined" in json) return undefined;
  if ("$bigint" in json) return BigInt(json.$bigint);
  if ("$bytes" in json) return Buffer.from(json.$bytes, "hex");
  if ("$date" in json) return new Date(json.$date);
  if ("$set" in json) return new Set(revive(json.$set));
  if ("$map" in json) return new Map(revive(json.$map));
  if ("$regexp" in json) return new RegExp(json.$regexp, json.flags);
  return Object.fromEntries(Object.entries(json).map(([name, member]) => [name, revive(member)]));
}

/**
 * @typedef {object} Plan What a stream carries and how it ends.
 * @property {number} [size] Bytes: `fill` repeated, or else each one's offset modulo 251.
 * @property {number} [fill]
 * @property {unknown[]} [objects] Sent in object mode instead of bytes.
 * @property {"fail" | "hang"} [end] In place of a clean end.
 */

/**
 * @param {Plan} plan
 * @returns {Readable}
 */
function produce({ size = 0, fill, objects, end }) {
  async function* chunks() {
    yield* objects ?? [];
    for (let start = 0; start < size; start += CHUNK_BYTES) {
      const chunk = Buffer.alloc(Math.min(CHUNK_BYTES, size - start), fill);
      yield fill === undefined ? chunk.map((_, index) => (start + index) % 251) : chunk;
    }
    if (end === "hang") await new Promise(() => {});
    if (end === "fail") throw new Error("the source broke");
  }
  return Readable.from(chunks(), { objectMode: objects !== undefined });
}

/**
 * Reads a stream to its end or its error. The checksum depends on the order of the bytes.
 * @param {Readable} stream
 * @returns {Promise<object>}
 */
function consume(stream) {
  const summary = { size: 0, checksum: 0, objects: /** @type {unknown[]} */ ([]) };
  return new Promise((resolve) => {
    stream.on("data", (chunk) => {
      if (!Buffer.isBuffer(chunk)) return void summary.objects.push(chunk);
      summary.size += chunk.length;
      for (const byte of chunk) summary.checksum = (summary.checksum * 31 + byte) % 1_000_003;
    });
    stream.on("end", () => resolve(summary));
    stream.on("error", (error) => resolve({ error: error.message }));
  });
}

module.exports = { consume, describe, produce, revive };
