// Prints, as one line of JSON, what a NATS operator would make with nsc: a user's key pair, and
// the JWTs of an operator, an account and that user.
"use strict";

/** @typedef {{getPublicKey(): string, getSeed(): Uint8Array, sign(data: Uint8Array): Uint8Array}} Key */

/** @type {Record<"createOperator" | "createAccount" | "createUser", () => Key>} */
const nkeys = require("nats").nkeys;

/**
 * @param {Key} issuer
 * @param {Key} subject
 * @param {{type: string} & Record<string, unknown>} claims
 * @returns {string}
 */
function jwt(issuer, subject, claims) {
  const head = { typ: "JWT", alg: "ed25519-nkey" };
  const body = {
    iat: Math.floor(Date.now() / 1000),
    iss: issuer.getPublicKey(),
    sub: subject.getPublicKey(),
    name: claims.type,
    nats: { ...claims, version: 2 },
  };
  const signed = [head, body]
    .map((part) => Buffer.from(JSON.stringify(part)).toString("base64url"))
    .join(".");
  return `${signed}.${Buffer.from(issuer.sign(Buffer.from(signed))).toString("base64url")}`;
}

const [operator, account, user] = [
  nkeys.createOperator(),
  nkeys.createAccount(),
  nkeys.createUser(),
];
const unlimited = { subs: -1, data: -1, payload: -1 };
console.log(
  JSON.stringify({
    user: user.getPublicKey(),
    seed: Buffer.from(user.getSeed()).toString(),
    account: account.getPublicKey(),
    operator_jwt: jwt(operator, operator, { type: "operator" }),
    account_jwt: jwt(operator, account, { type: "account", limits: { ...unlimited, conn: -1 } }),
    user_jwt: jwt(account, user, { type: "user", ...unlimited }),
  }),
);
