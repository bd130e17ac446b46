// Shows a draft's errors and warnings in the form's own words, and marks the controls that they are about.

import { el, fill, notice } from "./dom.js";

/** @import {FieldError} from "./api.js" */
/**
 * @typedef {{is_error: boolean, message: string, help?: string | null, excerpt?: string[], loc?: (string | number)[] |
 *   null}} Problem
 */
/**
 * The part of the form that a problem is about. `entry` is the item of a list that is wrong, and `format` completes
 * "must be".
 * @typedef {{label: string, control?: HTMLElement | null, region?: HTMLElement, entry?: unknown, format?: string}}
 *   Place
 */

const DURATION = "a number followed by s, m, h or d, such as 10m";

/**
 * The label, the control's name and the format of the fields that are not conditions, by the API's name.
 * @type {Record<string, string[]>}
 */
const FIELDS = {
  name: ["Name", "name", `letters, digits, spaces and . : ' " ; < > ? & | \\ only`],
  description: ["Description", "description"],
  action_duration: ["Penalty duration", "penalty", DURATION],
  duration: ["Duration", "duration", DURATION],
  tags: ["Tags", "tags"],
  action: ["Action", "action"],
};

/**
 * Turns an error of the API into a problem. The lines after its first quote the JSON.
 * @param {FieldError} error
 * @returns {Problem}
 */
export const asProblem = ({ loc, detail }) => ({
  is_error: true,
  message: detail.split("\n")[0],
  loc: loc.filter((step) => step !== "body"),
});

/** @param {string} message @param {Place} place */
function reworded(message, { entry, format }) {
  const subject = entry !== undefined && message.startsWith("must ") ? `“${entry}” ` : "";
  if (format && message.startsWith("must match the pattern")) return `${subject}must be ${format}`;
  if (message.startsWith("must be one of"))
    return `${subject}cannot be saved from the console, so choose another value`;
  return (
    subject +
    message
      .replace("; use `negation`, or", "; choose “is not”, or write")
      .replace("a `url` regex", "this regex")
      .replace("must have at least 1 item", "choose at least one")
  );
}

/** A place for problems, whose changes a screen reader announces. */
export const problemRegion = () => el("div", { class: "stack problems", "aria-live": "polite" });

/** @param {HTMLFormElement} form @param {(path: (string | number)[]) => Place | undefined} locateCondition */
export function problemList(form, locateCondition) {
  const node = problemRegion();
  /** @param {Problem} problem @returns {Place | undefined} */
  const placeOf = ({ loc }) => {
    if (loc?.[0] === "conditions") return locateCondition(loc.slice(1));
    const key = loc?.filter((step) => Object.hasOwn(FIELDS, step)).at(-1);
    if (!key) return undefined;
    const [label, name, format] = FIELDS[key];
    return { label, format, control: /** @type {HTMLElement | null} */ (form.querySelector(`[name=${name}]`)) };
  };
  const add = (/** @type {Problem} */ problem) => {
    const [{ is_error, message, help, excerpt }, place] = [problem, placeOf(problem)];
    if (is_error) place?.control?.setAttribute("aria-invalid", "true");
    const snippet = excerpt?.[1] && el("pre", {}, excerpt[0], el("mark", {}, excerpt[1]), excerpt[2]);
    const text = place ? [el("strong", {}, `${place.label}: `), reworded(message, place)] : [message];
    (place?.region ?? node).append(
      notice(is_error ? "bad" : "wary", ...text, help && el("span", "soft", ` — ${help}`), snippet),
    );
  };
  /** @param {Problem[]} problems @param {string} [otherwise] what to say if there are none */
  const show = (problems, otherwise) => {
    form.querySelectorAll("[aria-invalid]").forEach((control) => control.removeAttribute("aria-invalid"));
    form.querySelectorAll(".problems").forEach((region) => fill(region));
    problems.forEach(add);
    if (otherwise && !problems.length) fill(node, el("p", "soft small", otherwise));
  };
  return { node, show };
}
