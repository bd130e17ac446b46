// The form's words for conditions. The kinds, fields and choices themselves come from the API's description, so one
// that is missing here is still offered, under its own name.

/**
 * `format` completes "must be", for a value that does not match the field's pattern.
 * @typedef {{label: string, hint?: string, example?: string, format?: string}} FieldLabel
 */
/**
 * `verbs` are the choices for the condition as it is, and negated.
 * @typedef {{label: string, group: string, verbs?: string[], hint?: string, fields?: Record<string, FieldLabel>}}
 *   KindLabel
 */

const ONE_OF = ["is one of", "is not one of"];
const PRESENT = ["is present", "is not present"];
const OWN_TAG = "letters, digits and spaces, starting with a letter";

/** In the order in which they are offered. @type {Record<string, KindLabel>} */
const KINDS = {
  url: { label: "URL path", group: "Request" },
  http_method: { label: "Method", group: "Request" },
  user_agent: { label: "User agent", group: "Request" },
  header: { label: "Request header value", group: "Request" },
  header_exists: { label: "Request header", group: "Request", verbs: PRESENT },
  file_extension: { label: "File extension", group: "Request", verbs: ONE_OF },
  content_type: { label: "Content type", group: "Request", verbs: ONE_OF },
  ip: { label: "IP address", group: "Client" },
  ip_range: { label: "IP address range", group: "Client", verbs: ["is between", "is not between"] },
  country: { label: "Country", group: "Client", verbs: ONE_OF },
  organization: { label: "Organisation", group: "Client" },
  asn: { label: "AS number", group: "Client", verbs: ONE_OF },
  owner_types: { label: "Type of network owner", group: "Client", verbs: ONE_OF },
  ja3: { label: "JA3 TLS fingerprint", group: "Client", verbs: ONE_OF },
  ja4: { label: "JA4 TLS fingerprint", group: "Client", verbs: ONE_OF },
  request_rate: {
    label: "Request rate is over a limit",
    group: "Behaviour",
    hint: "Requests are counted per IP address, even if the other conditions do not match.",
  },
  session_request_count: {
    label: "Requests in the session",
    group: "Behaviour",
    verbs: ["is at least", "is less than"],
  },
  tags: { label: "Tag", group: "Behaviour", verbs: ONE_OF },
  user_defined_tags: {
    label: "Tag set by your own rules",
    group: "Behaviour",
    verbs: ONE_OF,
    fields: { tags: { label: "Tags", example: "Logged in", format: OWN_TAG } },
  },
  response_header: { label: "Response header value", group: "Response" },
  response_header_exists: { label: "Response header", group: "Response", verbs: PRESENT },
};

/** @type {Record<string, FieldLabel>} */
const FIELDS = {
  ip_address: { label: "IP address", example: "192.0.2.7" },
  lower_bound: { label: "First address", example: "192.0.2.0" },
  upper_bound: { label: "Last address", example: "192.0.2.255" },
  url: {
    label: "Path",
    example: "/admin",
    format:
      "letters, digits and ! $ ~ : # [ ] @ ( ) * + , = / . % - _ only, without a query. Write a space as %20, or use a regex",
  },
  match_type: { label: "Match" },
  user_agent: { label: "Text", example: "curl", hint: "If empty, it matches a request with no user agent." },
  header: { label: "Header name", example: "X-Version", format: "letters, digits and hyphens only" },
  value: { label: "Value", format: "plain ASCII text, with no comma or backslash" },
  http_method: { label: "Method" },
  file_extension: { label: "Extensions", example: "php, bak", format: "lower-case letters and digits" },
  content_type: { label: "Content types", example: "application/json" },
  country_code: { label: "Country codes", example: "NO, SE", format: "two letters, such as DE" },
  organization: { label: "Name", hint: "The full name, as shown on the page for an IP address." },
  asns: { label: "AS numbers", example: "64496, 64497" },
  owner_types: { label: "Types" },
  tags: { label: "Tags", example: "tor, hostingservices" },
  request_count: { label: "Requests" },
  ja3_fingerprints: { label: "Fingerprints", format: "32 hexadecimal digits" },
  ja4_fingerprints: {
    label: "Fingerprints",
    format: "a JA4 fingerprint, such as t13d1516h2_8daaf6152771_02713d6af862",
  },
  path_pattern: { label: "Path, as a regex", example: "^/login" },
  requests: { label: "Requests allowed" },
  time: { label: "Interval in seconds" },
  ips: { label: "Only these IP addresses" },
  http_methods: { label: "Only these methods" },
  user_defined_tag: { label: "Only requests with this tag", format: OWN_TAG },
};

/** @type {Record<string, string>} */
const CHOICES = { Contains: "Containing", Exact: "Exactly", Regex: "Matching a regex", ISP: "Internet provider" };

/** Turns `HOSTING_SERVICES` into "Hosting services". @param {string} name */
export const sentenceCase = (name) => name.charAt(0).toUpperCase() + name.slice(1).toLowerCase().replaceAll("_", " ");

/** @param {string} kind @returns {KindLabel} */
export const kindLabel = (kind) => KINDS[kind] ?? { label: sentenceCase(kind), group: "Other" };

/** @param {string} kind @param {string} name @returns {FieldLabel} */
export const fieldLabel = (kind, name) => KINDS[kind]?.fields?.[name] ?? FIELDS[name] ?? { label: sentenceCase(name) };

/** @param {string} name the field's @param {string} value */
export const choiceLabel = (name, value) =>
  Object.hasOwn(CHOICES, value)
    ? CHOICES[value]
    : name === "owner_types" && /^[A-Z_]+$/.test(value)
      ? sentenceCase(value)
      : value;

/** @param {string[]} kinds */
export const inMenuOrder = (kinds) => [
  ...new Set([...Object.keys(KINDS).filter((kind) => kinds.includes(kind)), ...kinds]),
];
