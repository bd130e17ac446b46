// The Penalties view: the clients that are penalised now, each with a button that lifts its penalty, and the lasting tags.

import { lift, read } from "./api.js";
import { addressLink, clipped, el, empty, heading, redrawer, ruleLink, withErrorToast, table, toast } from "./dom.js";
import { clock, country, duration, network, number } from "./format.js";
import { lastingTagList } from "./lasting-tags.js";

/** @import {Context, Penalty} from "./api.js" */

/** @param {Context} context */
export async function penalties({ domain, every }) {
  const search = el("input", { type: "search", placeholder: "IP address", "aria-label": "Filter by IP address" });
  const body = el("section", "card flush");
  const liftButton = (/** @type {Penalty} */ penalty) => {
    const click = withErrorToast(async () => {
      await lift(penalty);
      toast(`The penalty on ${network(penalty)} was lifted.`);
      await load();
    });
    return el(
      "button",
      { click, "aria-label": `Lift the penalty on ${network(penalty)}`, "data-key": `lift ${penalty.ip}` },
      "Lift",
    );
  };

  const redraw = redrawer(
    body,
    (/** @type {{count: number, now: number, results: Penalty[]}} */ { count, now, results }) => {
      if (!count) {
        const advice =
          "A block rule with a penalty duration penalises the client. The penalty is listed here until it expires or you lift it.";
        return empty(search.value ? "That address has no penalty" : "No active penalties", advice);
      }
      const list = table(
        [
          {
            title: "Client",
            cell: (penalty) => [
              addressLink(penalty.ip, network(penalty)),
              el("span", "narrow soft small", ruleLink(penalty)),
            ],
          },
          { title: "Country", class: "wide", width: 170, cell: (penalty) => clipped(country(penalty.country), "soft") },
          { title: "Rule", class: "wide", cell: ruleLink },
          { title: "Since", class: "wide", width: 140, cell: (penalty) => clock(penalty.since) },
          { title: "Ends in", width: 84, cell: (penalty) => duration(penalty.until - now) },
          { title: "Lift", width: 76, cell: liftButton },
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
  /** @type {() => Promise<unknown>} */
  const load = () =>
    Promise.all([read("penalties", { domain: domain.id, search: search.value }).then(redraw), tags.load(search.value)]);
  const tags = lastingTagList(domain.id, load);
  search.addEventListener("input", withErrorToast(load));
  await every(3000, load);
  return [heading("Penalties", search), body, ...tags.nodes];
}
