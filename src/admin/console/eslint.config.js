import js from "@eslint/js";
import globals from "globals";

// ESLint skips files outside its working directory, so `npm run check` starts it in src/ to reach challenge/page.js.
export default [js.configs.recommended, { languageOptions: { globals: globals.browser } }];
