// Exemptions: an event's "False positive" button, and the list on the Rules view.

import { call, read } from "./api.js";
import { clipped, el, fill, notice, redrawer, table, toast, withErrorToast } from "./dom.js";

/** @import {Exemption, WafEvent} from "./api.js" */
/** @typedef {{id: number | null, exemption: Exemption}} Listed */

const endpoint = (/** @type {number} */ domain) => `console/api/domains/${domain}/exemptions`;
const joined = (/** @type {string | string[]} */ value) => [value].flat().join(", ");

/** JSON strings are valid YAML, so the text can be pasted into the file. @param {Exemption[]} exemptions */
function asYaml(exemptions) {
  const entry = (/** @type {Exemption} */ exemption) =>
    Object.entries(exemption).map(([key, value]) => `${key}: ${JSON.stringify(value)}`);
  return ["exemptions:", ...exemptions.map((exemption) => `  - ${entry(exemption).join("\n    ")}`)].join("\n");
}

/**
 * Lists an event's detections, with a button that shows their exemptions and then applies them.
 * @param {WafEvent} event
 */
export function detectionsNotice(event) {
  const actions = el("div", "stack");
  const apply = withErrorToast(async () => {
    for (const exemption of event.exemptions) await call("POST", endpoint(event.domain_id), exemption);
    const done = el(
      "div",
      { class: "notice good", role: "status", tabindex: -1 },
      "The exemption is in effect. You can remove it on the Rules page.",
    );
    fill(actions, done);
    done.focus();
  });
  const offer = () =>
    fill(actions, el("div", "row", el("button", { id: "false-alarm", click: preview }, "False positive")));
  const preview = () => {
    const confirm = el("button", { class: "primary", id: "exempt", click: apply }, "Apply the exemption");
    fill(
      actions,
      el(
        "p",
        {},
        "This exemption turns off detection of these tags in these fields, for every client. A * matches any text.",
      ),
      el("pre", "source", asYaml(event.exemptions)),
      el(
        "div",
        "row",
        confirm,
        el("button", { click: () => (offer(), actions.querySelector("button")?.focus()) }, "Cancel"),
      ),
    );
    confirm.focus();
  };
  if (event.exemptions.length) offer();
  const lines = event.detections.map(({ tag, field, reason }) =>
    el("p", {}, el("code", {}, tag), " was detected in ", el("code", {}, field), reason ? `: ${reason}.` : "."),
  );
  return notice("", el("div", "stack", lines, event.exemptions.length > 0 && actions));
}

/** A section that lists a domain's exemptions, and the function that loads it. @param {number} domain */
export function exemptionList(domain) {
  const section = el("div", "stack");
  const removeButton = (/** @type {Listed} */ { id, exemption }) => {
    const click = withErrorToast(async () => {
      await call("DELETE", `${endpoint(domain)}/${id}`);
      toast("The exemption was removed.");
      await load();
    });
    return el(
      "button",
      { click, "aria-label": `Remove the exemption for ${joined(exemption.field)}`, "data-key": `remove ${id}` },
      "Remove",
    );
  };
  const redraw = redrawer(section, (/** @type {Listed[]} */ all) => {
    if (!all.length) return [];
    const list = table(
      [
        {
          title: "Path",
          cell: ({ exemption }) => [
            clipped(exemption.path, "mono"),
            exemption.when && clipped(`when ${exemption.when}`, "mono soft"),
          ],
        },
        { title: "Field", cell: ({ exemption }) => clipped(joined(exemption.field), "mono") },
        { title: "Tags", class: "wide", width: 160, cell: ({ exemption }) => joined(exemption.tags ?? "All") },
        {
          title: "Change",
          width: 110,
          cell: (listed) => (listed.id ? removeButton(listed) : el("span", "soft", "Read-only")),
        },
      ],
      all,
    );
    return [el("h2", {}, "Exemptions"), el("section", "card flush", list)];
  });
  const load = async () => redraw(await read(`domains/${domain}/exemptions`));
  return { section, load };
}
