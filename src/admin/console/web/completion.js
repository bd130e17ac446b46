// Completes the rule language's members, from the API's descriptor.

import { el, fill } from "./dom.js";

/** @typedef {{name: string, attrs: {name: string, type: string, description: string, hint: string}[]}} Container */
/** @typedef {{label: string, about: string, insert: string}} Choice */

/**
 * @param {string} before the text up to the caret
 * @param {Container[]} objects
 * @returns {[string, Choice[]]} what is typed, and what it may become
 */
function choicesFor(before, objects) {
  const isInText = /['"]/.test(before.replace(/'(\\.|[^'\\])*'|"(\\.|[^"\\])*"/g, ""));
  const [typed, object, member] = (!isInText && /(?<![\w.])(\w+)(?:\.(\w*))?$/.exec(before)) || [""];
  if (!typed) return ["", []];
  if (member === undefined) {
    return [
      typed,
      objects
        .filter(({ name }) => name.startsWith(object))
        .map(({ name }) => ({ label: name, about: "", insert: `${name}.` })),
    ];
  }
  const members =
    objects
      .find(({ name }) => name === object)
      ?.attrs.filter(({ name, hint }) => name.startsWith(member) && hint !== typed) ?? [];
  return [typed, members.map(({ name, description, hint }) => ({ label: name, about: description, insert: hint }))];
}

/**
 * Returns the list of completions, to be placed just under the input.
 * @param {HTMLTextAreaElement} input
 * @param {Container[]} objects
 */
export function completer(input, objects) {
  const list = el("ul", {
    class: "completions",
    id: "completions",
    role: "listbox",
    "aria-label": "Completions",
    hidden: true,
  });
  /** @type {[string, Choice[]]} */
  let [typed, choices] = ["", []];
  let chosen = 0;
  const accept = (/** @type {Choice} */ { insert }) => {
    const start = input.selectionStart - typed.length;
    input.setRangeText(insert, start, input.selectionStart, "end");
    // An example's first argument is left selected, to be typed over.
    const example = /'([^']*)'/.exec(insert);
    if (example) input.setSelectionRange(start + example.index + 1, start + example.index + example[0].length - 1);
    input.dispatchEvent(new Event("input", { bubbles: true }));
  };
  const draw = () => {
    const item = (/** @type {Choice} */ choice, /** @type {number} */ at) => {
      const pointerdown = (/** @type {Event} */ event) => (event.preventDefault(), accept(choice));
      return el(
        "li",
        { id: `completion-${at}`, role: "option", "aria-selected": String(at === chosen), pointerdown },
        el("code", {}, choice.label),
        el("span", "soft small clip", choice.about),
      );
    };
    fill(list, choices.map(item));
    list.hidden = !choices.length;
    input.setAttribute("aria-activedescendant", choices.length ? `completion-${chosen}` : "");
    list.children[chosen]?.scrollIntoView({ block: "nearest" });
  };
  const close = () => {
    choices = [];
    draw();
  };
  input.setAttribute("aria-controls", list.id);
  input.setAttribute("aria-autocomplete", "list");
  input.addEventListener("blur", close);
  input.addEventListener("click", close);
  input.addEventListener("input", () => {
    [typed, choices] = choicesFor(input.value.slice(0, input.selectionStart), objects);
    chosen = 0;
    draw();
  });
  input.addEventListener("keydown", (event) => {
    if (!choices.length) return;
    const step = { ArrowDown: 1, ArrowUp: choices.length - 1 }[event.key];
    if (step) {
      chosen = (chosen + step) % choices.length;
      draw();
    } else if (event.key === "Enter" || (event.key === "Tab" && !event.shiftKey)) accept(choices[chosen]);
    else return ["Escape", "ArrowLeft", "ArrowRight", "Home", "End"].includes(event.key) ? close() : undefined;
    event.preventDefault();
  });
  return list;
}
