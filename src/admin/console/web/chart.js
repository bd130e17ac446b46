// The traffic chart: stacked bars over time. The pointer or the arrow keys select a bar to show its numbers.

import { el, fill } from "./dom.js";
import { clock, compact, number } from "./format.js";

/** @typedef {{start: number, blocked: number, challenged: number, passed: number}} Bar */

export const SERIES = /** @type {const} */ (["blocked", "challenged", "passed"]);

/** Rounds up to a number whose half is round too, for the axis. @param {number} value */
function ceiling(value) {
  const power = 10 ** Math.floor(Math.log10(Math.max(value, 1)));
  return [2, 4, 6, 8, 10].map((step) => step * power).find((round) => round >= value) ?? value;
}

/** @param {Bar[]} bars */
export function chart(bars) {
  const top = ceiling(Math.max(...bars.map((bar) => bar.passed + bar.blocked + bar.challenged)));
  const reading = el("span", { class: "soft small", "aria-live": "polite" });
  let chosen = bars.length;
  const choose = (/** @type {number} */ index) => {
    chosen = index;
    columns.forEach((column, at) => column.classList.toggle("chosen", at === index));
    const bar = bars[index];
    fill(
      reading,
      bar && `${clock(bar.start, false)} · ${SERIES.map((name) => `${number(bar[name])} ${name}`).join(" · ")}`,
    );
  };
  const columns = bars.map((bar, index) => {
    const segments = SERIES.filter((name) => bar[name] > 0).map((name) => {
      const segment = el("div", name);
      segment.style.height = `${(100 * bar[name]) / top}%`;
      return segment;
    });
    return el("div", { class: "bar", pointerenter: () => choose(index) }, segments);
  });
  const keydown = (/** @type {KeyboardEvent} */ { key }) => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[key];
    if (step) choose(Math.max(0, Math.min(bars.length - 1, chosen + step)));
  };
  const figure = el(
    "div",
    {
      class: "chart",
      tabindex: 0,
      role: "group",
      "aria-label": "Requests over time. Use the arrow keys to select a bar.",
      "data-key": "chart",
      keydown,
    },
    el(
      "div",
      "scale",
      [top, top / 2, 0].map((value) => el("span", {}, compact(value))),
    ),
    el("div", { class: "bars", pointerleave: () => choose(bars.length) }, columns),
    el(
      "div",
      "times",
      [0, 1, 2, 3].map((third) =>
        el("span", {}, clock(bars[Math.round((third * (bars.length - 1)) / 3)].start, false)),
      ),
    ),
  );
  return el("section", "card stack", el("div", "row", el("h2", "grow", "Traffic"), reading), figure);
}
