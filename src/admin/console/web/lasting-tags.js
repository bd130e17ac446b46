// The list of lasting tags in the Penalties view, each with a button that clears its address.

import { lift, read } from "./api.js";
import { addressLink, badge, el, empty, redrawer, ruleLink, table, toast, withErrorToast } from "./dom.js";
import { duration, network, number } from "./format.js";

/** @typedef {{ip: string, prefix: number | null, domain_id: number, name: string, scope: string, rule_id: number, rule_name: string | null, until: number}} LastingTag */

/** @param {number} domain @param {() => Promise<unknown>} onCleared */
export function lastingTagList(domain, onCleared) {
  const body = el("section", { class: "card flush", id: "lasting-tags" });
  const clearButton = (/** @type {LastingTag} */ tag) => {
    const click = withErrorToast(async () => {
      await lift(tag);
      toast(`The tags and the penalty of ${network(tag)} are cleared.`);
      await onCleared();
    });
    return el("button", { click, "aria-label": `Clear ${network(tag)}`, "data-key": `clear ${tag.ip} ${tag.name}` }, "Clear");
  };

  const redraw = redrawer(body, (/** @type {{count: number, now: number, results: LastingTag[]}} */ { count, now, results }) => {
    if (!count) return empty("No lasting tags", "A tag with a duration shows here, until the time is up or you clear its address.");
    const list = table(
      [
        { title: "Client", cell: (tag) => [addressLink(tag.ip, network(tag), `${tag.ip} ${tag.name}`), el("span", "narrow", badge("tag", tag.name))] },
        { title: "Tag", class: "wide", width: 260, cell: (tag) => badge("tag", tag.name) },
        { title: "Stays on", class: "wide", width: 110, cell: (tag) => el("span", "soft", tag.scope === "ip" ? "The address" : "A session") },
        { title: "Rule", class: "wide", cell: ruleLink },
        { title: "Ends in", width: 84, cell: (tag) => duration(tag.until - now) },
        { title: "Clear", width: 84, cell: clearButton },
      ],
      results,
    );
    return [list, count > results.length && el("p", "more soft", `The newest ${results.length} of ${number(count)}. Filter by address to find another.`)];
  });
  const load = async (/** @type {string} */ search) => redraw(await read(`domains/${domain}/lasting-tags`, { search }));
  return { nodes: [el("h2", {}, "Lasting tags"), body], load };
}
