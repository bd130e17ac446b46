// The Address view's firewall card: whether the address is blocked or allowed, by which rules, and buttons to change that.

import { call, rulePath } from "./api.js";
import { badge, clipped, el, link, notice } from "./dom.js";
import { network } from "./format.js";

/** @import {Address, Act} from "./address.js" */
/** @import {Domain, Rule} from "./api.js" */

/** @type {Record<string, {verb: string, done: string, undo: string}>} */
const WORDS = {
  block: { verb: "Block", done: "blocked", undo: "Remove the block rule" },
  allow: { verb: "Allow", done: "allowed", undo: "Remove the allow rule" },
};

/** @param {Rule} rule */
const actionOf = (rule) => Object.keys(rule.action)[0];

/** The address, or the IPv6 network that counts as one client. @param {Address} address */
export const clientOf = ({ first, prefix }) => network({ ip: first, prefix });

/** A name has no slash, because the API refuses one. @param {string} action @param {Address} address */
const nameFor = (action, { first, prefix }) => `${WORDS[action].verb} ${prefix ? "network " : ""}${first}`;

/** Whether the rule can be changed here, and covers no other client. @param {Rule} rule @param {Address} address */
function isForClientAlone({ file, conditions }, { first, last }) {
  const { ip, ip_range: range } = conditions?.[0] ?? {};
  if (file || (ip ?? range).negation) return false;
  return Boolean(ip) || (range.lower_bound === first && range.upper_bound === last);
}

/** Whether this page made the rule, and nobody has renamed it since. @param {Rule} rule @param {Address} address */
const isOwn = (rule, address) =>
  isForClientAlone(rule, address) && Object.keys(WORDS).some((action) => rule.name === nameFor(action, address));

/** @param {Address} address @param {string} action */
const inForce = (address, action) => address.firewall_rules.filter((rule) => rule.enabled && actionOf(rule) === action);

/**
 * Deletes this page's own rules. Somebody wrote the others, so they are only switched off.
 * @param {number} domain
 * @param {Address} address
 * @param {Rule[]} rules
 */
async function withdraw(domain, address, rules) {
  for (const rule of rules.filter((rule) => isForClientAlone(rule, address))) {
    const path = rulePath(domain, "firewall", rule.id);
    await (isOwn(rule, address) ? call("DELETE", path) : call("PATCH", `${path}/disable`));
  }
}

/**
 * Changes this page's rule if there is one, so that a block and an allow of its own never coexist.
 * @param {number} domain
 * @param {Address} address
 * @param {string} action
 */
async function apply(domain, address, action) {
  const { first, last } = address;
  const own = address.firewall_rules.find((rule) => isOwn(rule, address));
  const conditions = [
    first === last ? { ip: { ip_address: first } } : { ip_range: { lower_bound: first, upper_bound: last } },
  ];
  await call(own ? "PATCH" : "POST", rulePath(domain, "firewall", own?.id), {
    name: nameFor(action, address),
    enabled: true,
    action: { [action]: {} },
    conditions,
  });
  await withdraw(
    domain,
    address,
    inForce(address, action === "block" ? "allow" : "block").filter((rule) => rule !== own),
  );
}

/** @param {Rule} rule */
function ruleItem(rule) {
  const { ip, ip_range: range } = rule.conditions?.[0] ?? {};
  const covers = [
    ip && `${ip.negation ? "All except " : ""}${ip.ip_address}`,
    range && `${range.negation ? "All except " : ""}${range.lower_bound} to ${range.upper_bound}`,
  ];
  const notes = [...covers, rule.file && `${rule.file.split("/").at(-1)}, read-only`].filter(Boolean).join(" · ");
  const name = el("a", { href: link("rule", { id: rule.id }), "data-key": `firewall ${rule.id}` }, clipped(rule.name));
  return el(
    "li",
    {},
    el("div", "grow", name, el("div", "soft small", notes)),
    rule.enabled ? badge(actionOf(rule)) : badge("pass", `${actionOf(rule)}, off`),
  );
}

/** @param {Address} address @param {Domain} domain @param {Act} act */
export function firewallCard(address, domain, act) {
  const [allows, blocks, client] = [inForce(address, "allow"), inForce(address, "block"), clientOf(address)];
  const [verdict, deciding] = allows.length ? ["allow", allows] : ["block", blocks];
  const isWider = (/** @type {Rule} */ rule) => !isForClientAlone(rule, address);
  const fixed = deciding.find(isWider);

  const state = deciding.length
    ? notice(
        verdict,
        el("strong", {}, `This address ${domain.status === "active" ? "is" : "would be"} ${WORDS[verdict].done}`),
        `, by “${(fixed ?? deciding[0]).name}”.`,
      )
    : notice("pass", "No firewall rule blocks or allows this address, so the other rules decide.");
  const applyButton = (/** @type {string} */ action) => {
    const click = act((current) => apply(domain.id, current, action), `A firewall rule now ${action}s ${client}.`);
    const disabled = action === "block" && allows.some(isWider);
    return el(
      "button",
      { id: action, class: action === "block" && "danger", "data-key": action, disabled, click },
      `${WORDS[action].verb} ${client}`,
    );
  };
  const undoButton = (/** @type {string} */ action) => {
    const click = act(
      (current) => withdraw(domain.id, current, inForce(current, action)),
      `The ${action} rule no longer applies.`,
    );
    return el("button", { id: `undo-${action}`, "data-key": action, click }, WORDS[action].undo);
  };
  const buttons = Object.keys(WORDS).map((action) => {
    if (!inForce(address, action).every(isWider)) return undoButton(action);
    return !(action === verdict && fixed) && applyButton(action);
  });
  const notes = [
    fixed &&
      (fixed.file
        ? "That rule is read-only here. Edit it in its configuration file."
        : "That rule also covers other addresses. Open it to change it."),
    allows.some(isWider)
      ? "Allow rules take precedence over block rules, so blocking this address would have no effect."
      : "Allow rules take precedence: no other rule can block or challenge an allowed address.",
    address.firewall_rules.some((rule) => rule.enabled && !isWider(rule) && !isOwn(rule, address)) &&
      "If a rule for only this address was not created on this page, these buttons disable it instead of deleting it.",
  ];
  return el(
    "section",
    { class: "card stack", id: "firewall" },
    el("h2", { tabindex: -1 }, "Firewall"),
    state,
    el("div", "row", buttons),
    el("p", "soft small", notes.filter(Boolean).join(" ")),
    address.firewall_rules.length > 0 &&
      el(
        "ul",
        { class: "entries", "aria-label": "Firewall rules that cover this address" },
        address.firewall_rules.map(ruleItem),
      ),
  );
}
