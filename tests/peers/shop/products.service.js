// The service that crates/moleculer-v4/examples/moleculer_shop replaces.
"use strict";

const moleculer = "moleculer";
const { MoleculerClientError } = require(moleculer).Errors;

const products = [
  { id: 1, name: "Kettle", price: 24.5, tags: ["kitchen"] },
  { id: 2, name: "Lamp", price: 12, tags: ["light", "sale"] },
];

/** @param {number} id */
function find(id) {
  const product = products.find((product) => product.id === id);
  if (!product) throw new MoleculerClientError("No such product", 404, "NO_PRODUCT", { id });
  return product;
}

module.exports = {
  name: "products",
  settings: { rest: "/items" },
  hooks: {
    before: {
      create(/** @type {any} */ ctx) {
        if (!ctx.meta.user) throw new MoleculerClientError("Log in first", 401, "NO_USER");
      },
    },
  },
  actions: {
    list: {
      rest: "GET /",
      cache: true,
      params: {
        tag: "string[]|convert|optional",
        limit: "number|convert|integer|positive|max:100|default:10",
      },
      handler(/** @type {any} */ ctx) {
        const { tag, limit } = /** @type {{tag?: string[], limit: number}} */ (ctx.params);
        const found = products.filter((one) => (tag ?? []).every((it) => one.tags.includes(it)));
        return found.slice(0, limit);
      },
    },
    get: {
      rest: "GET /:id",
      cache: { keys: ["id"], ttl: 600 },
      params: { id: "number|convert|integer|positive" },
      async handler(/** @type {any} */ ctx) {
        const product = find(ctx.params.id);
        return { ...product, stock: await ctx.call("stock.count", { id: product.id }) };
      },
    },
    label: {
      rest: "GET /:id/label",
      handler(/** @type {any} */ ctx) {
        const { name, price } = find(Number(ctx.params.id));
        ctx.meta.$responseType = "text/plain";
        ctx.meta.$responseHeaders = { "Cache-Control": "no-store" };
        return ctx.params.price === "true" ? `${name}: ${price}` : name;
      },
    },
    create: {
      rest: "POST /",
      params: {
        name: "string|trim|min:3",
        price: "number|positive",
        tags: { type: "array", items: "string|lowercase", unique: true, default: [] },
        $$strict: true,
      },
      async handler(/** @type {any} */ ctx) {
        const { name, price, tags } = ctx.params;
        const product = { id: products.length + 1, name, price, tags };
        products.push(product);
        await ctx.broker.cacher.clean("products.list:**");
        await ctx.emit("product.created", product);
        ctx.meta.$statusCode = 201;
        ctx.meta.$location = `/api/items/${product.id}`;
        return product;
      },
    },
    photo: {
      rest: { method: "POST", path: "/:id/photo", type: "multipart" },
      tracing: { tags: { params: false } },
      async handler(/** @type {any} */ ctx) {
        let bytes = 0;
        for await (const chunk of ctx.stream ?? ctx.params) bytes += chunk.length;
        return { file: ctx.meta.filename ?? ctx.params.$filename, bytes };
      },
    },
  },
  events: {
    "stock.changed": {
      context: true,
      handler: (/** @type {any} */ ctx) => ctx.broker.cacher.clean("products.get:**"),
    },
  },
};
