// The Address view: what is known about one address in the selected domain, and what is being done to it.

import { lift, read } from "./api.js";
import { sentenceCase } from "./condition-labels.js";
import { badge, el, empty, facts, heading, link, notice, redrawer, ruleLink, toast, withErrorToast } from "./dom.js";
import { eventTable, fleetNotice } from "./events.js";
import { clientOf, firewallCard } from "./firewall.js";
import { country, duration, isAddress, number } from "./format.js";

/** @import {Context, Penalty, Rule, WafEvent} from "./api.js" */
/** @import {LastingTag} from "./lasting-tags.js" */
/**
 * `first` and `last` are the ends of the network by which the address is counted.
 * @typedef {{ip: string, prefix: number | null, first: string, last: string, country: string, organization: string,
 *   asn: number, owner_type: string, lists: string[], tags: string[], firewall_rules: Rule[], events: WafEvent[]}}
 *   Address
 */
/** @typedef {{penalty?: Penalty & {left: string}, tags: (LastingTag & {left: string})[], tagCount: number}} Marks */
/**
 * @typedef {(change: (current: Address) => Promise<unknown>, done: string) => (event: Event) => void} Act makes a
 *   button's listener
 */

/** @param {string[]} names */
const badges = (names) =>
  names.length
    ? el(
        "span",
        "row",
        names.map((name) => badge("tag", name)),
      )
    : "None";

/** @param {Address} address */
function networkCard(address) {
  const rows = facts([
    ["Country", address.country ? `${country(address.country)} (${address.country})` : "Unknown"],
    ["Organisation", address.organization || "Unknown"],
    ["AS number", address.asn ? String(address.asn) : "Unknown"],
    ["Owner type", address.owner_type === "isp" ? "Internet provider" : sentenceCase(address.owner_type) || "Unknown"],
    [
      "Counted as",
      address.prefix !== null && [
        el("code", {}, clientOf(address)),
        el("p", "soft small", "The penalties, tags, events and buttons on this page apply to this whole network."),
      ],
    ],
    ["Network tags", badges(address.tags)],
    ["In your lists", badges(address.lists)],
  ]);
  return el("section", { class: "card stack", id: "network" }, el("h2", {}, "Network"), rows);
}

/** @param {Marks} marks @param {(event: Event) => void} clear */
function marksCard({ penalty, tags, tagCount }, clear) {
  const cause = penalty?.rule_name
    ? el("a", { href: link("rule", { id: penalty.rule_id }), "data-key": "cause" }, el("u", {}, penalty.rule_name))
    : "a deleted rule";
  const tagItem = (/** @type {Marks["tags"][0]} */ tag) =>
    el(
      "li",
      {},
      el("div", "grow", badge("tag", tag.name), el("div", "cause soft small", "Rule:", ruleLink(tag))),
      el("span", "soft small", `${tag.scope === "ip" ? "IP address" : "Session"} scope, ${tag.left} left`),
    );
  return el(
    "section",
    { class: "card stack", id: "marks" },
    el(
      "div",
      "row",
      el("h2", { class: "grow", tabindex: -1 }, "Penalty and lasting tags"),
      (penalty || tags.length > 0) && el("button", { id: "clear", "data-key": "clear", click: clear }, "Clear all"),
    ),
    penalty
      ? notice(
          "wary",
          `This address ${penalty.enforced ? "is" : "would be"} penalised for another ${penalty.left}, by `,
          cause,
          ".",
        )
      : el("p", "soft", `This address has no penalty${tags.length ? "" : " and no lasting tags"}.`),
    tags.length > 0 && el("ul", { class: "entries", "aria-label": "Lasting tags" }, tags.map(tagItem)),
    tagCount > tags.length && el("p", "soft small", `Showing the newest ${tags.length} of ${number(tagCount)}.`),
  );
}

/** @param {number} domain @param {string} ip @returns {Promise<Marks>} */
async function marksOf(domain, ip) {
  const lists = await Promise.all([
    read("penalties", { domain, search: ip }),
    read(`domains/${domain}/lasting-tags`, { search: ip }),
  ]);
  // The time that is left is formatted here, so that the card is redrawn only when its text changes.
  const [penalties, tags] = lists.map(({ now, results }) =>
    results.map((/** @type {{until: number}} */ each) => ({ ...each, left: duration(each.until - now) })),
  );
  return { penalty: penalties[0], tags, tagCount: lists[1].count };
}

/** @param {Context} context */
export async function address({ query, domain, node, every }) {
  const ip = query.get("ip")?.trim() ?? "";
  if (!isAddress(ip))
    return [
      heading("IP address"),
      el("section", "card", empty(`“${ip}” is not an IP address`, "Type an IPv4 or IPv6 address into the search box.")),
    ];

  /** @type {() => Promise<Address>} */
  const describe = () => read(`domains/${domain.id}/address`, { ip });
  const [cards, marks, events] = [
    el("div", "address"),
    el("div"),
    el("section", { class: "card flush", id: "events" }),
  ];
  let [latest, isBusy] = [0, false];
  /** @type {Act} */
  const act = (change, done) =>
    withErrorToast(async ({ target, detail: clicks }) => {
      // The second click of a double click would land on the button that undoes the first.
      if (isBusy || clicks > 1) return;
      isBusy = true;
      const card = target.closest("section").id;
      try {
        // The rules may have changed since the page was drawn.
        await change(await describe());
        toast(done);
      } finally {
        await load().finally(() => (isBusy = false));
      }
      if (document.activeElement === document.body)
        /** @type {HTMLElement | null} */ (document.querySelector(`#${card} h2`))?.focus();
    });
  const clear = act(
    () => lift({ ip, domain_id: domain.id }),
    "The penalty, lasting tags and rate limit counters were cleared.",
  );

  const drawCards = redrawer(cards, (/** @type {Address} */ found) => [
    networkCard(found),
    firewallCard(found, domain, act),
  ]);
  const drawMarks = redrawer(marks, (/** @type {Marks} */ found) => marksCard(found, clear));
  const drawEvents = redrawer(events, (/** @type {WafEvent[]} */ rows) =>
    rows.length ? eventTable(rows) : empty("No recent events", "A request is recorded only if a rule acts on it."),
  );
  let canonical = ip;
  const load = async () => {
    const requestNumber = ++latest;
    const [found, foundMarks] = await Promise.all([describe(), marksOf(domain.id, ip)]);
    if (requestNumber !== latest) return;
    canonical = found.ip;
    drawCards({ ...found, events: [] });
    drawMarks(foundMarks);
    drawEvents(found.events);
  };
  await every(3000, async () => isBusy || load());
  const more = el(
    "a",
    { class: "button", href: link("events", { search: canonical.replace(/::$/, ":") }) },
    "Search in Events",
  );
  return [
    heading(canonical),
    ...fleetNotice(node),
    cards,
    marks,
    el("div", "row", el("h2", "grow", "Recent events"), more),
    events,
  ];
}
