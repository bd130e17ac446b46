// The editor's controls for a rule's action and its options.

import { joinList, splitList } from "./comma-list.js";
import { el, field, named, select } from "./dom.js";

/** @import {NodeInfo, Rule} from "./api.js" */

/** @param {string} text @param {string} what */
function parsed(text, what) {
  try {
    return JSON.parse(text);
  } catch (error) {
    throw new Error(`${what} must be JSON: ${/** @type {Error} */ (error).message}`);
  }
}

/**
 * Builds the action's controls. `value` reads them.
 * @param {Pick<Rule, "kind" | "action">} rule
 * @param {NodeInfo["actions"]} examples
 */
export function actionForm(rule, examples) {
  const [[kind, given]] = Object.entries(rule.action);
  const action = select(named(rule.kind === "firewall" ? ["block", "allow"] : Object.keys(examples)), kind, {
    name: "action",
  });
  const status = select(named(["403", "405", "418", "429"]), String(given.status_code ?? 403), { name: "status" });
  const penalty = el("input", { name: "penalty", value: given.action_duration ?? "", placeholder: "None, or 10m" });
  const tags = el("input", { name: "tags", value: joinList(given.tags ?? []), placeholder: "tag1, tag2" });
  const duration = el("input", { name: "duration", value: given.duration ?? "", placeholder: "None, or 1h" });
  const scope = select(
    [
      ["ip", "IP address"],
      ["session", "Session"],
    ],
    given.scope ?? "ip",
    { name: "scope" },
  );
  const options = el("textarea", { name: "options", rows: 3, spellcheck: "false" });
  const node = el("div", "row");
  const arrange = () => {
    options.value = JSON.stringify(action.value === kind ? given : (examples[action.value] ?? {}));
    const extra = {
      block: [field("Status code", status), field("Penalty duration", penalty)],
      tag: [field("Tags", tags), field("Duration", duration), field("Scope", scope)],
    }[action.value];
    node.querySelectorAll(".field:not(:first-child)").forEach((old) => old.remove());
    node.append(...(extra ?? (examples[action.value] ? [field("Options, as JSON", options)] : [])));
  };
  node.append(field("Action", action));
  action.addEventListener("input", arrange);
  arrange();
  const optionsOf = () => {
    if (action.value === "block")
      return { status_code: Number(status.value), action_duration: penalty.value.trim() || undefined };
    const lasting = duration.value.trim()
      ? { duration: duration.value.trim(), scope: scope.value === "ip" ? undefined : scope.value }
      : {};
    if (action.value === "tag") return { tags: splitList(tags.value), ...lasting };
    return examples[action.value] ? parsed(options.value, "The options") : {};
  };
  return { node, value: () => ({ [action.value]: optionsOf() }) };
}
