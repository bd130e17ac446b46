// The console's entry point: the sign-in form, the layout around the views, and routing by the URL's fragment.

import { address } from "./address.js";
import { isSignedIn, read, setToken } from "./api.js";
import { el, field, fill, link, notice, redrawer, select } from "./dom.js";
import { editor } from "./editor.js";
import { events } from "./events.js";
import { isAddress } from "./format.js";
import { floodBanners } from "./flood.js";
import { overview } from "./overview.js";
import { penalties } from "./penalties.js";
import { policies } from "./policies.js";
import { rules } from "./rules.js";

/** @import {Context, Domain, NodeInfo} from "./api.js" */

/** @type {Record<string, (context: Context) => Promise<Node[]>>} */
const VIEWS = { overview, events, rules, policies, penalties, rule: editor, address };
const TITLES = { overview: "Overview", events: "Events", rules: "Rules", policies: "Policies", penalties: "Penalties" };

/** Stops the current view's polling when the user leaves it. */
let viewController = new AbortController();

const brand = () =>
  el(
    "a",
    { class: "brand", href: "#/overview" },
    el("img", { src: "console/icon.svg", alt: "", width: 22, height: 22 }),
    "celwall",
  );

/** @param {string} [error] */
function signIn(error) {
  viewController.abort();
  const token = el("input", { type: "password", name: "token", required: true, autocomplete: "current-password" });
  const submit = (/** @type {Event} */ event) => {
    event.preventDefault();
    setToken(token.value);
    show();
  };
  const form = el(
    "form",
    { class: "card stack", submit },
    brand(),
    el("h1", {}, "Sign in"),
    error && el("div", { class: "notice bad", role: "alert" }, error),
    field("Admin token", token),
    el("button", "primary", "Sign in"),
    el(
      "p",
      "soft small",
      "Enter the value of CELWALL_ADMIN_TOKEN, or of admin.token in the configuration file. If neither is set, the token is in the file admin.token in the data directory.",
    ),
  );
  document.title = "Sign in · celwall";
  fill(document.body, el("main", "sign-in", form));
  token.focus();
}

/** @param {string} view @param {URLSearchParams} query @param {Domain[]} domains @param {Domain} domain */
function header(view, query, domains, domain) {
  const search = el("input", {
    id: "find",
    type: "search",
    placeholder: "Reference id or IP address",
    "aria-label": "Find a reference id or an IP address",
    "aria-keyshortcuts": "/",
  });
  const submit = (/** @type {Event} */ event) => {
    event.preventDefault();
    const text = search.value.trim();
    go(isAddress(text) ? link("address", { ip: text }) : link("events", { search: text }));
  };
  const section = view === "rule" ? "rules" : view;
  const change = (/** @type {{target: HTMLSelectElement}} */ event) =>
    go(link(section, { domain: event.target.value, ip: query.get("ip") ?? "" }));
  const links = Object.entries(TITLES).map(([name, title]) =>
    el("a", { href: link(name), "aria-current": name === section && "page" }, title),
  );
  const chooser =
    domains.length > 1 &&
    select(
      domains.map(({ id, name }) => [String(id), name]),
      String(domain.id),
      { "aria-label": "Domain", change },
    );
  return el(
    "header",
    {},
    el(
      "div",
      {},
      brand(),
      el("nav", { "aria-label": "Views" }, links),
      el("form", { role: "search", submit }, search),
      chooser,
    ),
  );
}

/** @param {string} hash */
function go(hash) {
  if (location.hash === hash) show();
  else location.hash = hash;
}

/** @param {NonNullable<NodeInfo["untrusted_proxies"]>} advice */
function proxyBanner({ addresses, header, line, required_header }) {
  const [fact, effect, pronoun] =
    addresses.length > 1
      ? [
          `keep sending ${header}, but are not trusted proxies.`,
          "All clients behind each share its address, rate limits and penalties. If they are your proxies",
          "them",
        ]
      : [
          `keeps sending ${header}, but is not a trusted proxy.`,
          "All clients behind it share its address, rate limits and penalties. If it is your proxy",
          "it",
        ];
  const remedy = `${required_header ? `make ${pronoun} send ${required_header}, and ` : ""}set this in the configuration file:`;
  return notice(
    "wary",
    el("strong", {}, `${addresses.join(", ")} ${fact}`),
    ` ${effect}, ${remedy}`,
    el("pre", {}, line),
  );
}

/** @param {{node: NodeInfo, domain: Domain, failure: string}} state */
function warnings({ node, domain, failure }) {
  return [
    failure && notice("bad", `${failure} What is shown may be out of date.`),
    ...floodBanners(node.floods),
    node.trouble && notice("bad", `This node is degraded: ${node.trouble}.`),
    node.untrusted_proxies && proxyBanner(node.untrusted_proxies),
    !node.config_valid &&
      notice(
        "wary",
        "The last edit to the configuration file was rejected, so the previous rules are still in effect. See the log for the reason.",
      ),
    domain.status === "monitor" &&
      notice("wary", "This domain's status is monitor: rules are evaluated and logged, but not enforced."),
    domain.status === "bypass" && notice("wary", "This domain's status is bypass: no rules are evaluated."),
  ];
}

async function show() {
  const token = /^#token=(.*)/.exec(location.hash)?.[1];
  if (token) {
    setToken(new URLSearchParams(`token=${token}`).get("token"));
    history.replaceState(null, "", link("overview"));
  }
  if (!isSignedIn()) return signIn();
  viewController.abort();
  const { signal } = (viewController = new AbortController());
  const [, path = "", search = ""] = /^#\/(\w*)\??(.*)/.exec(location.hash) ?? [];
  const [view, query] = [Object.hasOwn(VIEWS, path) ? path : "overview", new URLSearchParams(search)];
  try {
    /** @type {[NodeInfo, Domain[]]} */
    const [node, domains] = await Promise.all([read("node"), read("domains")]);
    const domain =
      domains.find(({ id }) => String(id) === (query.get("domain") ?? sessionStorage.getItem("domain"))) ?? domains[0];
    sessionStorage.setItem("domain", String(domain.id));

    const [state, banners] = [{ node, domain, failure: "" }, el("div", { class: "stack", role: "status" })];
    const warn = redrawer(banners, warnings);
    const report = (/** @type {string} */ failure) => {
      warn(Object.assign(state, { failure }));
      banners.hidden = !banners.hasChildNodes();
    };
    /** @type {Context["every"]} */
    const every = async (millis, work) => {
      await work();
      const again = async () => {
        if (signal.aborted) return;
        if (!document.hidden)
          await work().then(
            () => report(""),
            (error) => report(error.message),
          );
        setTimeout(again, millis);
      };
      setTimeout(again, millis);
    };
    const reloadNode = async () => {
      state.node = await read("node");
      report("");
    };
    report("");
    const [content] = await Promise.all([
      VIEWS[view]({ query, domain, node, every, reloadNode }),
      every(5000, reloadNode),
    ]);
    if (signal.aborted) return;

    const signOut = el("button", { click: () => (setToken(null), signIn()) }, "Sign out");
    const footer = el("footer", "soft small", `celwall ${node.version} on ${node.name} · `, signOut);
    const wasShown = document.querySelector("header") !== null;
    fill(
      document.body,
      header(view, query, domains, domain),
      el("main", "stack", banners, content),
      footer,
      document.querySelector(".toast"),
    );
    /** @type {HTMLElement | null} */ (document.querySelector(".toast"))?.showPopover();
    document.title = `${document.querySelector("h1")?.textContent} · celwall`;
    if (wasShown) document.querySelector("h1")?.focus();
    document
      .querySelector("main")
      ?.querySelectorAll("[data-on-show]")
      .forEach((node) => node.dispatchEvent(new Event("shown")));
  } catch (error) {
    if (signal.aborted) return;
    const again = el(
      "div",
      "row",
      el("button", { click: show }, "Try again"),
      el("a", { class: "button", href: link("overview") }, "Overview"),
    );
    fill(
      document.body,
      el(
        "main",
        "sign-in",
        el("div", "card stack", brand(), notice("bad", /** @type {Error} */ (error).message), again),
      ),
    );
  }
}

addEventListener("hashchange", show);
addEventListener("token-refused", () => signIn("The token is not valid."));
addEventListener("keydown", (event) => {
  if (event.key !== "/" || /** @type {Element} */ (event.target).matches("input, textarea, select")) return;
  event.preventDefault();
  document.getElementById("find")?.focus();
});
show();
