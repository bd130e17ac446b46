// The editor's form for the conditions of a custom or firewall rule: a row for each, which can be added and removed.

import { conditionFields } from "./condition-fields.js";
import { fieldLabel, inMenuOrder, kindLabel } from "./condition-labels.js";
import { el, fill, select } from "./dom.js";
import { problemRegion } from "./problems.js";

/** @import {Condition, Schema} from "./api.js" */
/** @import {Place} from "./problems.js" */
/** @typedef {ReturnType<typeof conditionRow>} Row */

/** @param {string[]} kinds @param {string} chosen */
function kindMenu(kinds, chosen) {
  const groups = [...new Set(kinds.map((kind) => kindLabel(kind).group))];
  const option = (/** @type {string} */ kind) =>
    el("option", { value: kind, selected: kind === chosen }, kindLabel(kind).label);
  const options = groups.map((label) =>
    el("optgroup", { label }, kinds.filter((kind) => kindLabel(kind).group === label).map(option)),
  );
  return el("select", { "data-field": "kind", "aria-label": "Condition type" }, options);
}

/**
 * @param {Record<string, Schema>} schemas by kind
 * @param {string} firstKind
 * @param {Record<string, unknown>} given
 * @param {object} item rows that came from the same item of the rule's list share this
 */
function conditionRow(schemas, firstKind, given, item) {
  const kind = kindMenu(inMenuOrder(Object.keys(schemas)), firstKind);
  const negation = select(
    [
      ["false", ""],
      ["true", ""],
    ],
    String(given.negation ?? false),
    { "data-field": "negation", "aria-label": "Is or is not" },
  );
  const [title, body, hint] = [el("span", "caption grow"), el("div", "row fields"), el("p", "hint")];
  const remove = el("button", { type: "button", class: "remove" }, "Remove");
  const problems = problemRegion();
  const node = el(
    "div",
    { class: "condition", role: "group" },
    el("div", "row head", title, remove),
    el("div", "row subject", kind, negation),
    body,
    hint,
    problems,
  );
  // What was typed is kept for each kind, since the arrow keys pass through kinds on the way to another.
  const byKind = { [firstKind]: conditionFields(firstKind, schemas[firstKind], given) };
  const fields = () => (byKind[kind.value] ??= conditionFields(kind.value, schemas[kind.value], {}));
  const arrange = () => {
    const { verbs = ["is", "is not"], hint: text = "" } = kindLabel(kind.value);
    verbs.forEach((verb, at) => (negation.options[at].text = verb));
    negation.hidden = !schemas[kind.value].properties.negation;
    [hint.textContent, hint.hidden] = [text, !text];
    fill(body, fields().nodes);
  };
  kind.addEventListener("change", arrange);
  arrange();
  const value = () => ({ ...fields().value(), ...(!negation.hidden && { negation: negation.value === "true" }) });
  return { node, title, remove, kind, item, fields, problems, value };
}

/** Puts rows back into the items that they came from. An item holds each kind only once. @param {Row[]} rows */
function itemsOf(rows) {
  /** @type {Row[][]} */
  const items = [];
  for (const row of rows) {
    const last = items.at(-1);
    if (last?.every(({ item, kind }) => item === row.item && kind.value !== row.kind.value)) last.push(row);
    else items.push([row]);
  }
  return items;
}

/** @param {Schema} schema that of the rule's `conditions` @param {Condition[]} [given] */
export function conditionsForm(schema, given = []) {
  const [schemas, max] = [schema.items.properties, schema.maxItems ?? Infinity];
  const blankRow = () => conditionRow(schemas, inMenuOrder(Object.keys(schemas))[0], {}, {});
  let rows = given.flatMap((item) =>
    Object.entries(item).map(([kind, fields]) => conditionRow(schemas, kind, fields, item)),
  );
  if (!rows.length) rows = [blankRow()];

  const list = el("div", "stack conditions");
  const add = el("button", { type: "button", id: "add-condition" }, "Add a condition");
  const note = el("span", "soft small");
  const node = el("div", "stack conditions", list, max > 1 && el("div", "row", add, note));
  const draw = () => {
    rows.forEach((row, at) => {
      row.title.textContent = row.node.ariaLabel = max > 1 ? `Condition ${at + 1}` : "Condition";
      row.remove.ariaLabel = `Remove condition ${at + 1}`;
      row.remove.hidden = rows.length === 1;
      row.remove.onclick = () =>
        change(
          rows.filter((other) => other !== row),
          at,
        );
    });
    fill(
      list,
      rows.map((row) => row.node),
    );
    add.disabled = itemsOf(rows).length >= max;
    note.textContent = add.disabled
      ? `All conditions must match. You can add up to ${max}.`
      : rows.length > 1
        ? "All conditions must match."
        : "";
  };
  const change = (/** @type {Row[]} */ changed, /** @type {number} */ focused) => {
    rows = changed;
    draw();
    rows[Math.min(focused, rows.length - 1)].kind.focus();
    node.dispatchEvent(new Event("input", { bubbles: true }));
  };
  add.addEventListener("click", () => change([...rows, blankRow()], rows.length));
  draw();

  /** Finds what a path into the conditions points at. @param {(string | number)[]} path @returns {Place} */
  const locate = ([index, kind, name, position]) => {
    const item = itemsOf(rows)[Number(index)];
    if (!item) return { label: "Conditions" };
    const row = item.find((row) => row.kind.value === kind) ?? item[0];
    const words = name === undefined ? kindLabel(row.kind.value) : fieldLabel(row.kind.value, String(name));
    const entry =
      position === undefined ? undefined : /** @type {Record<string, any>} */ (row.value())[name]?.[position];
    return {
      ...words,
      label: `${row.title.textContent}, ${words.label}`,
      entry,
      control: row.fields().control(name),
      region: row.problems,
    };
  };
  return {
    node,
    locate,
    value: () => itemsOf(rows).map((item) => Object.fromEntries(item.map((row) => [row.kind.value, row.value()]))),
    isComplete: () => rows.every((row) => row.fields().isComplete()),
  };
}
