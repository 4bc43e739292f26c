// Run from the root of the repository: .ci/node_modules/.bin/eslint -c .ci/eslint.config.js .
import js from "@eslint/js";
import globals from "globals";

const page = "socket/internal/inspector/**";

export default [
  js.configs.recommended,
  {
    linterOptions: { reportUnusedDisableDirectives: "error" },
    rules: {
      eqeqeq: ["error", "always", { null: "ignore" }],
      "no-eval": "error",
      "no-var": "error",
      "prefer-const": "error",
    },
  },
  { ignores: [page], languageOptions: { globals: globals.node } },
  // The browser tests hand functions to the page.
  { files: ["testdata/**"], languageOptions: { globals: globals.browser } },
  {
    files: [`${page}/*.js`],
    languageOptions: { globals: globals.browser },
    rules: {
      "no-restricted-properties": [
        "error",
        ...["innerHTML", "outerHTML", "insertAdjacentHTML"].map((property) => ({
          property,
          message: "Payloads are shown as text.",
        })),
      ],
    },
  },
];
