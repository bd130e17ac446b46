// The Rules view: a domain's rules, with their hits and a switch to enable each, and its exemptions.

import { call, rulePath, rulesOf } from "./api.js";
import { badge, clipped, el, empty, heading, link, redrawer, withErrorToast, table, toast } from "./dom.js";
import { exemptionList } from "./exemptions.js";
import { number } from "./format.js";

/** @import {Context, Rule} from "./api.js" */

const MAX_SHOWN = 300;

/** The presets have many rules, so the operator's own come first. @param {Rule} rule */
const rank = (rule) => (rule.is_built_in ? 2 : Number(rule.file?.startsWith("preset:") ?? false));

/** @param {Context} context */
export async function rules({ domain, node, every }) {
  const search = el("input", { type: "search", placeholder: "Filter", "aria-label": "Filter rules" });
  const body = el("section", "card flush");
  /** @type {Rule[]} */
  let all = [];

  const toggle = (/** @type {Rule} */ rule) => {
    const change = withErrorToast(async (/** @type {{target: HTMLInputElement}} */ { target }) => {
      const wanted = target.checked;
      const { warnings } = await call(
        "PATCH",
        `${rulePath(domain.id, rule.kind, rule.id)}/${wanted ? "enable" : "disable"}`,
      ).catch((error) => {
        target.checked = !wanted;
        throw error;
      });
      toast(`“${rule.name}” is ${wanted ? "on" : "off"}${warnings ? ", with a warning" : ""}.`);
      await load();
    });
    const label = `Enable ${rule.name}`;
    return el("input", {
      class: "switch",
      type: "checkbox",
      role: "switch",
      checked: rule.enabled,
      disabled: Boolean(rule.file),
      "aria-label": label,
      "data-key": `on ${rule.id}`,
      change,
    });
  };
  const name = (/** @type {Rule} */ rule) => [
    el("a", { href: link("rule", { id: rule.id }), "data-key": rule.id }, clipped(rule.name)),
    clipped(rule.expression, "mono soft"),
    ...rule.warnings.map((warning) => el("div", "warning small", warning)),
    el("span", "narrow soft small", badge(Object.keys(rule.action)[0]), Boolean(rule.file) && " Read-only"),
  ];
  const redraw = redrawer(body, (/** @type {Rule[]} */ shown) => {
    if (!all.length)
      return empty("No rules yet", "Create one here, or add `include: [preset:owasp]` to the configuration file.");
    if (!shown.length) return empty("No rule matches", "The filter searches rule names and expressions.");
    const list = table(
      [
        { title: "On", width: 52, cell: toggle },
        { title: "Rule", cell: name },
        { title: "Action", class: "wide", width: 100, cell: (rule) => badge(Object.keys(rule.action)[0]) },
        {
          title: "Defined in",
          class: "wide",
          width: 230,
          cell: ({ file }) => clipped(file ? `${file.split("/").at(-1)} · read-only` : "API", "soft"),
        },
        {
          title: "Hits, 24 h",
          class: "number",
          width: 84,
          cell: (rule) => el("span", rule.hits ? "" : "soft", number(rule.hits)),
        },
      ],
      shown.slice(0, MAX_SHOWN),
      (rule) => ({ class: rule.enabled ? "" : "off" }),
    );
    return [
      list,
      shown.length > MAX_SHOWN &&
        el("p", "more soft", `${number(shown.length - MAX_SHOWN)} more. Narrow the filter to see them.`),
    ];
  });
  const draw = () =>
    redraw(all.filter((rule) => `${rule.name} ${rule.expression}`.toLowerCase().includes(search.value.toLowerCase())));
  const load = async () => {
    all = (await rulesOf(domain.id)).sort((a, b) => rank(a) - rank(b));
    draw();
  };
  search.addEventListener("input", draw);
  const exemptions = exemptionList(domain.id);
  await every(5000, () => Promise.all([load(), exemptions.load()]));
  const note = node.in_fleet ? `Changes apply to the whole fleet. Hits are shown for ${node.name} only.` : "";
  return [
    heading("Rules", search, el("a", { class: "button primary", id: "new", href: link("rule") }, "New rule")),
    body,
    exemptions.section,
    el("p", "soft small", note),
  ];
}
