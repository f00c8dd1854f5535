import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: [".brokers", ".node", ".venv"] },
  js.configs.recommended,
  { files: ["**/*.js"], languageOptions: { sourceType: "commonjs", globals: globals.node } },
];
