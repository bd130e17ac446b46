// The editor's controls for the request on which a draft is tried.

import { el, field } from "./dom.js";

/** @import {WafEvent} from "./api.js" */

/** @param {string} text lines of `Name: value` */
function headersOf(text) {
  /** @type {Record<string, string[]>} */
  const headers = Object.create(null);
  for (const [, name, value] of text.matchAll(/^\s*([^:\n]+):?(.*)$/gm))
    (headers[name.trim()] ??= []).push(value.trim());
  return headers;
}

/** Builds the sample request's controls. `value` reads them. @param {WafEvent | undefined} event */
export function sampleForm(event) {
  const path = event?.path.split("/").map(encodeURIComponent).join("/") ?? "/";
  const method = el("input", { name: "method", value: event?.method ?? "GET" });
  const url = el("input", { name: "url", class: "mono", value: path, spellcheck: "false" });
  const ip = el("input", { name: "ip", class: "mono", value: event?.client_ip ?? "192.0.2.1" });
  const repeat = el("input", { name: "repeat", type: "number", min: 1, max: 10000, value: 1 });
  const known = [event?.host && `Host: ${event.host}`, `User-Agent: ${event?.user_agent ?? navigator.userAgent}`];
  const headers = el("textarea", { name: "headers", rows: 3, spellcheck: "false" }, known.filter(Boolean).join("\n"));
  const [body, responseHeaders, responseBody] = ["body", "response-headers", "response-body"].map((name) =>
    el("textarea", { name, rows: 2, spellcheck: "false" }),
  );
  const status = el("input", { name: "response-status", type: "number", min: 100, max: 999, value: 200 });
  const rest = el(
    "div",
    "stack",
    field("Headers", headers),
    field("Body", body),
    field("Response status", status),
    field("Response headers", responseHeaders),
    field("Response body", responseBody),
  );
  const node = el(
    "div",
    "stack",
    field("URL", url),
    el("div", "row", field("Method", method), field("Client IP address", ip), field("Number of requests", repeat)),
    el("details", {}, el("summary", {}, "Headers, body and response"), rest),
    event && el("p", "soft small", "Filled in from the event. Events do not record the query string, cookies or body."),
  );
  const value = () => ({
    repeat: Math.min(10000, Math.max(1, Math.round(repeat.valueAsNumber) || 1)),
    sample: {
      request: {
        method: method.value.trim(),
        url: url.value.trim() || "/",
        ip: ip.value,
        headers: headersOf(headers.value),
        body: body.value || undefined,
      },
      response: { status: status.value || 200, headers: headersOf(responseHeaders.value), body: responseBody.value },
    },
  });
  return { node, value };
}
