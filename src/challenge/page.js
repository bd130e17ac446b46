// The script of the handshake and captcha pages. The server drops every line
// that starts as a comment, so no statement may start with `*`.

/**
 * @typedef {{token: string, seed: string, puzzles: number, bits: number}} Ticket
 * @typedef {{error?: string, passed?: boolean, cookie?: boolean}} Reply
 * @typedef {object} Setup
 * @property {"handshake" | "captcha"} challenge
 * @property {string} endpoints
 * @property {Ticket} ticket
 * @property {"reload" | "resubmit" | "not_sent" | "already_sent"} resume
 * @property {[string, string][]} fields
 * @property {string | null} provider
 * @property {Record<string, string>} text
 */

/** @type {(name: string) => HTMLElement} */
const byId = (name) => /** @type {HTMLElement} */ (document.getElementById("celwall-" + name));

/** @type {Setup} */
const setup = JSON.parse(byId("setup").textContent || "");
let finished = false;
// A frame on another site may be unable to keep a cookie. The server then knows the browser by its address.
const framed = isFramedElsewhere();

/** @returns {boolean} */
function isFramedElsewhere() {
  try {
    return window.top?.location.origin !== location.origin;
  } catch {
    return true;
  }
}

// SHA-256 is done by hand, because browsers hide WebCrypto on plain HTTP.
/** @type {number[]} */
const primes = [];
for (let number = 2; primes.length < 64; number++) {
  if (primes.every((prime) => number % prime)) primes.push(number);
}
/** @type {(root: number) => number} */
const fraction = (root) => ((root % 1) * 2 ** 32) | 0;
const START = Int32Array.from(primes.slice(0, 8), (prime) => fraction(Math.sqrt(prime)));
const ROUND = Int32Array.from(primes, (prime) => fraction(Math.cbrt(prime)));

/**
 * The first 32 bits of the hash of the one block at the start of `words`.
 * @param {Int32Array} words
 * @returns {number}
 */
function hashStart(words) {
  let a = START[0];
  let b = START[1];
  let c = START[2];
  let d = START[3];
  let e = START[4];
  let f = START[5];
  let g = START[6];
  let h = START[7];
  for (let i = 0; i < 64; i++) {
    if (i > 15) {
      const x = words[i - 15];
      const y = words[i - 2];
      const low = ((x >>> 7) | (x << 25)) ^ ((x >>> 18) | (x << 14)) ^ (x >>> 3);
      const high = ((y >>> 17) | (y << 15)) ^ ((y >>> 19) | (y << 13)) ^ (y >>> 10);
      words[i] = words[i - 16] + low + words[i - 7] + high;
    }
    const ofE = ((e >>> 6) | (e << 26)) ^ ((e >>> 11) | (e << 21)) ^ ((e >>> 25) | (e << 7));
    const ofA = ((a >>> 2) | (a << 30)) ^ ((a >>> 13) | (a << 19)) ^ ((a >>> 22) | (a << 10));
    const first = (h + ofE + ((e & f) ^ (~e & g)) + ROUND[i] + words[i]) | 0;
    const second = (ofA + ((a & b) ^ (a & c) ^ (b & c))) | 0;
    h = g;
    g = f;
    f = e;
    e = (d + first) | 0;
    d = c;
    c = b;
    b = a;
    a = (first + second) | 0;
  }
  return (a + START[0]) | 0;
}

/**
 * Tries one batch of nonces, and leaves the last one tried in the block.
 * @param {Int32Array} words
 * @param {number} bits
 * @returns {boolean}
 */
function search(words, bits) {
  for (let tries = 0; tries < 8192; tries++) {
    words[5]++;
    if (Math.clz32(hashStart(words)) >= bits) return true;
  }
  return false;
}

/**
 * Yields so that the page can be drawn. A timer would not do: in a background tab it fires once a second.
 * @returns {Promise<unknown>}
 */
function yieldToBrowser() {
  return new Promise((resolve) => {
    const channel = new MessageChannel();
    channel.port1.onmessage = resolve;
    channel.port2.postMessage(0);
  });
}

/**
 * @param {Ticket} ticket
 * @returns {Promise<number[]>}
 */
async function solve(ticket) {
  // The seed, the puzzle's number, the nonce, and the padding of a 24-byte message.
  const words = new Int32Array(64);
  for (let i = 0; i < 4; i++) words[i] = parseInt(ticket.seed.slice(i * 8, i * 8 + 8), 16);
  words[6] = 1 << 31;
  words[15] = 192;
  const nonces = [];
  while (nonces.length < ticket.puzzles) {
    await yieldToBrowser();
    if (search(words, ticket.bits)) {
      nonces.push(words[5] >>> 0);
      words[4]++;
      byId("progress")?.setAttribute("value", String(nonces.length / ticket.puzzles));
    }
  }
  return nonces;
}

/** @returns {string | null} */
function fingerprint() {
  try {
    const { hardwareConcurrency, languages, maxTouchPoints, platform, vendor, webdriver } = navigator;
    const context = document.createElement("canvas").getContext("2d");
    const widths = ["serif", "sans-serif", "monospace"].map((font) => {
      if (context) context.font = "72px " + font;
      return context?.measureText("Wij 0\u4e2d").width;
    });
    const display = [screen.width, screen.height].sort().concat(screen.colorDepth);
    const zone = Intl.DateTimeFormat().resolvedOptions().timeZone;
    return JSON.stringify([
      hardwareConcurrency,
      languages,
      maxTouchPoints,
      platform,
      vendor,
      webdriver,
      widths,
      display,
      zone,
    ]);
  } catch {
    return null;
  }
}

/**
 * The tags that hold for this browser.
 * @returns {string[]}
 */
function signals() {
  const { userAgent, vendor, platform } = navigator;
  /** @type {(pattern: RegExp) => boolean} */
  const hasVariable = (pattern) =>
    [window, document].some((scope) => Object.getOwnPropertyNames(scope).some((name) => pattern.test(name)));
  /** @type {Record<string, () => unknown>} */
  const tests = {
    webdriver: () => navigator.webdriver,
    selenium: () => hasVariable(/^(\$?cdc_|\$wdc_|_selenium|__(selenium|webdriver|fxdriver|driver)_)/i),
    domautomation: () => hasVariable(/^domAutomation/),
    automationdriver: () => hasVariable(/^__(playwright|pwInit|puppeteer|nightmare)/),
    headlessbrowserfp: () =>
      /Headless/.test(navigator.appVersion + JSON.stringify(Reflect.get(navigator, "userAgentData"))),
    nopluginsfp: () => !navigator.plugins.length,
    touchdevice: () => navigator.maxTouchPoints,
    mousedevice: () => matchMedia("(any-pointer: fine)").matches,
    // A tool that replaces the user agent seldom replaces the vendor and the platform too.
    fakeuseragent: () =>
      (/ Firefox\//.test(userAgent) && vendor) ||
      (/ Version\/[\d.]+ (Mobile\S* )?Safari\//.test(userAgent) &&
        /Macintosh|iPhone/.test(userAgent) &&
        /^(Linux|Win)/.test(platform)) ||
      (/Windows NT/.test(userAgent) && vendor === "Google Inc." && /^(Linux x86|Mac)/.test(platform)),
  };
  return Object.keys(tests).filter((tag) => {
    try {
      return tests[tag]();
    } catch {
      return false;
    }
  });
}

/**
 * The address is built from the origin, since a `base` element or credentials in the URL would mislead `fetch`.
 * @param {string} path
 * @param {object} [body]
 * @returns {Promise<Response>}
 */
function call(path, body) {
  return fetch(location.origin + setup.endpoints + path, body && { method: "POST", body: JSON.stringify(body) });
}

/** @type {() => Promise<Ticket>} */
const newTicket = async () => (await call("ticket/" + setup.challenge)).json();
/** @type {() => Promise<Reply>} */
const passStatus = async () => (await call("pass/" + setup.challenge)).json();

/**
 * @param {Ticket} ticket
 * @param {number[]} nonces
 * @param {string} answer
 * @returns {Promise<Reply>}
 */
async function verify(ticket, nonces, answer) {
  const browser = { framed, fingerprint: fingerprint(), signals: signals(), agent: navigator.userAgent };
  return (await call("verify", { token: ticket.token, nonces, answer, ...browser })).json();
}

function resubmit() {
  const form = document.createElement("form");
  form.method = "post";
  form.action = location.href;
  form.acceptCharset = "utf-8";
  document.body.append(form);
  // Taken first, because a field named `submit` or `append` hides the method.
  const submit = form.submit.bind(form);
  const append = form.append.bind(form);
  for (const [name, value] of setup.fields) {
    append(Object.assign(document.createElement("input"), { type: "hidden", name, value }));
  }
  submit();
}

/**
 * Ends the challenge with a message, and leaves the visitor one button.
 * @param {string} page
 */
function stop(page) {
  finished = true;
  document.title = byId("title").textContent = setup.text[page + ".title"];
  byId("message").textContent = setup.text[page + ".message"];
  byId("controls").hidden = true;
  byId("notice").textContent = "";
  // Reloading the result of a POST would send it again.
  const exit = byId("exit");
  const goesBack = setup.resume !== "reload";
  exit.textContent = setup.text[goesBack ? "label.back" : "label.retry"];
  exit.onclick = () => (goesBack ? history.back() : location.reload());
  exit.hidden = false;
  byId("title").focus();
}

/**
 * Whether this tab has passed again and again without getting through, as when each request comes from a new network.
 * @returns {boolean}
 */
function isLooping() {
  /** @type {(passes: number[]) => number[]} */
  const withThisPass = (passes) => {
    const now = Date.now();
    const isStreak = now - passes[passes.length - 1] < performance.now() + 10000;
    return !isStreak ? [now] : passes.length > 3 ? [] : [...passes, now];
  };
  let passes;
  try {
    passes = withThisPass(JSON.parse(sessionStorage.getItem("celwall") || "[]"));
    sessionStorage.setItem("celwall", JSON.stringify(passes));
  } catch {
    // A frame may have no storage, and the history's state also survives a reload.
    passes = withThisPass(history.state?.celwall || []);
    history.replaceState({ ...history.state, celwall: passes }, "");
  }
  return !passes.length;
}

/** Takes a visitor who has passed back to what they were doing. */
async function proceed() {
  if (!framed && !(await passStatus()).cookie) return stop("cookies_off");
  if (finished) return;
  finished = true;
  if (isLooping()) stop("failed");
  // A reload keeps the exact URL with its fragment, and there is no return address to forge.
  else if (setup.resume === "reload") location.reload();
  else if (setup.resume === "resubmit") resubmit();
  else stop(setup.resume);
}

/**
 * @param {() => Promise<unknown>} step
 * @returns {Promise<unknown>}
 */
const stopOnError = (step) => step().catch(() => finished || stop("failed"));

async function handshake() {
  let reply = await verify(setup.ticket, await solve(setup.ticket), "");
  if (reply.error) {
    // The page may have waited in a closed laptop, or the server may have restarted.
    const ticket = await newTicket();
    reply = await verify(ticket, await solve(ticket), "");
  }
  return reply.error ? stop("failed") : proceed();
}

async function captcha() {
  let ticket = setup.ticket;
  let work = solve(ticket);
  let busy = false;
  const input = /** @type {HTMLInputElement} */ (byId("answer"));
  const player = new Audio();

  /** @type {(kind: string, element: HTMLImageElement | HTMLAudioElement) => Promise<boolean>} */
  const load = async (kind, element) => {
    const response = await call(kind + "/" + ticket.token);
    if (response.ok) element.src = URL.createObjectURL(await response.blob());
    else byId("notice").textContent = setup.text[response.status === 429 ? "notice.limited" : "notice.expired"];
    return response.ok;
  };
  const show = () => load("image", /** @type {HTMLImageElement} */ (byId("image")));
  /** @type {(notice: string) => Promise<unknown>} */
  const renew = async (notice) => {
    player.pause();
    ticket = await newTicket();
    work = solve(ticket);
    input.value = "";
    byId("notice").textContent = setup.text["notice." + notice];
    return show();
  };
  /** @type {(answer: string) => Promise<unknown>} */
  const submit = async (answer) => {
    const { error } = await verify(ticket, await work, answer);
    if (!error) return proceed();
    if (setup.provider) return stop(error === "unavailable" ? error : "failed");
    input.focus();
    return renew(error === "wrong" || error === "limited" ? error : "expired");
  };
  // One step at a time, or a double click would spend a ticket twice.
  /** @type {(step: () => Promise<unknown>) => void} */
  const act = (step) => {
    if (busy) return;
    busy = true;
    stopOnError(step).then(() => (busy = false));
  };

  // A captcha solved in one tab lets the others through as the visitor turns to them.
  document.addEventListener("visibilitychange", () => {
    if (!document.hidden && !finished)
      passStatus().then(
        (reply) => reply.passed && act(proceed),
        () => {},
      );
  });
  if (setup.provider) {
    Object.assign(window, { celwallAnswered: (/** @type {string} */ token) => act(() => submit(token)) });
    document.head.append(
      Object.assign(document.createElement("script"), { src: setup.provider, onerror: () => stop("failed") }),
    );
    return;
  }
  byId("form").onsubmit = (event) => {
    event.preventDefault();
    act(() => submit(input.value));
  };
  byId("renew").onclick = () => act(() => renew("renewed"));
  byId("listen").onclick = () =>
    act(async () => {
      input.focus();
      if (await load("audio", player)) player.play().catch(() => {});
    });
  await show();
}

if (framed || navigator.cookieEnabled) stopOnError(setup.challenge === "handshake" ? handshake : captcha);
else stop("cookies_off");
