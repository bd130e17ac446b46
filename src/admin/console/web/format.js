// Formats numbers, times, durations, addresses and country names.

/** @param {number} count */
export const number = (count) => count.toLocaleString("en");

/** @param {number} count */
export const compact = (count) => count.toLocaleString("en", { notation: "compact" });

/** Formats a time, with its date unless that is today. @param {number} millis @param {boolean} [seconds] */
export function clock(millis, seconds = true) {
  const date = new Date(millis);
  const time = date.toLocaleTimeString("en-GB", { timeStyle: seconds ? "medium" : "short" });
  return date.toDateString() === new Date().toDateString()
    ? time
    : `${date.toLocaleDateString("en-GB", { day: "numeric", month: "short" })} ${time}`;
}

/** @param {number} millis */
export function duration(millis) {
  const seconds = Math.max(0, Math.round(millis / 1000));
  if (seconds < 100) return `${seconds} s`;
  if (seconds < 6000) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} days`;
}

const regions = new Intl.DisplayNames("en", { type: "region" });

/** @param {string} code */
export const country = (code) => (/^[A-Z]{2}$/.test(code) && regions.of(code)) || "Unknown";

/** Whether the text is one IPv4 or IPv6 address. @param {string} text */
export function isAddress(text) {
  // The URL parser knows IPv6. It also takes IPv4 in short and octal forms, which it then writes differently.
  const isIpv6 = text.includes(":");
  const url = `http://${isIpv6 ? `[${text}]` : text}`;
  return (
    (isIpv6 ? /^[\da-f:.]+$/i : /^[\d.]+$/).test(text) && URL.canParse(url) && (isIpv6 || new URL(url).host === text)
  );
}

/** Formats a client's address, or its IPv6 network. @param {{ip: string, prefix: number | null}} client */
export const network = ({ ip, prefix }) => (prefix ? `${ip}/${prefix}` : ip);
