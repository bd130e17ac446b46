// The rule editor's view: it loads a rule, and puts together its form, its trial and its buttons.

import { call, read, rulesOf } from "./api.js";
import { el, heading, link } from "./dom.js";
import { ruleButtons } from "./rule-buttons.js";
import { BLANK, ruleForm } from "./rule-form.js";
import { ruleTrial } from "./rule-trial.js";

/** @import {Context, Rule} from "./api.js" */

/** @param {Rule} rule @returns {Rule} */
function copyOf({ kind, name, expression, conditions, action, phase }) {
  return { ...BLANK, kind, name: `Copy of ${name}`, expression, conditions, action, phase };
}

/** @param {Context} context */
export async function editor({ query, domain, node }) {
  const [all, descriptor, openapi, events] = await Promise.all([
    rulesOf(domain.id),
    call("GET", "waap/v1/advanced-rules/descriptor"),
    call("GET", "openapi.json"),
    query.has("event") ? read("events", { search: query.get("event") }) : [],
  ]);
  const find = (/** @type {string} */ key) => all.find(({ id }) => String(id) === query.get(key));
  const copied = find("copy");
  const rule = query.has("id") ? find("id") : copied ? copyOf(copied) : BLANK;
  if (!rule) throw new Error("That rule no longer exists.");

  const form = ruleForm(rule, { descriptor, openapi, actions: node.actions });
  const trial = ruleTrial(rule, form, { domainId: domain.id, event: events[0], isCopy: Boolean(copied) });
  form.buttons.append(...ruleButtons(rule, form, trial, domain.id));
  await trial.run().catch(form.showError);

  const href = link("rule", { copy: rule.id, event: query.get("event") ?? "" });
  const copy = rule.id > 0 && el("a", { class: "button", id: "copy", href }, "Copy to a new rule");
  return [heading(rule.id ? rule.name : "New rule", copy), el("div", "editor", form.node, trial.node)];
}
