// The editor's form: the controls for a rule's fields, and the draft that they make.

import { actionForm } from "./action-form.js";
import { completer } from "./completion.js";
import { conditionsForm } from "./conditions-form.js";
import { el, field, fill, link, named, notice, select } from "./dom.js";
import { problemList } from "./problems.js";

/** @import {NodeInfo, Rule, Schema} from "./api.js" */
/** @typedef {ReturnType<typeof ruleForm>} RuleForm */

/** @type {Rule} */
export const BLANK = {
  id: 0,
  kind: "custom",
  name: "",
  description: "",
  enabled: true,
  phase: "access",
  expression: "",
  action: { block: {} },
  hits: 0,
  warnings: [],
};
const KINDS = {
  custom: "Conditions (custom rule)",
  advanced: "An expression (advanced rule)",
  firewall: "An IP address (firewall rule)",
};

/** @param {any} openapi @param {string} kind @returns {Schema} */
function conditionsSchema(openapi, kind) {
  const { requestBody } = openapi.paths[`/waap/v2/domains/{domain_id}/${kind}-rules`].post;
  return requestBody.content["application/json"].schema.properties.conditions;
}

/** @param {string} chosen @param {(kind: string) => void} onChoice */
function kindChooser(chosen, onChoice) {
  const choice = (/** @type {string[]} */ [value, label]) => {
    const radio = { type: "radio", name: "kind", value, checked: value === chosen, change: () => onChoice(value) };
    return el("label", {}, el("input", radio), label);
  };
  return el(
    "fieldset",
    {},
    el("legend", {}, "Match requests by"),
    el("div", "choices", Object.entries(KINDS).map(choice)),
  );
}

/** @param {string} file */
function readOnlyNotice(file) {
  return notice(
    "",
    "This rule is read-only here, because it is defined in ",
    el("code", {}, file),
    ". You can test changes to it, but not save them.",
  );
}

/** @param {Rule} rule @param {{descriptor: any, openapi: any, actions: NodeInfo["actions"]}} api */
export function ruleForm(rule, { descriptor, openapi, actions }) {
  let kind = rule.kind;
  let isSourceEdited = kind === "advanced";

  const name = el("input", { name: "name", value: rule.name, required: true, maxlength: 100, autocomplete: "off" });
  const description = el("input", {
    name: "description",
    value: rule.description,
    maxlength: 100,
    autocomplete: "off",
  });
  const source = el(
    "textarea",
    {
      name: "source",
      rows: 5,
      required: true,
      spellcheck: "false",
      autocapitalize: "off",
      placeholder: "request.path.startsWith('/admin')",
    },
    rule.expression,
  );
  const sourceField = el("div", "completing", field("Expression", source), completer(source, descriptor.objects));
  source.addEventListener("input", () => (isSourceEdited = true));
  const phase = select(named(["access", "header_filter", "body_filter"]), rule.phase, { name: "phase" });
  const phaseField = field("Phase", phase);
  const enabled = el("input", { class: "switch", type: "checkbox", role: "switch", checked: rule.enabled });
  const conditionsFor = (/** @type {string} */ each) =>
    conditionsForm(conditionsSchema(openapi, each), each === rule.kind ? rule.conditions : []);
  const conditions = Object.fromEntries(["custom", "firewall"].map((each) => [each, conditionsFor(each)]));
  // A firewall rule has fewer actions, so it has controls of its own.
  const firewallAction = actionForm(rule.kind === "firewall" ? rule : { ...BLANK, kind: "firewall" }, actions);
  const otherAction = actionForm({ ...rule, kind: "custom" }, actions);
  const action = () => (kind === "firewall" ? firewallAction : otherAction);

  const node = el("form", "card stack");
  const problems = problemList(node, (path) => conditions[kind]?.locate(path));
  const conditionSlot = el("div");
  const actionSlot = el("div");
  const expression = el("pre", "source");
  const compiled = el("div", { class: "field", id: "compiled" }, el("span", {}, "As an expression"), expression);
  const cancel = el("a", { class: "button", href: link("rules") }, "Cancel");
  const buttons = el("div", "row", el("label", "row enabled", enabled, "Enabled"), cancel);
  const chooseKind = (/** @type {string} */ chosen) => {
    kind = chosen;
    fill(conditionSlot, conditions[kind]?.node ?? sourceField);
    fill(actionSlot, action().node);
    phaseField.hidden = kind !== "advanced";
  };
  fill(
    node,
    rule.file && readOnlyNotice(rule.file),
    field("Name", name),
    !rule.id && kindChooser(kind, chooseKind),
    conditionSlot,
    problems.node,
    compiled,
    actionSlot,
    el("div", "row", phaseField, field("Description", description)),
    buttons,
  );
  node.noValidate = Boolean(rule.file);
  chooseKind(kind);

  /**
   * Shows what conditions compile to. It is also where an expression starts from, until one is typed.
   * @param {{expression?: string, phase?: string}} reply
   */
  const showCompiled = (reply) => {
    compiled.hidden = kind === "advanced" || !reply.expression;
    expression.textContent = reply.expression ?? "";
    if (compiled.hidden || isSourceEdited) return;
    source.value = expression.textContent;
    const phases = [...phase.options].map(({ value }) => value);
    phase.selectedIndex = Math.max(phases.indexOf(rule.phase), phases.indexOf(reply.phase ?? ""));
  };

  return {
    node,
    buttons,
    problems,
    showCompiled,
    showError: (/** @type {Error} */ error) => problems.show([{ is_error: true, message: error.message }]),
    kind: () => kind,
    isComplete: () => conditions[kind]?.isComplete() ?? source.value.trim() !== "",
    /** Whether conditions that compile to this phase would move the rule out of the one that it has. */
    movesTo: (/** @type {string} */ other) => kind !== "advanced" && other !== phase.value && !isSourceEdited,
    draft: () => ({
      name: name.value,
      description: description.value,
      enabled: enabled.checked,
      action: action().value(),
      ...(kind === "advanced"
        ? { source: source.value, phase: phase.value }
        : { conditions: conditions[kind].value() }),
    }),
  };
}
