// Flood mode: the banner on every view, and the Overview's card with its switch and the latest floods.

import { call, read } from "./api.js";
import { badge, el, link, notice, redrawer, toast, withErrorToast } from "./dom.js";
import { clock, duration, number } from "./format.js";

/** @import {Context, NodeInfo} from "./api.js" */
/** @typedef {{global_threshold: number, burst_threshold: number, duration: number}} Settings */
/** @typedef {{start_time: string, end_time: string | null, cause: string}} Flood */
/**
 * @typedef {{is_on: boolean, is_forced: boolean, settings: Settings | null, has_api_settings: boolean, floods:
 *   Flood[]}} FloodMode
 */

const MAX_BANNERS = 3;

/** @type {Record<string, string>} */
const CAUSES = {
  burst_threshold: "after a sudden traffic spike",
  global_threshold: "after a sustained traffic spike",
  manual: "manually",
  joined: "on another node, or before a restart",
};

/** One banner for each domain in flood mode, whichever domain is selected. @param {NodeInfo["floods"]} floods */
export function floodBanners(floods) {
  const banners = floods.slice(0, MAX_BANNERS).map(({ domain, domain_id, start, enforced }) => {
    const effect = enforced
      ? "Visitors without a pass get the handshake challenge."
      : "It is logged but not enforced, because the domain's status is monitor.";
    const text = `Flood mode has been on${domain === "*" ? "" : ` for ${domain}`} since ${clock(Date.parse(start))}. ${effect} `;
    return notice(
      "bad flood",
      text,
      el("a", { href: link("events", { domain: domain_id, search: "ddosmode" }) }, "See its events"),
    );
  });
  return [
    ...banners,
    floods.length > MAX_BANNERS &&
      notice("bad", `${number(floods.length - MAX_BANNERS)} more domains are in flood mode.`),
  ];
}

/** @param {FloodMode} mode */
function summary({ is_on, is_forced, settings }) {
  if (is_forced) return "It was switched on manually, and stays on until you switch it off.";
  if (is_on) return "It ends automatically after the flood. Switch it off to end it now.";
  if (!settings)
    return "Switch it on to challenge every visitor's browser. To start it automatically when traffic spikes, add ddos: {} to the configuration file.";
  return `It starts automatically when traffic spikes to ${number(settings.burst_threshold)} requests in 2 s or ${number(settings.global_threshold)} in 10 s, and lasts at least ${duration(settings.duration * 1000)}.`;
}

/** @param {Flood} flood */
function floodItem({ start_time, end_time, cause }) {
  const length = end_time ? `lasted ${duration(Date.parse(end_time) - Date.parse(start_time))}` : "is still on";
  return el("div", {}, `${clock(Date.parse(start_time))}: started ${CAUSES[cause] ?? ""}, and ${length}.`);
}

/** `load` draws the card. @param {Context} context */
export function floodCard({ domain, reloadNode }) {
  const [path, section] = [`domains/${domain.id}/flood`, el("section", { class: "card stack", id: "flood" })];
  const load = async () => redraw(await read(path));
  const change = withErrorToast(async (/** @type {{target: HTMLInputElement}} */ { target }) => {
    const is_on = target.checked;
    await call("PUT", `console/api/${path}`, { is_on }).catch((error) => {
      target.checked = !is_on;
      throw error;
    });
    toast(`Flood mode is ${is_on ? "on" : "off"}.`);
    await Promise.all([load(), reloadNode()]);
  });
  const reset = withErrorToast(async () => {
    await call("DELETE", `console/api/${path}/settings`);
    toast("The settings from the configuration file are in effect again.");
    await load();
  });
  const redraw = redrawer(section, (/** @type {FloodMode} */ mode) => [
    el(
      "div",
      "row",
      el("input", {
        class: "switch",
        type: "checkbox",
        role: "switch",
        checked: mode.is_on,
        "aria-label": "Flood mode",
        "data-key": "flood",
        change,
      }),
      el("h2", {}, "Flood mode"),
      badge(mode.is_on ? "bad" : "pass", mode.is_on ? "on" : "off"),
    ),
    el("p", "soft", summary(mode)),
    mode.has_api_settings &&
      el(
        "div",
        "row",
        el("span", "soft small", "The thresholds were set through the API."),
        el("button", { id: "reset-ddos", click: reset }, "Revert to the configuration file"),
      ),
    mode.floods.length > 0 && el("div", "soft small", mode.floods.map(floodItem)),
  ]);
  return { section, load };
}
