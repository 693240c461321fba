// `make lint` installs ESLint into .npm/, so its packages are looked for there.
import { createRequire } from "node:module";

const require = createRequire(new URL(".npm/", import.meta.url));

export default [
  require("@eslint/js").configs.recommended,
  {
    languageOptions: { globals: require("globals").browser },
    rules: {
      eqeqeq: "error",
      "no-var": "error",
      "prefer-const": "error",
      "no-restricted-properties": ["error", { property: "innerHTML", message: "Names and labels must stay text." }],
    },
  },
];
