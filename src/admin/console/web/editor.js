// The rule editor: a form that shows a rule's errors as it is typed, and tries it on a sample request.

import { call, read, rulePath, rulesOf } from "./api.js";
import { completer } from "./completion.js";
import { el, field, fill, heading, link, notice, withErrorToast, select, toast } from "./dom.js";
import { explanation } from "./explanation.js";

/** @import {Context, NodeInfo, Rule, WafEvent} from "./api.js" */
/** @typedef {{is_error: boolean, message: string, help: string | null, excerpt?: string[]}} Problem */

/** @type {Rule} */
const BLANK = { id: 0, kind: "advanced", name: "", description: "", enabled: true, phase: "access", expression: "", action: { block: {} }, hits: 0, warnings: [] };

/** @param {string[]} values @returns {[string, string][]} */
const named = (values) => values.map((value) => [value, value]);

/** @param {string} text @param {string} what */
function parsed(text, what) {
  try {
    return JSON.parse(text);
  } catch (error) {
    throw new Error(`${what} must be JSON: ${/** @type {Error} */ (error).message}`);
  }
}

/** Builds the action's controls. `value` reads them. @param {Rule} rule @param {NodeInfo["actions"]} examples */
function actionForm(rule, examples) {
  const [[kind, given]] = Object.entries(rule.action);
  const action = select(named(rule.kind === "firewall" ? ["block", "allow"] : Object.keys(examples)), kind, { name: "action" });
  const status = select(named(["403", "405", "418", "429"]), String(given.status_code ?? 403), { name: "status" });
  const penalty = el("input", { name: "penalty", value: given.action_duration ?? "", placeholder: "None, or 10m" });
  const tags = el("input", { name: "tags", value: (given.tags ?? []).join(", "), placeholder: "first, second" });
  const duration = el("input", { name: "duration", value: given.duration ?? "", placeholder: "This request, or 1h" });
  const scope = select([["ip", "The address"], ["session", "The session"]], given.scope ?? "ip", { name: "scope" });
  const options = el("textarea", { name: "options", rows: 3, spellcheck: "false" });
  const node = el("div", "row");
  const arrange = () => {
    options.value = JSON.stringify(action.value === kind ? given : (examples[action.value] ?? {}));
    const extra = { block: [field("Status", status), field("Penalty", penalty)], tag: [field("Tags", tags), field("Lasts for", duration), field("Stays on", scope)] }[action.value];
    node.querySelectorAll(".field:not(:first-child)").forEach((old) => old.remove());
    node.append(...(extra ?? (examples[action.value] ? [field("Options, as JSON", options)] : [])));
  };
  node.append(field("Action", action));
  action.addEventListener("input", arrange);
  arrange();
  const optionsOf = () => {
    if (action.value === "block") return { status_code: Number(status.value), action_duration: penalty.value.trim() || undefined };
    const lasting = duration.value.trim() ? { duration: duration.value.trim(), scope: scope.value } : {};
    if (action.value === "tag") return { tags: tags.value.split(",").map((tag) => tag.trim()).filter(Boolean), ...lasting };
    return examples[action.value] ? parsed(options.value, "The options") : {};
  };
  return { node, value: () => ({ [action.value]: optionsOf() }) };
}

/** @param {string} text lines of `Name: value` */
function headersOf(text) {
  /** @type {Record<string, string[]>} */
  const headers = Object.create(null);
  for (const [, name, value] of text.matchAll(/^\s*([^:\n]+):?(.*)$/gm)) (headers[name.trim()] ??= []).push(value.trim());
  return headers;
}

/** Builds the sample request's controls. `value` reads them. @param {WafEvent | undefined} event */
function sampleForm(event) {
  const path = event?.path.split("/").map(encodeURIComponent).join("/") ?? "/";
  const method = el("input", { name: "method", value: event?.method ?? "GET" });
  const url = el("input", { name: "url", class: "mono", value: path, spellcheck: "false" });
  const ip = el("input", { name: "ip", class: "mono", value: event?.client_ip ?? "192.0.2.1" });
  const repeat = el("input", { name: "repeat", type: "number", min: 1, max: 10000, value: 1 });
  const known = [event?.host && `Host: ${event.host}`, `User-Agent: ${event?.user_agent ?? navigator.userAgent}`];
  const headers = el("textarea", { name: "headers", rows: 3, spellcheck: "false" }, known.filter(Boolean).join("\n"));
  const [body, responseHeaders, responseBody] = ["body", "response-headers", "response-body"].map((name) => el("textarea", { name, rows: 2, spellcheck: "false" }));
  const status = el("input", { name: "response-status", type: "number", min: 100, max: 999, value: 200 });
  const rest = el("div", "stack", field("Headers", headers), field("Body", body), field("Response status", status), field("Response headers", responseHeaders), field("Response body", responseBody));
  const node = el(
    "div",
    "stack",
    field("URL", url),
    el("div", "row", field("Method", method), field("Client address", ip), field("Times sent", repeat)),
    el("details", {}, el("summary", {}, "Headers, body and response"), rest),
    event && el("p", "soft small", "Filled in from the event, which holds no query, cookies or body."),
  );
  const value = () => ({
    repeat: Math.min(10000, Math.max(1, Math.round(repeat.valueAsNumber) || 1)),
    sample: {
      request: { method: method.value.trim(), url: url.value.trim() || "/", ip: ip.value, headers: headersOf(headers.value), body: body.value || undefined },
      response: { status: status.value || 200, headers: headersOf(responseHeaders.value), body: responseBody.value },
    },
  });
  return { node, value };
}

/** @param {Problem} problem */
function problemNotice({ is_error, message, help, excerpt }) {
  const snippet = excerpt?.[1] && el("pre", {}, excerpt[0], el("mark", {}, excerpt[1]), excerpt[2]);
  return notice(is_error ? "bad" : "wary", message, help && el("span", "soft", ` — ${help}`), snippet);
}

/** @param {Context} context */
export async function editor({ query, domain, node }) {
  const [all, descriptor, events] = await Promise.all([
    rulesOf(domain.id),
    call("GET", "waap/v1/advanced-rules/descriptor"),
    query.has("event") ? read("events", { search: query.get("event") }) : [],
  ]);
  const find = (/** @type {string} */ key) => all.find(({ id }) => String(id) === query.get(key));
  const copied = find("copy");
  const rule = query.has("id") ? find("id") : { ...BLANK, ...(copied && { name: `Copy of ${copied.name}`, expression: copied.expression, action: copied.action, phase: copied.phase }) };
  if (!rule) throw new Error("That rule no longer exists.");

  const isAdvanced = rule.kind === "advanced";
  const name = el("input", { name: "name", value: rule.name, required: true, maxlength: 100, autocomplete: "off" });
  const description = el("input", { name: "description", value: rule.description, maxlength: 100, autocomplete: "off" });
  const written = isAdvanced ? rule.expression : JSON.stringify(rule.conditions, null, 2);
  const source = el("textarea", { name: "source", rows: isAdvanced ? 5 : 12, required: true, spellcheck: "false", autocapitalize: "off", placeholder: "request.path.startsWith('/admin')" }, written);
  const phase = select(named(["access", "header_filter", "body_filter"]), rule.phase, { name: "phase" });
  const enabled = el("input", { class: "switch", type: "checkbox", role: "switch", checked: rule.enabled });
  const [action, sample] = [actionForm(rule, node.actions), sampleForm(events[0])];
  const [problems, outcome] = [el("div", { class: "stack", id: "problems", "aria-live": "polite" }), el("div", "stack")];

  const draft = () => ({
    name: name.value,
    description: description.value,
    enabled: enabled.checked,
    action: action.value(),
    ...(isAdvanced ? { source: source.value, phase: phase.value } : { conditions: parsed(source.value, "The conditions") }),
  });
  const showError = (/** @type {Error} */ error) => fill(problems, notice("bad", error.message));
  let latest = 0;
  const trial = async () => {
    const requestNumber = ++latest;
    if (!source.value.trim()) {
      fill(outcome, el("p", "soft", "Write a condition, and the verdict appears here."));
      return fill(problems);
    }
    const tried = { ...draft(), name: name.value.trim() || "This draft", firewall: rule.kind === "firewall" };
    const reply = await call("POST", `console/api/domains/${domain.id}/trial`, { rule: tried, replaces: rule.id || undefined, ...sample.value() });
    if (requestNumber !== latest) return;
    fill(problems, reply.problems.length ? reply.problems.map(problemNotice) : el("p", "soft small", "It compiles."));
    if (reply.explanation) fill(outcome, explanation(reply.explanation, reply.draft_id));
    else fill(outcome, reply.sample_error ? notice("bad", reply.sample_error) : el("p", "soft", "The verdict appears here once the rule compiles."));
  };
  let debounce = 0;
  const input = () => {
    clearTimeout(debounce);
    debounce = setTimeout(() => trial().catch(showError), 200);
  };
  const leave = (/** @type {string} */ message) => {
    toast(message);
    location.hash = link("rules");
  };
  const save = async () => {
    const { warnings } = await call(rule.id ? "PATCH" : "POST", rulePath(domain.id, rule.kind, rule.id), draft());
    leave(`“${name.value}” is saved${enabled.checked ? " and in force" : ""}${warnings ? ", with a warning" : ""}.`);
  };
  const submit = (/** @type {Event} */ event) => {
    event.preventDefault();
    clearTimeout(debounce);
    latest++;
    if (!rule.file) save().catch(showError);
  };
  const remove = withErrorToast(async () => {
    if (!confirm(`Delete “${rule.name}”? This cannot be undone.`)) return;
    await call("DELETE", rulePath(domain.id, rule.kind, rule.id));
    leave(`“${rule.name}” is deleted.`);
  });

  const buttons = rule.file
    ? [el("a", { class: "button", href: link("rule", { copy: rule.id, event: query.get("event") ?? "" }) }, "Copy to a new rule")]
    : [el("button", { class: "primary", id: "save" }, "Save"), rule.id > 0 && el("button", { class: "danger", id: "delete", type: "button", click: remove }, "Delete")];
  const form = el(
    "form",
    { class: "card stack", input, submit },
    rule.file && notice("", "This rule is read-only here, because it comes from ", el("code", {}, rule.file), ". You can still try changes to it."),
    field("Name", name),
    el("div", "completing", field(isAdvanced ? "Condition" : "Conditions, as JSON", source), isAdvanced && completer(source, descriptor.objects)),
    problems,
    action.node,
    el("div", "row", isAdvanced && field("Phase", phase), field("Description", description)),
    el("div", "row", el("label", "row grow", enabled, "Enabled"), el("a", { class: "button", href: link("rules") }, "Cancel"), buttons),
  );
  await trial().catch(showError);
  const tryOut = el("section", { class: "card stack", input }, el("div", {}, el("h2", {}, "Try it"), el("p", "soft small", "Among the other rules, on a new client. No live counter moves.")), sample.node, outcome);
  return [heading(rule.id ? rule.name : "New rule"), el("div", "editor", form, tryOut)];
}
