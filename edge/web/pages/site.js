// A hub's first page: the whole site, with the worst station first.

import { drawing, h } from "./dom.js";
import { blastsCard, blastsFeed } from "./orders.js";
import { banner, card, empty, faults, icon, link, paint } from "./parts.js";
import { plan } from "./plan.js";
import { UNKNOWN, duration, number, shift } from "./words.js";

const MOST_NAMED = 4;

export const feeds = () => ({ blasts: blastsFeed() });

/** What could be hidden at the least sharp station. */
function bound(stations) {
  const most = (name) => Math.ceil(Math.max(...stations.map(({ verdict }) => verdict.hidden?.[name] ?? 0)));
  return `What could be hidden: up to ${most("plan_mm")} mm in plan and ${most("height_mm")} mm in height.`;
}

/** What the gravest alarm is about. */
function gist({ name, verdict, displacement_mm, unacknowledged }) {
  const pace = verdict.speed?.is_clear ? `, at ${number(verdict.speed.mm_per_day)} mm/day` : "";
  const moved = verdict.is_current ? "has moved" : "has no good data now, and had moved";
  const finding = verdict.has_moved ? `${name} ${moved} ${shift(displacement_mm)}${pace}.` : `${name}: ${verdict.headline}.`;
  const level = verdict.has_moved && ["level", "sector"].includes(verdict.code) ? `${verdict.headline}. ` : "";
  return level + (unacknowledged ? `${finding} Not acknowledged.` : finding);
}

function summary(stations, isTrusted) {
  const having = (tone) => stations.filter((station) => station.verdict.tone === tone).map((station) => station.name);
  const named = (names) => (names.length > MOST_NAMED ? `${names.length} stations` : names.join(", "));
  const findings = [["alarm", "Alarm at"], ["stale", stations.some(({ verdict }) => verdict.code === "maintenance") ? "Not watched:" : "No good data from"], ["notice", "Look at"]]
    .filter(([tone]) => having(tone).length)
    .map(([tone, words]) => ({ tone, text: `${words} ${named(having(tone))}` }));
  const [[worst, ...rest], [first]] = [findings, stations];
  const colour = first?.verdict.colour;
  if (!isTrusted) {
    const detail = "This page is out of touch, so the state of the site is not known.";
    return worst?.tone === "alarm" ? { tone: "alarm", colour, headline: worst.text, detail: `Last known. ${detail}` } : { tone: "stale", headline: "Not known", detail };
  }
  if (worst) {
    const lead = worst.tone === "alarm" ? gist(first) : `${first.name}: ${first.verdict.headline}. ${first.verdict.detail} ${first.verdict.remedy}`;
    const doubts = stations.slice(1).filter(({ role, verdict }) => role === "reference" && verdict.tone === "alarm").map((each) => gist({ ...each, unacknowledged: 0 }));
    const remedy = worst.tone === "alarm" && first.verdict.code !== "movement" && first.verdict.remedy;
    return { tone: worst.tone, colour, headline: worst.text, detail: [lead, ...doubts, ...rest.map(({ text }) => `${text}.`)].join("\n"), remedy };
  }
  if (!stations.some((station) => station.role === "monitor")) {
    return { tone: "stale", headline: "No monitor yet", detail: "Nothing watches the wall. Add a station with “pitwall site add”." };
  }
  const headline = stations.some(({ verdict }) => verdict.code === "as-expected") ? "No unexpected movement" : "No movement detected";
  return { tone: "ok", headline, detail: `Every station is giving fresh data. ${bound(stations)}` };
}

function row({ name, verdict, age_s, unacknowledged }) {
  const { speed } = verdict;
  const others = verdict.also.filter(({ tone }) => tone !== "ok").map(({ headline }) => headline);
  const notes = [unacknowledged > 0 && "not acknowledged"];
  const pace = speed && (speed.is_clear ? number(speed.mm_per_day) : `< ${number(speed.mm_per_day + 2 * speed.sigma)}`);
  if (!verdict.is_current && verdict.moved_mm != null) notes.push("last known figures");
  if (speed?.is_clear) notes.push(`speed over ${duration(3600 * speed.hours)}`);
  return h(
    `a.station.${paint(verdict)}`,
    { href: link({ station: name }), role: "row" },
    h("div.name", { role: "cell" }, icon(paint(verdict)), h("b", name)),
    h(verdict.is_current ? "div" : "div.muted", { role: "cell" }, number(verdict.moved_mm)),
    h("div", { role: "cell" }, pace ?? UNKNOWN),
    h("div", { role: "cell" }, duration(age_s)),
    h("p.small", { role: "cell" }, [...new Set([verdict.headline, ...others]), ...notes].filter(Boolean).join(" · ")),
  );
}

export function render(page, { site, blasts }) {
  const { stations } = site;
  const placed = stations.filter((station) => station.place_m);
  const unplaced = stations.filter((station) => !station.place_m).map((station) => station.name).join(", ");
  const heads = [["Worst first"], ["Moved", "mm"], ["Speed", "mm/day"], ["Age"]].map(([name, unit]) => h("div", { role: "columnheader" }, h("b", name), h("p", unit)));
  const table = h("div", { role: "table" }, h("div.station.small.muted", { role: "row" }, heads), stations.map(row));
  const note = `Arrows show horizontal displacement. Figures after ↓ and ↑ are millimetres in height.${unplaced ? ` Not shown, for want of a position: ${unplaced}.` : ""}`;
  const worst = stations[0]?.verdict.tone === "alarm" && stations[0].name;
  return [
    banner(summary(stations, page.isTrusted), page.session.title, worst && h("a.button", { href: link({ station: worst }) }, `Open ${worst}`)),
    faults(site.faults),
    h(
      "div.columns",
      card("Stations", stations.length ? table : empty("There is no station yet.")),
      card("Site plan", placed.length ? [drawing(site, (width) => plan(placed, width)), h("p.small.muted", note)] : empty("No station has a position yet.")),
    ),
    blastsCard(page, blasts),
  ];
}
