// A hub's first page: the whole site, with the worst station first.

import { h } from "./dom.js";
import { blastsCard, blastsFeed } from "./orders.js";
import { banner, card, empty, faults, forecast, icon, link, paint } from "./parts.js";
import { planCard, planFeeds } from "./plan.js";
import { UNKNOWN, duration, number, pace, shift, speedWindow } from "./words.js";

const MOST_NAMED = 4;
const MOST_FORECASTS = 3;
const MOST_QUIET = 12; // rows, until all are asked for

let showsAll = false;

export const feeds = (route) => ({ blasts: blastsFeed(), ...planFeeds(route) });

/** What could be hidden at the least sharp station. */
function bound(stations) {
  const most = (name) => Math.ceil(Math.max(...stations.map(({ verdict }) => verdict.hidden?.[name] ?? 0)));
  return `What could be hidden: up to ${most("plan_mm")} mm in plan and ${most("height_mm")} mm in height.`;
}

/** What the gravest alarm is about. */
function gist({ name, verdict, displacement_mm, last_speed, alarms }) {
  const speed = verdict.speed ?? last_speed;
  const rate = speed?.is_clear ? `, at ${number(speed.mm_per_day)} mm/day` : "";
  const open = [...new Set(alarms.filter(({ acknowledged }) => !acknowledged).map(({ title }) => title.toLowerCase()))];
  const moved = verdict.is_current ? "has moved" : "has no good data now, and had moved";
  const finding = verdict.has_moved ? `${name} ${moved} ${shift(displacement_mm)}${rate}.` : `${name}: ${verdict.headline}.`;
  const level = verdict.has_moved && ["level", "sector"].includes(verdict.code) ? `${verdict.headline}. ` : "";
  return level + (open.length ? `${finding} Not acknowledged${alarms.length > 1 ? `: ${open.join("; ")}` : ""}.` : finding);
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
    const doubts = stations.slice(1).filter(({ role, verdict }) => role === "reference" && verdict.tone === "alarm").map((each) => gist({ ...each, alarms: [] }));
    const remedy = worst.tone === "alarm" && first.verdict.code !== "movement" && first.verdict.remedy;
    return { tone: worst.tone, colour, headline: worst.text, detail: [lead, ...doubts, ...rest.map(({ text }) => `${text}.`)].join("\n"), remedy };
  }
  if (!stations.some((station) => station.role === "monitor")) {
    return { tone: "stale", headline: "No monitor yet", detail: "Nothing watches the wall. Whoever runs the hub must add a station." };
  }
  const headline = stations.some(({ verdict }) => verdict.code === "as-expected") ? "No unexpected movement" : "No movement detected";
  return { tone: "ok", headline, detail: `Every station is giving fresh data. ${bound(stations)}` };
}

/** Each alarm says for itself whether it is acknowledged. Whatever else is wrong gives its cause and its remedy. */
function notes({ verdict, alarms, last_speed }) {
  const titles = [...new Set(alarms.map(({ title }) => title))];
  const isOpen = (title) => alarms.some((alarm) => alarm.title === title && !alarm.acknowledged);
  const others = [verdict, ...verdict.also].filter(({ tone }, place) => tone !== "ok" || !place).map(({ headline }) => headline);
  const words = [...new Set([...others, ...titles])].map((title) => (titles.includes(title) ? `${title}, ${isOpen(title) ? "not " : ""}acknowledged` : title));
  if (!verdict.is_current && verdict.moved_mm != null) words.push(last_speed ? "last known figures" : "last known figure");
  if (verdict.speed?.is_clear || verdict.speed?.is_slowing) words.push(`speed ${speedWindow(verdict.speed)}${verdict.speed.is_slowing ? ", slowing" : ""}`);
  const trouble = [verdict, ...(verdict.is_current ? [] : verdict.also)].find(({ tone }) => tone === "stale" || tone === "notice");
  return [words.join(" · "), trouble && h("span.muted.cause", `${trouble.detail} ${trouble.remedy}`)];
}

function row(station) {
  const { name, verdict, age_s, last_speed } = station;
  const [speed, figure] = [verdict.speed ?? last_speed, verdict.is_current ? "div" : "div.old-figure"];
  return h(
    `a.station.${paint(verdict)}`,
    { href: link({ station: name }), role: "row" },
    h("div.name", { role: "cell" }, icon(paint(verdict)), h("b", name)),
    h(figure, { role: "cell" }, number(verdict.moved_mm)),
    h(figure, { role: "cell" }, speed ? pace(speed) : UNKNOWN),
    h("div", { role: "cell" }, duration(age_s)),
    h("p.small", { role: "cell" }, notes(station)),
  );
}

export function siteBanner(page, { stations }) {
  const worst = stations[0]?.verdict.tone === "alarm" && stations[0].name;
  return banner(summary(stations, page.isTrusted), page.session.title, worst && h("a.button", { href: link({ station: worst }) }, `Open ${worst}`));
}

export function render(page, { site, blasts, backdrop, movement }) {
  const { stations } = site;
  const heads = [["Worst first"], ["Moved", "mm"], ["Speed", "mm/day"], ["Age"]].map(([name, unit]) => h("div", { role: "columnheader" }, h("b", name), h("p", unit)));
  const listed = stations.filter(({ verdict }, place) => showsAll || verdict.tone !== "ok" || place < MOST_QUIET || stations.length < 2 * MOST_QUIET);
  const table = h("div", { role: "table" }, h("div.station.small.muted", { role: "row" }, heads), listed.map(row));
  const more = listed.length < stations.length && h("button", { id: "all", onclick: () => ((showsAll = true), page.refresh()) }, `Show the other ${stations.length - listed.length}, which are well`);
  const failing = stations.filter((each) => each.forecast).sort((a, b) => b.verdict.is_current - a.verdict.is_current || a.forecast.earliest_utc.localeCompare(b.forecast.earliest_utc));
  const further = failing.slice(MOST_FORECASTS).map(({ name }) => name).join(", ");
  return [
    siteBanner(page, site),
    h("div.stack", failing.slice(0, MOST_FORECASTS).map((each) => forecast(each, each.name)), h("p.fault", further && `There are forecasts of failure at ${further} too.`)),
    faults(site.faults),
    h("div.columns.with-plan", card("Stations", stations.length ? [table, more] : empty("There is no station yet.")), planCard(page, site, backdrop, movement)),
    blastsCard(page, blasts),
  ];
}
