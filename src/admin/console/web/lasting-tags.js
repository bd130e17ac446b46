// The list of lasting tags in the Penalties view, each with a button that clears its address.

import { lift, read } from "./api.js";
import { addressLink, badge, el, empty, redrawer, ruleLink, table, toast, withErrorToast } from "./dom.js";
import { duration, network, number } from "./format.js";

/**
 * @typedef {{ip: string, prefix: number | null, domain_id: number, name: string, scope: string, rule_id: number,
 *   rule_name: string | null, until: number}} LastingTag
 */

/** @param {number} domain @param {() => Promise<unknown>} onCleared */
export function lastingTagList(domain, onCleared) {
  const body = el("section", { class: "card flush", id: "lasting-tags" });
  const clearButton = (/** @type {LastingTag} */ tag) => {
    const click = withErrorToast(async () => {
      await lift(tag);
      toast(`The tags and the penalty of ${network(tag)} were cleared.`);
      await onCleared();
    });
    return el(
      "button",
      { click, "aria-label": `Clear ${network(tag)}`, "data-key": `clear ${tag.ip} ${tag.name}` },
      "Clear",
    );
  };

  const redraw = redrawer(
    body,
    (/** @type {{count: number, now: number, results: LastingTag[]}} */ { count, now, results }) => {
      if (!count)
        return empty(
          "No lasting tags",
          "When a rule sets a tag with a duration, the tag is listed here until it expires or you clear it.",
        );
      const list = table(
        [
          {
            title: "Client",
            cell: (tag) => [
              addressLink(tag.ip, network(tag), `${tag.ip} ${tag.name}`),
              el("span", "narrow", badge("tag", tag.name)),
            ],
          },
          { title: "Tag", class: "wide", width: 260, cell: (tag) => badge("tag", tag.name) },
          {
            title: "Scope",
            class: "wide",
            width: 110,
            cell: (tag) => el("span", "soft", tag.scope === "ip" ? "IP address" : "Session"),
          },
          { title: "Rule", class: "wide", cell: ruleLink },
          { title: "Ends in", width: 84, cell: (tag) => duration(tag.until - now) },
          { title: "Clear", width: 84, cell: clearButton },
        ],
        results,
      );
      return [
        list,
        count > results.length &&
          el(
            "p",
            "more soft",
            `Showing the newest ${results.length} of ${number(count)}. Filter by IP address to find others.`,
          ),
      ];
    },
  );
  const load = async (/** @type {string} */ search) => redraw(await read(`domains/${domain}/lasting-tags`, { search }));
  return { nodes: [el("h2", {}, "Lasting tags"), body], load };
}
