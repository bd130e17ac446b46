// DOM helpers. Nothing in the console parses markup, so text from a client can never become HTML.

/** @typedef {Node | string | false | null | undefined} Child */
/** @typedef {Record<string, string | number | boolean | undefined | ((event: any) => void)>} Attributes */

/**
 * Creates an element. An attribute whose value is a function becomes a listener for the event of that name.
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Attributes | string} [attributes] or just the class
 * @param {...(Child | Child[])} children
 */
export function el(tag, attributes = {}, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(typeof attributes === "string" ? { class: attributes } : attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else if (value !== false && value !== undefined) node.setAttribute(name, value === true ? "" : String(value));
  }
  fill(node, ...children);
  return node;
}

/** @param {Element} node @param {...(Child | Child[])} children */
export function fill(node, ...children) {
  node.replaceChildren(...children.flat().flatMap((child) => (child ? [child] : [])));
}

/**
 * Redraws only if the data has changed, and restores the focus to the control with the same `data-key`.
 * @template T
 * @param {Element} node
 * @param {(data: T) => Child | Child[]} draw
 */
export function redrawer(node, draw) {
  let drawn = "";
  return (/** @type {T} */ data) => {
    if (JSON.stringify(data) === drawn) return;
    drawn = JSON.stringify(data);
    const key = node.contains(document.activeElement) && document.activeElement?.getAttribute("data-key");
    fill(node, draw(data));
    if (key)
      /** @type {HTMLElement | null} */ (node.querySelector(`[data-key="${CSS.escape(key)}"]`))?.focus({
        preventScroll: true,
      });
  };
}

/** @param {string} tone @param {string} [text] */
export const badge = (tone, text = tone) => el("span", `badge ${tone}`, text);

/** @param {string} tone @param {...Child} content */
export const notice = (tone, ...content) => el("div", `notice ${tone}`, ...content);

/** @param {string} title @param {string} advice */
export const empty = (title, advice) => el("div", "empty", el("h2", {}, title), el("p", {}, withCode(advice)));

/** Shows the parts of a text that are between backticks as code. @param {string} text */
export const withCode = (text) => text.split("`").map((part, index) => (index % 2 ? el("code", {}, part) : part));

/** @param {string} label @param {HTMLElement} control */
export const field = (label, control) => el("label", "field", el("span", {}, label), control);

/** @param {string} title @param {...Child} controls */
export const heading = (title, ...controls) =>
  el("div", "row", el("h1", { class: "grow", tabindex: -1 }, title), ...controls);

/** @param {[string, Child | Child[]][]} rows those without a value are left out */
export const facts = (rows) =>
  el(
    "dl",
    "facts",
    rows.flatMap(([name, value]) => (value ? [el("dt", {}, name), el("dd", {}, value)] : [])),
  );

/** Choices that are labelled with their own values. @param {string[]} values @returns {[string, string][]} */
export const named = (values) => values.map((value) => [value, value]);

/** @param {[string, string][]} choices value and label @param {string} chosen @param {Attributes} [attributes] */
export function select(choices, chosen, attributes = {}) {
  return el(
    "select",
    attributes,
    choices.map(([value, label]) => el("option", { value, selected: value === chosen }, label)),
  );
}

/** @param {string} label @param {[string, string, boolean][]} links address, text, and whether it is current */
export function tabs(label, links) {
  return el(
    "nav",
    { class: "tabs", "aria-label": label },
    links.map(([href, text, current]) => el("a", { href, "aria-current": current && "true" }, text)),
  );
}

/**
 * @template T
 * @param {{title: string, width?: number, class?: string, cell: (item: T) => Child | Child[]}[]} columns
 * @param {T[]} items
 * @param {(item: T) => Attributes} [row]
 */
export function table(columns, items, row = () => ({})) {
  const heads = columns.map((column) => {
    const head = el("th", { scope: "col", class: column.class }, column.title);
    head.style.width = column.width ? `${column.width}px` : "";
    return head;
  });
  const rows = items.map((item) =>
    el(
      "tr",
      row(item),
      columns.map((column) => el("td", { class: column.class }, column.cell(item))),
    ),
  );
  return el("table", {}, el("thead", {}, el("tr", {}, heads)), el("tbody", {}, rows));
}

/** @param {string} text @param {string} [style] */
export const clipped = (text, style = "") => el("span", { class: `clip ${style}`, title: text }, text);

/** @param {string} message */
export function toast(message) {
  document.querySelector(".toast")?.remove();
  const node = el("div", { class: "toast", role: "status", popover: "manual" }, message);
  document.body.append(node);
  node.showPopover();
  setTimeout(() => node.remove(), 5000);
}

/** Wraps an async listener so that its error is shown in a toast. @param {(event: any) => Promise<unknown>} work */
export const withErrorToast = (work) => (/** @type {Event} */ event) =>
  work(event).catch((error) => toast(error.message));

/** Returns a view's URL. @param {string} view @param {Record<string, string | number | undefined>} [parameters] */
export function link(view, parameters = {}) {
  const given = Object.entries(parameters).flatMap(([name, value]) => (value ? [[name, String(value)]] : []));
  return `#/${view}${given.length ? "?" : ""}${new URLSearchParams(given)}`;
}

/**
 * Links to an address's page.
 * @param {string} ip
 * @param {string} [text]
 * @param {string} [key] which of a list's links this is
 */
export const addressLink = (ip, text = ip, key = ip) =>
  el("a", { href: link("address", { ip }), "data-key": `address ${key}` }, clipped(text, "mono"));

/** Links to the rule that set a penalty or a tag. @param {{rule_id: number, rule_name: string | null}} record */
export const ruleLink = ({ rule_id, rule_name }) =>
  rule_name
    ? el("a", { href: link("rule", { id: rule_id }), "data-key": `rule ${rule_id}` }, clipped(rule_name))
    : el("span", "soft", "A deleted rule");
