// The Events view: a live, searchable list of events, and a dialog with the details of one.

import { lift, read, rulesOf } from "./api.js";
import {
  addressLink,
  badge,
  clipped,
  el,
  empty,
  facts,
  fill,
  heading,
  link,
  notice,
  redrawer,
  withErrorToast,
  table,
  tabs,
} from "./dom.js";
import { detectionsNotice } from "./exemptions.js";
import { clock, country, duration, number } from "./format.js";

/** @import {Context, NodeInfo, Penalty, WafEvent} from "./api.js" */

const PAGE_SIZE = 100;
const ACTIONS = [
  ["", "All"],
  ["block", "Blocked"],
  ["challenge", "Challenged"],
  ["monitor", "Monitored"],
  ["allow", "Allowed"],
];
/** @type {Record<string, string>} */
const DONE = {
  block: "Blocked",
  captcha: "Challenged with a captcha",
  handshake: "Challenged with a handshake",
  monitor: "Logged",
  allow: "Allowed",
};

/** @param {NodeInfo} node */
export function fleetNotice(node) {
  const text = `Traffic, events and hits are shown for ${node.name} only. Rules and penalties are shared by the whole fleet.`;
  return node.in_fleet ? [notice("", text)] : [];
}

/** @param {WafEvent} event */
const actionBadge = ({ action, enforced }) =>
  enforced || action === "monitor" ? badge(action) : badge("monitor", `would ${action}`);

/** @param {Penalty} penalty @param {number} now @param {WafEvent} event */
function penaltyNotice(penalty, now, event) {
  const cause = el(
    "a",
    { href: link("rule", { domain: penalty.domain_id, id: penalty.rule_id, event: event.reference_id }) },
    el("u", {}, penalty.rule_name ?? ""),
  );
  const click = withErrorToast(async () => {
    await lift(penalty);
    box.replaceWith(
      el(
        "div",
        { class: "notice good", role: "status" },
        "The penalty was lifted, and this address's rate limit counters were cleared.",
      ),
    );
  });
  const text = el(
    "span",
    "grow",
    `This address is penalised for another ${duration(penalty.until - now)}, by `,
    penalty.rule_name ? cause : "a deleted rule",
    ".",
  );
  const box = notice("wary", el("div", "row", text, el("button", { id: "lift", click }, "Lift the penalty")));
  return box;
}

/** @param {WafEvent} event */
async function openDetail(event) {
  const [rules, penalties] = await Promise.all([
    rulesOf(event.domain_id).catch(() => []),
    read("penalties", { domain: event.domain_id, search: event.client_ip }),
  ]);
  const rule = rules.find(({ id }) => id === event.rule_id);
  const verb = DONE[event.action] ?? "Rejected";
  const done = event.enforced || event.action === "monitor" ? verb : `Would have been ${verb.toLowerCase()}`;
  const edit = rule && link("rule", { domain: event.domain_id, id: rule.id, event: event.reference_id });
  const outside = (/** @type {MouseEvent} */ click) =>
    click.target === dialog && click.clientX < dialog.getBoundingClientRect().left;
  /** @type {HTMLDialogElement} */
  const dialog = el("dialog", {
    "aria-labelledby": "why",
    close: () => dialog.remove(),
    click: (click) => outside(click) && dialog.close(),
  });
  const content = el(
    "div",
    "stack",
    el("div", "row", el("span", "grow", actionBadge(event)), el("button", { click: () => dialog.close() }, "Close")),
    el("h2", { id: "why" }, `${done} by “${event.rule_name}”`),
    rule ? el("pre", "source", rule.expression) : el("p", "soft", "That rule no longer exists."),
    event.detections.length > 0 && detectionsNotice(event),
    penalties.results.map((/** @type {Penalty} */ penalty) => penaltyNotice(penalty, penalties.now, event)),
    edit &&
      el(
        "div",
        "row",
        el(
          "a",
          { class: "button primary", id: "edit", href: edit },
          rule.file ? "Test the rule on this request" : "Edit the rule",
        ),
      ),
    facts([
      ["Reference id", el("code", {}, event.reference_id)],
      ["Time", `${clock(event.time)} (${new Date(event.time).toISOString()})`],
      [
        "Client",
        el(
          "a",
          { class: "mono", href: link("address", { domain: event.domain_id, ip: event.client_ip }) },
          event.client_ip,
        ),
      ],
      ["Country", event.country && country(event.country)],
      ["Request", el("code", {}, `${event.method} ${event.path}`)],
      ["Host", event.host],
      ["User agent", event.user_agent],
      [
        "Tags",
        event.tags.length > 0 &&
          el(
            "span",
            "row",
            event.tags.map((tag) => badge("tag", tag)),
          ),
      ],
      ["Phase", event.phase],
      ["Status", event.status !== null && String(event.status)],
      ["Sampled", event.weight > 1 && `This entry represents ${number(event.weight)} events from this client.`],
    ]),
  );
  fill(dialog, content);
  document.body.append(dialog);
  dialog.showModal();
}

/** A table of events, each of which opens its details. @param {WafEvent[]} rows */
export function eventTable(rows) {
  const client = (/** @type {WafEvent} */ { id, client_ip }, text = client_ip) =>
    addressLink(client_ip, text, `${id} ${text}`);
  const open = (/** @type {WafEvent} */ event) =>
    withErrorToast(async (click) => {
      if (click.target.closest("a[href^='#/address']")) return;
      click.preventDefault();
      await openDetail(event);
    });
  return table(
    [
      {
        title: "Time",
        width: 92,
        cell: (event) =>
          el("a", { href: link("events", { search: event.reference_id }), "data-key": event.id }, clock(event.time)),
      },
      {
        title: "Action",
        width: 110,
        cell: (event) => [
          actionBadge(event),
          event.weight > 1 && el("span", "soft small", ` ×${number(event.weight)}`),
        ],
      },
      { title: "Rule", class: "wide", cell: (event) => clipped(event.rule_name) },
      {
        title: "Client",
        class: "wide",
        width: 190,
        cell: (event) => client(event, `${event.client_ip} ${event.country}`),
      },
      {
        title: "Request",
        cell: (event) => [clipped(`${event.method} ${event.path}`, "mono"), el("span", "narrow soft", client(event))],
      },
    ],
    rows,
    (event) => ({ class: "opens", click: open(event) }),
  );
}

/** @param {string} search @param {boolean} isFiltered @param {NodeInfo} node */
function emptyState(search, isFiltered, node) {
  if (!/^[0-9a-f]{24}$/i.test(search)) {
    return isFiltered
      ? empty("No event matches", "Try another filter.")
      : empty("No events yet", "Requests appear here as soon as a rule blocks, challenges, allows or monitors them.");
  }
  const reasons = [
    node.in_fleet && "another node served the request",
    "no rule acted on the request",
    "the event has expired",
    node.events_unstored > 0 && "the event was dropped by sampling during a flood",
  ];
  return empty(
    "No event has that reference id",
    `Perhaps ${reasons.filter(Boolean).join(", or ")}. Try searching for the visitor's IP address.`,
  );
}

/** @param {Context} context */
export async function events({ query, domain, node, every }) {
  const action = query.get("action") ?? "";
  const search = el("input", {
    class: "grow",
    type: "search",
    value: query.get("search") ?? "",
    placeholder: "Reference id, IP, path, rule or tag",
    "aria-label": "Filter",
  });
  const live = el("input", { class: "switch", type: "checkbox", role: "switch", checked: true });
  const [body, filters] = [el("section", { class: "card flush", "data-on-show": true }), el("div")];
  /** @type {WafEvent[]} */
  let rows = [];
  let hasMore = false;
  const redraw = redrawer(body, () => {
    const more =
      hasMore &&
      el(
        "div",
        "more",
        el(
          "button",
          { "data-key": "more", click: withErrorToast(() => ((live.checked = false), load(rows.at(-1)?.id))) },
          "Show older",
        ),
      );
    return rows.length
      ? [eventTable(rows), more]
      : emptyState(search.value.trim(), Boolean(search.value || action), node);
  });
  const load = async (/** @type {number | undefined} */ before) => {
    const asked = search.value;
    const page = await read("events", { domain: domain.id, search: asked, action, before });
    if (asked !== search.value) return;
    [rows, hasMore] = [before ? rows.concat(page) : page, page.length === PAGE_SIZE];
    redraw([rows.map(({ id }) => id), rows.length || asked]);
  };
  const drawFilters = () =>
    fill(
      filters,
      tabs(
        "Action",
        ACTIONS.map(([value, text]) => [
          link("events", { action: value, search: search.value }),
          text,
          value === action,
        ]),
      ),
    );
  let debounce = 0;
  search.addEventListener("input", () => {
    history.replaceState(null, "", link("events", { action, search: search.value }));
    drawFilters();
    clearTimeout(debounce);
    debounce = setTimeout(
      withErrorToast(() => load(undefined)),
      150,
    );
  });
  drawFilters();
  await every(
    1500,
    async () => (!body.isConnected || (live.checked && !document.querySelector("dialog"))) && load(undefined),
  );
  body.addEventListener(
    "shown",
    withErrorToast(async () => rows[0]?.reference_id === search.value.trim().toLowerCase() && openDetail(rows[0])),
  );
  const notes = [
    node.events_unstored > 0 &&
      `Events were sampled during a flood. Since start-up, ${number(node.events_unstored)} events have been counted in the totals but not listed here.`,
    !node.events_on_disk && "These events are stored in memory only, and are lost when celwall stops.",
  ];
  return [
    heading("Events", el("label", "row", live, "Live")),
    ...fleetNotice(node),
    el("div", "row filters", search, filters),
    body,
    el("p", "soft small", notes.filter(Boolean).join(" ")),
  ];
}
