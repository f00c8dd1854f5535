// Keeps the spans that the shop's nodes export, by event and over HTTP, for a case to compare.
"use strict";

const http = require("node:http");
const { json } = require("node:stream/consumers");

/** @type {Record<string, unknown[]>} */
const spans = { event: [], zipkin: [], otlp: [] };

/** @type {(request: http.IncomingMessage, response: http.ServerResponse) => Promise<void>} */
async function collect(request, response) {
  const body = /** @type {any} */ (await json(request));
  if (request.url === "/api/v2/spans") spans.zipkin.push(...body);
  if (request.url === "/v1/traces") {
    for (const { scopeSpans } of body.resourceSpans) spans.otlp.push(...scopeSpans[0].spans);
  }
  response.end();
}

module.exports = {
  name: "collector",
  actions: {
    spans: { rest: "GET /spans", tracing: false, handler: () => spans },
    ready: {
      rest: "GET /ready",
      tracing: false,
      async handler(/** @type {any} */ ctx) {
        const known = await ctx.broker.call("$node.services", {}, { nodeID: "products" });
        const routes = ctx.broker.getLocalService("api").aliases;
        return (
          known.some((/** @type {any} */ service) => service.name === "stock") &&
          routes.some((/** @type {any} */ route) => route.action === "products.get") &&
          routes.some((/** @type {any} */ route) => route.action === "stock.sell")
        );
      },
    },
    metrics: {
      rest: "GET /metrics",
      tracing: false,
      handler: (/** @type {any} */ ctx) =>
        ctx.broker.call("$node.metrics", ctx.params, { nodeID: "products" }),
    },
  },
  events: {
    "$tracing.spans": {
      context: true,
      handler: (/** @type {any} */ ctx) => void spans.event.push(...ctx.params),
    },
  },
  started() {
    http
      .createServer(collect)
      .listen(Number(new URL(`${process.env.ZIPKIN_URL}`).port), "127.0.0.1");
  },
};
