// Tries the editor's draft on a sample request as it is typed, and shows its problems and its verdict.

import { call } from "./api.js";
import { el, fill, notice } from "./dom.js";
import { explanation } from "./explanation.js";
import { asProblem } from "./problems.js";
import { sampleForm } from "./sample-form.js";

/** @import {FieldError, Rule, WafEvent} from "./api.js" */
/** @import {Problem} from "./problems.js" */
/** @import {RuleForm} from "./rule-form.js" */
/** @typedef {ReturnType<typeof ruleTrial>} RuleTrial */

const TYPING_PAUSE_MS = 200;
const INTRODUCTION =
  "Simulates a request from a new client against this rule and all the others. " +
  "Live rate limit counters are not affected.";

/** @param {Rule} rule @param {RuleForm} form @param {{domainId: number, event?: WafEvent, isCopy: boolean}} options */
export function ruleTrial(rule, form, { domainId, event, isCopy }) {
  const sample = sampleForm(event);
  const outcome = el("div", "stack");
  const showHint = (/** @type {string} */ text) => fill(outcome, el("p", "soft", text));
  // Only the reply to the latest request is shown.
  let latest = 0;
  let timer = 0;

  /** @param {{problems: Problem[], limit_errors: FieldError[], phase?: string}} reply @returns {Problem[]} */
  const problemsOf = (reply) => {
    // The file is not held to the API's limits. Where both refuse a value, the limit says it more plainly.
    if (reply.limit_errors.length && !rule.file) return reply.limit_errors.map(asProblem);
    if (!(isCopy && reply.phase && form.movesTo(reply.phase))) return reply.problems;
    const message = `The original runs in ${rule.phase}, and this copy would run in ${reply.phase}`;
    const help = "to set the phase, choose “An expression (advanced rule)”";
    return [...reply.problems, { is_error: false, message, help }];
  };

  /** Tries the draft, and shows and returns its problems. @returns {Promise<Problem[]>} */
  const run = async () => {
    const requestNumber = ++latest;
    const kind = form.kind();
    if (!form.isComplete()) {
      showHint(`${kind === "advanced" ? "Write an expression" : "Fill in each condition"} to see the verdict here.`);
      form.showCompiled({});
      form.problems.show([]);
      return [];
    }
    const draft = form.draft();
    const tried = {
      ...(rule.file && { phase: rule.phase }),
      ...draft,
      name: draft.name.trim() || "This draft",
      firewall: kind === "firewall",
    };
    const body = { rule: tried, replaces: rule.id || undefined, ...sample.value() };
    const reply = await call("POST", `console/api/domains/${domainId}/trial`, body);
    if (requestNumber !== latest) return [];
    form.showCompiled(reply);
    const found = problemsOf(reply);
    form.problems.show(found, kind === "advanced" ? "The expression is valid." : "The conditions are valid.");
    if (reply.explanation) fill(outcome, explanation(reply.explanation, reply.draft_id));
    else if (reply.sample_error) fill(outcome, notice("bad", reply.sample_error));
    else showHint("The verdict appears here once the rule has no errors.");
    return found;
  };
  const cancel = () => {
    clearTimeout(timer);
    latest++;
  };
  const runSoon = () => {
    cancel();
    timer = setTimeout(() => run().catch(form.showError), TYPING_PAUSE_MS);
  };

  form.node.addEventListener("input", runSoon);
  // Some assistive tools choose an option without an input event.
  form.node.addEventListener("change", ({ target }) => target instanceof HTMLSelectElement && runSoon());
  const title = el("div", {}, el("h2", {}, "Test the rule"), el("p", "soft small", INTRODUCTION));
  return { node: el("section", { class: "card stack", input: runSoon }, title, sample.node, outcome), run, cancel };
}
