// The Policies view: every preset's policies, each with its hits and a switch between active, monitor and off.

import { call, read } from "./api.js";
import { badge, el, heading, link, redrawer, table, toast, withCode, withErrorToast } from "./dom.js";
import { number } from "./format.js";

/** @import {Context} from "./api.js" */
/**
 * @typedef {{slug: string, name: string, description: string, action: string, mode: string, file_mode: string, rule_id:
 *   number | null, hits: number, warnings: string[]}} Policy
 */
/** @typedef {{preset: string, name: string, description: string, policies: Policy[]}} Preset */

const MODES = { off: "Off", monitor: "Monitor", active: "Active" };

/** @param {Context} context */
export async function policies({ domain, node, every }) {
  const body = el("div", "stack");

  const modeSwitch = (/** @type {Policy} */ policy) => {
    const buttons = Object.entries(MODES).map(([mode, label]) => {
      const click = withErrorToast(async () => {
        await call("PUT", `console/api/domains/${domain.id}/policies/${policy.slug}`, { mode });
        toast(`“${policy.name}” is ${mode === "monitor" ? "in monitor mode" : mode}.`);
        await load();
      });
      return el(
        "button",
        { click, class: mode, "aria-pressed": String(mode === policy.mode), "data-key": `${policy.slug} ${mode}` },
        label,
      );
    });
    return el("div", { class: "modes", role: "group", "aria-label": `Mode of ${policy.name}` }, buttons);
  };
  const about = (/** @type {Policy} */ policy) => [
    el(
      "div",
      {},
      policy.rule_id
        ? el("a", { href: link("rule", { id: policy.rule_id }), "data-key": policy.slug }, policy.name)
        : policy.name,
      " ",
      el("code", "soft small", policy.slug),
    ),
    el("div", "soft small", withCode(policy.description)),
    policy.mode !== policy.file_mode &&
      el(
        "div",
        "soft small",
        `Changed in the console or through the API. In the configuration file it is ${policy.file_mode === "monitor" ? "in monitor mode" : policy.file_mode}.`,
      ),
    ...policy.warnings.map((warning) => el("div", "warning small", warning)),
  ];
  const section = (/** @type {Preset} */ preset) =>
    el(
      "section",
      "card flush",
      el(
        "div",
        "card-head",
        el("h2", {}, preset.name, " ", el("code", "soft small", `preset:${preset.preset}`)),
        el("p", "soft small", preset.description),
      ),
      table(
        [
          { title: "Policy", cell: about },
          { title: "Action", class: "wide", width: 100, cell: (policy) => badge(policy.action) },
          {
            title: "Hits, 24 h",
            class: "number",
            width: 84,
            cell: (policy) => el("span", policy.hits ? "" : "soft", number(policy.hits)),
          },
          { title: "Mode", class: "mode", cell: modeSwitch },
        ],
        preset.policies,
      ),
    );
  const redraw = redrawer(body, (/** @type {Preset[]} */ presets) => presets.map(section));
  const load = async () => redraw(await read(`domains/${domain.id}/policies`));
  await every(5000, load);
  const note = node.in_fleet ? ` Changes apply to the whole fleet. Hits are shown for ${node.name} only.` : "";
  return [
    heading("Policies"),
    el(
      "p",
      "soft",
      `In monitor mode, a policy logs the requests that it would block or challenge, and lets them through.${note}`,
    ),
    body,
  ];
}
