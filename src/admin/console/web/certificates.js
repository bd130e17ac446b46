// The Overview's table of certificates, and its notices of those that need attention.

import { badge, clipped, el, notice, table } from "./dom.js";
import { clock } from "./format.js";

/**
 * @typedef {{names: string[], source: "acme" | "file", valid_from: string | null, expires: string | null,
 *   next_order: string | null, failures: number, error: string | null}} Certificate
 */

/** More notices than this would bury the page, and the table shows every failure. */
const MAX_NOTICES = 3;

/** @param {string} time */
const date = (time) => el("span", { title: time }, new Date(time).toLocaleDateString("en-GB", { dateStyle: "medium" }));

/** @param {Certificate} certificate */
const nameOf = ({ names }) => names.join(", ") || "A certificate without a name";

/** Its state, and the tone in which to show it. @param {Certificate} certificate @returns {[string, string]} */
function stateOf({ valid_from, expires, failures }) {
  if (!valid_from || !expires) return failures ? ["bad", "failed"] : ["wary", "ordering"];
  const [left, lifetime] = [Date.parse(expires) - Date.now(), Date.parse(expires) - Date.parse(valid_from)];
  if (left <= 0) return ["bad", "expired"];
  if (failures) return ["wary", "not renewed"];
  // The alert rules use the same margin.
  return left < Math.min(lifetime / 12, 14 * 86400000) ? ["wary", "expiring"] : ["good", "valid"];
}

/** @param {Certificate[]} certificates */
export function certificateNotices(certificates) {
  const notices = certificates.flatMap((certificate) => {
    const [[tone, state], { error, next_order }] = [stateOf(certificate), certificate];
    const next = next_order ? ` The next attempt is at ${clock(Date.parse(next_order))}.` : "";
    if (error)
      return [
        notice(
          tone,
          el("strong", {}, `The certificate order for ${nameOf(certificate)} failed.${next}`),
          el("p", {}, error),
        ),
      ];
    if (state === "expired") return [notice(tone, `The certificate for ${nameOf(certificate)} has expired.`)];
    return state === "expiring" ? [notice(tone, `The certificate for ${nameOf(certificate)} expires soon.`)] : [];
  });
  return notices.slice(0, MAX_NOTICES);
}

/** @param {Certificate} certificate */
function renewal({ source, next_order }) {
  if (source === "file") return el("span", "soft", "None (loaded from a file)");
  return next_order ? date(next_order) : "Now";
}

/** @param {Certificate[]} certificates */
export function certificateTable(certificates) {
  const rows = table(
    [
      { title: "Certificate", cell: (certificate) => clipped(nameOf(certificate), "mono") },
      { title: "Next order", class: "wide", cell: renewal },
      { title: "Expires", width: 125, cell: ({ expires }) => expires && date(expires) },
      { title: "State", width: 110, cell: (certificate) => badge(...stateOf(certificate)) },
    ],
    certificates,
    ({ error }) => ({ title: error ?? undefined }),
  );
  return certificates.length > 0 && el("section", { class: "card flush", "aria-label": "Certificates" }, rows);
}
