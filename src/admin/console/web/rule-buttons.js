// Saves or deletes the rule in the editor.

import { call, rulePath } from "./api.js";
import { el, link, toast, withErrorToast } from "./dom.js";
import { asProblem } from "./problems.js";

/** @import {FieldError, Rule} from "./api.js" */
/** @import {Problem} from "./problems.js" */
/** @import {RuleForm} from "./rule-form.js" */
/** @import {RuleTrial} from "./rule-trial.js" */

/**
 * The fields that differ. Sending only those leaves the rest exactly as they are stored.
 * @param {object} draft @param {Record<string, unknown>} opened
 */
function changes(draft, opened) {
  const differs = (/** @type {[string, unknown]} */ [key, value]) =>
    JSON.stringify(value) !== JSON.stringify(opened[key]);
  return Object.fromEntries(Object.entries(draft).filter(differs));
}

/** @param {string} message */
function leave(message) {
  toast(message);
  location.hash = link("rules");
}

/**
 * Handles the form's submission, and gives its buttons. A rule that is defined in a file has none.
 * @param {Rule} rule @param {RuleForm} form @param {RuleTrial} trial @param {number} domainId
 */
export function ruleButtons(rule, form, trial, domainId) {
  const opened = form.draft();
  const save = async () => {
    const draft = form.draft();
    const path = rulePath(domainId, form.kind(), rule.id);
    const { warnings } = await (rule.id ? call("PATCH", path, changes(draft, opened)) : call("POST", path, draft));
    leave(`“${draft.name}” was saved${draft.enabled ? " and is in effect" : ""}${warnings ? ", with a warning" : ""}.`);
  };
  const showRefusal = async (/** @type {Error & {errors?: FieldError[]}} */ error) => {
    if (!error.errors) throw error;
    // The API does not say which condition fails to compile, and the trial does.
    const found = (await trial.run()).filter((problem) => problem.is_error);
    const isFound = (/** @type {Problem} */ { loc }) =>
      found.some((other) => (other.loc?.[0] ?? "source") === loc?.[0]);
    form.problems.show([...error.errors.map(asProblem).filter((problem) => !isFound(problem)), ...found]);
    /** @type {HTMLElement | null} */ (form.node.querySelector("[aria-invalid]"))?.focus();
  };
  const remove = withErrorToast(async () => {
    if (!confirm(`Delete “${rule.name}”? This cannot be undone.`)) return;
    await call("DELETE", rulePath(domainId, rule.kind, rule.id));
    leave(`“${rule.name}” was deleted.`);
  });

  form.node.addEventListener("submit", (event) => {
    event.preventDefault();
    if (rule.file) return;
    trial.cancel();
    save().catch(showRefusal).catch(form.showError);
  });
  if (rule.file) return [];
  const saveButton = el("button", { class: "primary", id: "save" }, "Save");
  const deleteButton = el("button", { class: "danger", id: "delete", type: "button", click: remove }, "Delete");
  return rule.id ? [saveButton, deleteButton] : [saveButton];
}
