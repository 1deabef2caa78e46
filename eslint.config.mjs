// For the map page's scripts. Each declares the globals that it imports from the others, and those that it exports.
import js from "@eslint/js";

const browser = [
  ...["AbortController", "ResizeObserver", "document", "fetch", "matchMedia", "navigator"],
  ...["clearTimeout", "setInterval", "setTimeout"],
];

export default [
  { ignores: [".venv*", "build"] },
  {
    files: ["python/**/*.js"],
    languageOptions: {
      ecmaVersion: 2022,
      sourceType: "script",
      globals: Object.fromEntries(browser.map((name) => [name, "readonly"])),
    },
    rules: { ...js.configs.recommended.rules, eqeqeq: ["error", "smart"], "no-shadow": "error", "prefer-const": "error" },
  },
];
