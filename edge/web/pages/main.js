// The frame of every page: which is shown, what it fetches, and the warning when it is out of touch.

import { hatching } from "./chart.js";
import * as compare from "./compare.js";
import * as details from "./details.js";
import { drawAll, h, patch } from "./dom.js";
import * as download from "./download.js";
import { Feed, address, aged, ask, post } from "./live.js";
import * as overview from "./overview.js";
import { empty, icon, link } from "./parts.js";
import * as reports from "./reports.js";
import * as site from "./site.js";
import * as tarp from "./tarp.js";
import { duration, setZone, zoneName } from "./words.js";

const TABS = new Map([["overview", overview], ["details", details], ["download", download]]);
const SITE_TABS = new Map([["overview", site], ["compare", compare], ["tarp", tarp], ["reports", reports]]);
const HIDDEN_CHECK_MS = 30000;
const root = document.getElementById("page");
const feeds = new Map(); // by address; those of the page that is shown
const otherTabs = new BroadcastChannel(`pitwall ${location.pathname}`);
let session, isLoggedOut, logoutFault;

function currentRoute() {
  const route = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
  if (session.kind === "box") route.station = session.title;
  return { ...route, view: (route.station ? TABS : SITE_TABS).has(route.view) ? route.view : "overview" };
}

/** The feed that says how things stand, and the view's own. Nothing is fetched for a page that nobody sees. */
function gather(route, view) {
  const wanted = new Set();
  const feedOf = ({ url, ...when }) => {
    if (!feeds.has(url)) feeds.set(url, new Feed(url, refresh));
    wanted.add(url);
    if (!document.hidden) feeds.get(url).refresh(when);
    return feeds.get(url);
  };
  const main = feedOf({ url: route.station ? address("page/station", { station: route.station }) : address("page/site") });
  const series = [...feeds.values()].find((feed) => feed.url.includes("/series"))?.data;
  const own = main.data ? Object.entries(view.feeds(route, { [route.station ? "station" : "site"]: main.data, series, session })) : [];
  const others = Object.fromEntries(own.map(([name, feed]) => [name, feedOf(feed)]));
  for (const url of feeds.keys()) if (!wanted.has(url)) feeds.delete(url);
  return [main, others];
}

async function logOut() {
  try {
    await post("api/logout", session);
  } catch (fault) {
    logoutFault = fault.status !== 401 && `You are still logged in, as ${fault.message}. Try “Log out” again, and do not leave this browser open.`;
    if (logoutFault) return refresh();
  }
  otherTabs.postMessage("logged out");
  location.reload();
}

/** Nothing of the site stays on a page whose login has ended. */
function forget() {
  if (!session || isLoggedOut) return;
  isLoggedOut = true;
  feeds.clear();
  const dialog = document.getElementById("order");
  dialog?.close();
  dialog?.remove();
  const words = ["You are logged out, so this page no longer watches the wall. ", h("button", { onclick: () => location.reload() }, "Log in")];
  patch(root, h("div.warning", { id: "warning", role: "alert", key: "out" }, icon("stale"), h("p", words)));
  document.title = "Logged out · Pitwall";
}

/** `first` is the station at which the site's own tab for downloads begins. */
function header(route, first) {
  const tab = (name) => {
    const label = name[0].toUpperCase() + name.slice(1);
    return h("a", { href: link({ ...route, view: name }), "aria-current": route.view === name && "page" }, label);
  };
  const siteTab = (href, label, name) => h("a", { href, "aria-current": route.view === name && "page" }, label);
  const siteTabs = [siteTab("#", "Site", "overview"), siteTab("#view=compare", "Compare", "compare"), siteTab("#view=tarp", "Response plan", "tarp"), siteTab("#view=reports", "Reports", "reports"), first && h("a", { href: link({ station: first.name, view: "download" }) }, "Download")];
  const stationTabs = [session.kind === "hub" && h("a", { href: "#" }, "‹ Site"), [...TABS.keys()].map(tab)];
  return h(
    "header",
    h("a.brand", { href: "#" }, h("b", "Pitwall"), h("span", session.title)),
    h("nav", route.station ? stationTabs : siteTabs),
    h("div.account", h("span", { title: session.role }, session.name), h("button", { id: "logout", onclick: logOut }, "Log out")),
  );
}

function warning(main) {
  if (main.isTrusted || !(main.data || main.fault)) return h("div.absent");
  const last = main.data ? ` Its last news is ${duration(main.age_s)} old.` : "";
  const words = `This page is not up to date${main.fault ? `: ${main.fault.message}` : ""}.${last} Trying again…`;
  return h("div.warning", { id: "warning", role: "alert" }, icon("stale"), h("p", words));
}

function content(route, view, main, others) {
  if (!main.data) return empty(main.fault ? "There is nothing to show." : "Loading…");
  const hurry = () => feeds.forEach((feed) => feed.hurry());
  const page = { session, route, hurry, refresh, isTrusted: main.isTrusted };
  if (route.station) return view.render(page, { ...others, station: aged(main.data, main) });
  return view.render(page, { ...others, site: { ...main.data, stations: main.data.stations.map((each) => aged(each, main)) } });
}

function refresh() {
  if (isLoggedOut) return;
  try {
    const route = currentRoute();
    const view = (route.station ? TABS : SITE_TABS).get(route.view);
    const [main, others] = gather(route, view);
    const foot = h("footer", `Times are ${zoneName}. GNSS monitoring alone is no evacuation system.`);
    const stillIn = logoutFault ? h("div.warning", { id: "logout-fault", role: "alert" }, icon("notice"), h("p", logoutFault)) : h("div.absent");
    patch(root, [header(route, main.data?.stations?.[0]), warning(main), stillIn, h("main", content(route, view, main, others)), foot, hatching()]);
    drawAll(root);
    document.title = [root.querySelector("h1")?.textContent, route.station ?? session.title, "Pitwall"].filter(Boolean).join(" · ");
  } catch (fault) {
    showFault(`This page has failed, so the state of the wall is not known: ${fault.message}.`);
    console.error(fault);
  }
}

function showFault(text) {
  patch(root, h("div.warning", { id: "warning", role: "alert" }, icon("stale"), h("p", text)));
  document.title = "Not known · Pitwall";
}

/** Done as the page is hidden too, so that the picture which a phone keeps of it is not green. */
function doubt() {
  feeds.forEach((feed) => feed.doubt());
  refresh();
}

async function start() {
  try {
    session = await ask("api/session");
  } catch (fault) {
    showFault(`This page cannot start: ${fault.message}.`);
    return fault.status === 401 ? location.reload() : setTimeout(start, 3000);
  }
  setZone(session.zone);
  addEventListener("loggedout", forget);
  otherTabs.onmessage = forget;
  setInterval(() => document.hidden && !isLoggedOut && ask("api/session").catch(() => null), HIDDEN_CHECK_MS);
  for (const name of ["visibilitychange", "freeze", "resume"]) document.addEventListener(name, doubt);
  for (const name of ["pagehide", "offline"]) addEventListener(name, doubt);
  for (const name of ["hashchange", "resize", "focus"]) addEventListener(name, refresh);
  setInterval(refresh, 1000);
  refresh();
}

start();
