// Shows why a request got its verdict, as `celwall explain` does.

import { badge, el, facts, notice } from "./dom.js";

/**
 * @typedef {{text: string, holds: boolean | null, error?: string, values?: Record<string, unknown>, parts?: Part[]}}
 *   Part
 */
/**
 * @typedef {{id: number, name: string, action: string, matched: boolean, effect: string, condition: Part | null}}
 *   Finding
 */
/**
 * @typedef {{action: string, rule: string | null, status: number | null, notes: string[], facts: Record<string,
 *   unknown>, tags: string[], lasting_tags: {name: string, scope: string}[], rules: Finding[]}} Explanation
 */

/** @param {Part[]} list @returns {HTMLElement} */
function parts(list) {
  const item = (/** @type {Part} */ part) =>
    el(
      "li",
      {},
      part.holds === null ? badge("wary", "error") : badge(part.holds ? "good" : "pass", String(part.holds)),
      " ",
      el("code", {}, part.text),
      Object.entries(part.values ?? {}).map(([name, value]) =>
        el("div", "mono soft", `${name} is ${JSON.stringify(value)}`),
      ),
      !part.parts && part.error && el("div", "soft", part.error),
      part.parts && parts(part.parts),
    );
  return el("ul", "parts", list.map(item));
}

/** @param {Explanation} result @param {number} draft the draft's id */
export function explanation(result, draft) {
  const finding = (/** @type {Finding} */ rule) =>
    el(
      "div",
      rule.id === draft ? "finding draft" : "finding",
      el(
        "div",
        "row",
        el("h3", {}, rule.name),
        badge(rule.action),
        rule.id === draft && el("span", "soft small", "this draft"),
      ),
      el("p", "soft", rule.effect),
      rule.condition && parts([rule.condition]),
    );
  const verdict = `${result.action}${result.status ? ` (${result.status})` : ""}`;
  /** @type {[string, HTMLElement][]} */
  const seen = Object.entries(result.facts).map(([name, value]) => [name, el("code", {}, JSON.stringify(value))]);
  return [
    notice(
      result.action === "pass" ? "good" : result.action,
      el("strong", { id: "verdict" }, `Verdict: ${verdict}`),
      result.rule && `, by “${result.rule}”`,
    ),
    result.tags.length > 0 &&
      el(
        "div",
        "row",
        el("span", "soft", "Tags"),
        result.tags.map((tag) => badge("tag", tag)),
      ),
    result.lasting_tags.length > 0 &&
      el(
        "div",
        "row",
        el("span", "soft", "Lasting tags"),
        result.lasting_tags.map(({ name, scope }) => badge("tag", `${name} (${scope})`)),
      ),
    ...result.rules.map(finding),
    ...result.notes.map((note) => el("p", "soft small", note)),
    el("details", {}, el("summary", {}, "Values that the rules saw"), facts(seen)),
  ];
}
