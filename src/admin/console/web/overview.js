// The Overview view: traffic totals, the chart, the top rules and clients, the origins' health and the certificates.

import { read } from "./api.js";
import { certificateNotices, certificateTable } from "./certificates.js";
import { SERIES, chart } from "./chart.js";
import { badge, clipped, el, heading, link, redrawer, table, tabs } from "./dom.js";
import { fleetNotice } from "./events.js";
import { floodCard } from "./flood.js";
import { country, number } from "./format.js";

/** @typedef {{name: string, count: number}} Top */
/**
 * @typedef {{start: number, step: number, bars: number, traffic: {start: number, action: string, count: number}[],
 *   rules: Top[], addresses: Top[], countries: Top[], paths: Top[], origins: {route: string | null, origin: string,
 *   address: string | null, is_up: boolean}[], certificates: import("./certificates.js").Certificate[]}} Overview
 */

const RANGES = /** @type {const} */ ([
  [60, "1 hour"],
  [1440, "24 hours"],
  [10080, "7 days"],
]);

/** @param {Overview} data */
function barsOf({ start, step, bars, traffic }) {
  const all = Array.from({ length: bars }, (_, at) => ({
    start: start + at * step,
    passed: 0,
    blocked: 0,
    challenged: 0,
  }));
  for (const row of traffic) {
    const bar = all[Math.min(bars - 1, (row.start - start) / step)];
    bar[
      ["pass", "allow"].includes(row.action)
        ? "passed"
        : ["captcha", "handshake"].includes(row.action)
          ? "challenged"
          : "blocked"
    ] += row.count;
  }
  return all;
}

/**
 * @param {string} title
 * @param {Top[]} rows
 * @param {{label?: (name: string) => string, href?: (name: string) => string}} [options]
 */
function top(title, rows, { label = (name) => name, href = (search) => link("events", { search }) } = {}) {
  const items = rows.map(({ name, count }) => {
    const item = el(
      "a",
      { href: href(name), "data-key": title + name },
      clipped(label(name), "name grow"),
      el("span", "number", number(count)),
    );
    item.style.setProperty("--share", `${(100 * count) / rows[0].count}%`);
    return el("li", {}, item);
  });
  return el(
    "section",
    "card stack",
    el("h2", {}, title),
    items.length ? el("ol", "top", items) : el("p", "soft", "No rule has acted in this period."),
  );
}

/** @param {Overview} data */
function draw(data) {
  const bars = barsOf(data);
  const totals = SERIES.map((name) => bars.reduce((sum, bar) => sum + bar[name], 0));
  const all = totals.reduce((sum, count) => sum + count);
  const tile = (/** @type {number} */ at) =>
    el(
      "div",
      { class: `card ${SERIES[at]}`, id: SERIES[at] },
      el("span", "soft", el("span", "swatch"), SERIES[at][0].toUpperCase() + SERIES[at].slice(1)),
      el("strong", {}, number(totals[at])),
      el("span", "soft small", all ? `${((100 * totals[at]) / all).toFixed(1)}% of requests` : "None yet"),
    );
  const requests = el(
    "div",
    "card",
    el("span", "soft", "Requests"),
    el("strong", {}, number(all)),
    el(
      "span",
      "soft small",
      all ? `${number(Math.round((all * 60000) / (data.step * data.bars)))} per minute` : "None yet",
    ),
  );
  const hasRoutes = data.origins.some(({ route }) => route);
  const routeColumn = {
    title: "Route",
    cell: (/** @type {{route: string | null}} */ { route }) =>
      route ? clipped(route, "mono") : clipped("Other paths", "soft"),
  };
  const origins = table(
    [
      ...(hasRoutes ? [routeColumn] : []),
      { title: "Origin", cell: ({ origin }) => clipped(origin, "mono") },
      {
        title: "Address",
        class: hasRoutes ? "wide" : undefined,
        cell: ({ address }) => clipped(address ?? "Host name does not resolve", "mono soft"),
      },
      { title: "Health", width: 80, cell: ({ is_up }) => (is_up ? badge("good", "up") : badge("bad", "down")) },
    ],
    data.origins,
  );
  const addresses = top("Top IP addresses", data.addresses, { href: (ip) => link("address", { ip }) });
  return [
    ...certificateNotices(data.certificates),
    el("div", "tiles", requests, [2, 0, 1].map(tile)),
    chart(bars),
    el(
      "div",
      "tops",
      top("Top rules", data.rules),
      addresses,
      top("Top countries", data.countries, { label: country }),
      top("Top paths", data.paths),
    ),
    el("section", { class: "card flush", "aria-label": "Origins" }, origins),
    certificateTable(data.certificates),
  ];
}

/** @param {import("./api.js").Context} context */
export async function overview(context) {
  const { query, domain, node, every } = context;
  const [minutes] = RANGES.find(([range]) => String(range) === query.get("minutes")) ?? RANGES[0];
  const body = el("div", "stack");
  const redraw = redrawer(body, draw);
  const flood = floodCard(context);
  await Promise.all([
    every(minutes === 60 ? 3000 : 30000, async () => redraw(await read("overview", { domain: domain.id, minutes }))),
    every(3000, flood.load),
  ]);
  const ranges = tabs(
    "Period",
    RANGES.map(([range, text]) => [link("overview", { minutes: range }), text, range === minutes]),
  );
  return [heading("Overview", ranges), ...fleetNotice(node), flood.section, body];
}
