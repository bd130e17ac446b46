// The controls for the fields of one condition, chosen by each field's schema.

import { joinList, splitList } from "./comma-list.js";
import { choiceLabel, fieldLabel } from "./condition-labels.js";
import { el, field, select } from "./dom.js";

/** @import {Schema} from "./api.js" */
/** @import {FieldLabel} from "./condition-labels.js" */
/** @typedef {{node: HTMLElement, control: HTMLElement, read: () => string | number | (string | number)[]}} Control */
/** @typedef {FieldLabel & {name: string, schema: Schema, isRequired: boolean}} Field */

let hintCount = 0;

/** Text that is not a number stays text, so that the error can quote it. @param {Schema} schema @param {string} text */
const typed = (schema, text) => (schema.type === "integer" && /^\d+$/.test(text) ? Number(text) : text);

/**
 * A rule from the file may have a value that the API does not offer.
 * @param {string[]} offered
 * @param {string[]} given
 */
const withGiven = (offered, given) => [...new Set([...offered, ...given])];

/** @param {Field} field @param {string[]} offered @param {string[]} given @returns {Control} */
function checkboxes({ name, label }, offered, given) {
  const boxes = withGiven(offered, given).map((value) =>
    el("input", { type: "checkbox", value, checked: given.includes(value) }),
  );
  const choices = el(
    "div",
    "choices",
    boxes.map((box) => el("label", {}, box, choiceLabel(name, box.value))),
  );
  const node = el("fieldset", { "data-field": name }, el("legend", {}, label), choices);
  return { node, control: boxes[0], read: () => boxes.filter((box) => box.checked).map((box) => box.value) };
}

/** @param {Field} field @param {string[]} offered @param {string} given @returns {Control} */
function menu({ name, label }, offered, given) {
  const control = select(
    withGiven(offered, [given]).map((value) => [value, choiceLabel(name, value)]),
    given,
    { "data-field": name },
  );
  return { node: el("div", "short", field(label, control)), control, read: () => control.value };
}

/** @param {Field} field @param {any} given @returns {Control} */
function textBox({ name, label, hint, example, schema, isRequired }, given = "") {
  const [isList, isNumber] = [schema.type === "array", schema.type === "integer"];
  const note = isList ? `Up to ${schema.maxItems}, separated by commas.` : hint;
  const noteNode = note ? el("p", { class: "hint", id: `hint-${++hintCount}` }, note) : undefined;
  const control = el("input", {
    "data-field": name,
    value: isList ? joinList(given || []) : given,
    placeholder: example,
    required: isRequired,
    "aria-describedby": noteNode?.id,
    ...(isNumber
      ? { type: "number", min: schema.minimum, max: schema.maximum }
      : { spellcheck: "false", autocapitalize: "off", autocomplete: "off" }),
  });
  const read = () =>
    isList ? splitList(control.value).map((item) => typed(schema.items, item)) : typed(schema, control.value);
  return { node: el("div", isNumber ? "short" : "", field(label, control), noteNode), control, read };
}

/** @param {Field} field @param {any} given */
function controlFor(field, given) {
  const { schema } = field;
  if (schema.enum) return menu(field, schema.enum, given ?? (schema.enum.includes("GET") ? "GET" : schema.enum[0]));
  return schema.items?.enum ? checkboxes(field, schema.items.enum, given ?? []) : textBox(field, given);
}

/**
 * Builds the controls of one kind of condition, except for its negation.
 * @param {string} kind @param {Schema} kindSchema @param {Record<string, unknown>} given
 */
export function conditionFields(kind, kindSchema, given) {
  const names = Object.keys(kindSchema.properties).filter((name) => name !== "negation");
  // "Containing" reads best just before the text that it is about.
  if (names.at(-1) === "match_type") names.splice(-2, 2, "match_type", names[names.length - 2]);
  const fields = names.map((name) => {
    const schema = kindSchema.properties[name];
    const mayBeLeftOut = !kindSchema.required.includes(name) && schema.default === undefined;
    const mayBeEmpty = schema.type === "string" && !schema.minLength && !("anyOf" in schema);
    const isRequired = !mayBeLeftOut && !mayBeEmpty;
    const { node, control, read } = controlFor(
      { ...fieldLabel(kind, name), name, schema, isRequired },
      given[name] ?? schema.default,
    );
    const first = JSON.stringify(read());
    // A control cannot hold everything, such as a line break, so a value that was not edited is passed on as it came.
    const isKept = () => name in given && JSON.stringify(read()) === first;
    const isBlank = () => String(read()) === "";
    const value = () => (isKept() ? given[name] : mayBeLeftOut && isBlank() ? undefined : read());
    return { name, node, control, value, isMissing: () => isRequired && isBlank() && !isKept() };
  });
  return {
    nodes: fields.map(({ node }) => node),
    value: () => Object.fromEntries(fields.map(({ name, value }) => [name, value()])),
    isComplete: () => !fields.some(({ isMissing }) => isMissing()),
    /** The control of a field, or else the condition's first. @param {unknown} wanted */
    control: (wanted) => (fields.find(({ name }) => name === wanted) ?? fields[0]).control,
  };
}
