// The API client, and the types of its responses. The token is kept in this tab only, and is sent only in a header.

/** @typedef {{id: number, name: string, status: string}} Domain */
/**
 * @typedef {{name: string, version: string, actions: Record<string, unknown>, in_fleet: boolean, trouble: string |
 *   null, config_valid: boolean, events_on_disk: boolean, events_unstored: number, untrusted_proxies: {addresses:
 *   string[], header: string, line: string, required_header: string | null} | null, floods: {domain: string, domain_id:
 *   number, start: string, enforced: boolean}[]}} NodeInfo
 */
/**
 * What a view is given. `every` runs its work at once, and then repeats it until the user leaves the view. `reloadNode`
 * updates the banners.
 * @typedef {{query: URLSearchParams, domain: Domain, node: NodeInfo, every: (millis: number, work: () =>
 *   Promise<unknown>) => Promise<void>, reloadNode: () => Promise<void>}} Context
 */
/**
 * @typedef {{id: number, kind: string, name: string, description: string, enabled: boolean, phase: string, expression:
 *   string, source?: string, conditions?: Condition[], action: Record<string, any>, file?: string, hits: number,
 *   warnings: string[], is_built_in?: boolean}} Rule
 */
/**
 * @typedef {{id: number, time: number, weight: number, reference_id: string, domain: string, domain_id: number,
 *   rule_id: number, rule_name: string, phase: string, action: string, enforced: boolean, client_ip: string, country:
 *   string, method: string, host: string, path: string, status: number | null, user_agent: string, tags: string[],
 *   detections: {tag: string, field: string, reason?: string}[], exemptions: Exemption[]}} WafEvent
 */
/** @typedef {Record<string, Record<string, any>>} Condition the fields of one kind of condition, or of several kinds */
/** @typedef {{loc: (string | number)[], detail: string}} FieldError */
/**
 * The parts of JSON Schema that the API's description uses.
 * @typedef {{type: string, properties: Record<string, Schema>, required: string[], items: Schema, enum?: string[],
 *   default?: unknown, minLength?: number, minimum?: number, maximum?: number, maxItems?: number}} Schema
 */
/** @typedef {{path: string, when?: string, field: string | string[], tags?: string | string[]}} Exemption */
/**
 * @typedef {{ip: string, prefix: number | null, country: string, domain_id: number, enforced: boolean, rule_id: number,
 *   rule_name: string | null, since: number, until: number}} Penalty
 */

const TOKEN = "celwall-token";

export const isSignedIn = () => sessionStorage.getItem(TOKEN) !== null;

/** @param {string | null} token */
export function setToken(token) {
  if (token === null) sessionStorage.removeItem(TOKEN);
  else sessionStorage.setItem(TOKEN, token.trim());
}

/**
 * If fields are refused, the error has them as `errors`.
 * @param {string} method
 * @param {string} path
 * @param {unknown} [body]
 * @returns {Promise<any>}
 */
export async function call(method, path, body) {
  // A header holds bytes, so a token beyond ASCII goes as its UTF-8.
  const token = String.fromCharCode(...new TextEncoder().encode(sessionStorage.getItem(TOKEN) ?? ""));
  const request = {
    method,
    headers: { Authorization: `APIKey ${token}` },
    body: body === undefined ? null : JSON.stringify(body),
  };
  const response = await fetch(path, request).catch(() => Promise.reject(new Error("celwall is not responding.")));
  if (response.status === 401 && isSignedIn()) {
    setToken(null);
    dispatchEvent(new Event("token-refused"));
  }
  const reply = await response.json().catch(() => null);
  if (!response.ok)
    throw Object.assign(new Error(reply?.detail ?? `celwall responded with status ${response.status}.`), {
      errors: reply?.errors,
    });
  return reply;
}

/** @param {string} path @param {Record<string, string | number | null | undefined>} [parameters] */
export function read(path, parameters = {}) {
  const given = Object.entries(parameters).flatMap(([name, value]) => (value ? [[name, String(value)]] : []));
  return call("GET", `console/api/${path}?${new URLSearchParams(given)}`);
}

/** @param {number} domain @returns {Promise<Rule[]>} */
export const rulesOf = (domain) => read(`domains/${domain}/rules`);

/** @param {number} domain @param {string} kind @param {number} [id] */
export const rulePath = (domain, kind, id) => `waap/v2/domains/${domain}/${kind}-rules${id ? `/${id}` : ""}`;

/** Lifts a penalty, and clears the tags and counters of its address. @param {{ip: string, domain_id: number}} client */
export const lift = ({ ip, domain_id }) => call("POST", "waap/v2/ip-reputation/clear-local-tags", [{ ip, domain_id }]);
