// Writes a list as one line of text, and reads it back. An item that has a comma in it goes in double quotes.

/** @param {unknown[]} items */
export const joinList = (items) =>
  items.map((item) => (/^$|^["\s]|[,\r\n]|\s$/.test(String(item)) ? JSON.stringify(item) : item)).join(", ");

/** @param {string} item @returns {string} */
function unquoted(item) {
  try {
    return item.startsWith('"') ? JSON.parse(item) : item;
  } catch {
    return item;
  }
}

/** @param {string} text */
export const splitList = (text) =>
  (text.match(/"(?:[^"\\]|\\.)*"(?=\s*(?:,|$))|[^,\s][^,]*/g) ?? []).map((item) => unquoted(item.trim()));
