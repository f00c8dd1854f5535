// The shop's stock, which stays in Node.js.
"use strict";

const counts = new Map([
  [1, 1],
  [2, 40],
]);

module.exports = {
  name: "stock",
  actions: {
    count: {
      params: { id: "number" },
      handler: (/** @type {any} */ ctx) => counts.get(ctx.params.id) ?? 0,
    },
    sell: {
      rest: "POST /:id/sell",
      params: { id: "number|convert" },
      async handler(/** @type {any} */ ctx) {
        const { id } = ctx.params;
        const left = Math.max((counts.get(id) ?? 0) - 1, 0);
        counts.set(id, left);
        await ctx.broadcast("stock.changed", { id });
        return { left };
      },
    },
  },
  events: {
    "product.created": {
      context: true,
      handler: (/** @type {any} */ ctx) => void counts.set(ctx.params.id, 0),
    },
  },
};
