// The shop's HTTP gateway, which makes its routes from the `rest` of the actions that it finds.
"use strict";

const gateway = "moleculer-web";

module.exports = {
  name: "api",
  mixins: [require(gateway)],
  settings: {
    ip: "127.0.0.1",
    port: process.env.PORT ?? 3000,
    routes: [
      {
        path: "/api",
        autoAliases: true,
        mappingPolicy: "restrict",
        bodyParsers: { json: true },
        /** @type {(ctx: any, route: unknown, request: any) => void} */
        onBeforeCall(ctx, route, request) {
          if (request.headers["x-user"]) ctx.meta.user = request.headers["x-user"];
        },
      },
    ],
  },
};
