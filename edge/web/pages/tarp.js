// The response plan, and each station's present value against each threshold.

import { h } from "./dom.js";
import { address } from "./live.js";
import { banner, card, empty, facts, faults, icon, link, loaded } from "./parts.js";
import { moment, number, sentence } from "./words.js";

const KEYS = {
  movement_mm: (mm) => `Movement alarm from ${mm} mm`,
  expected_mm_per_day: (speed) => `Creep of ${speed} mm/day is expected`,
  blast_allowance_mm: (mm) => `A blast may move it ${mm} mm`,
  azimuth_deg: (degrees) => `“Along” is towards ${degrees}°`,
  stable_within_mm: (mm) => `Stable if at most ${mm} mm could be hidden`,
  least_alarmed: (count) => `Sector alarm when ${count} stations agree`,
  least_watched: (count) => `Sector alarm with fewer than ${count} watched`,
};
const STATES = { behind: "is behind", unable: "cannot take the plan", unknown: "runs a revision that the hub lacks" };

export const feeds = () => ({ tarp: { url: address("page/tarp") } });

const grouped = (items, keyOf) => [...new Set(items.map(keyOf))].map((key) => items.filter((item) => keyOf(item) === key));
const settings = (values) => Object.keys(KEYS).filter((key) => values[key] != null).map((key) => `${KEYS[key](values[key])}.`).join(" ");
const applied = ({ revision, applied_utc, who, why }) => `Revision ${revision}, applied ${moment(applied_utc)} by ${who}: ${why}`;
const heading = ({ level, colour, action }) => [h("h3.level", icon(`alarm.${colour}`), level), h("p", action)];

/** How far towards its threshold a value is. A time to failure comes down to it, and a ratio starts at one. */
function share({ key, value, threshold }) {
  if (key === "failure_within_hours") return threshold / Math.max(value, threshold);
  if (key === "velocity_ratio") return (value - 1) / (threshold - 1);
  return (key === "acceleration_mm_per_day2" ? value : Math.abs(value)) / threshold;
}

/** A forecast or a ratio is missing on a quiet wall too, where the others are known. */
function present(each, isFresh) {
  const mayLack = ["failure_within_hours", "velocity_ratio"].includes(each.key);
  if (!isFresh || each.value == null) return h("span.muted", isFresh && mayLack ? "none" : "not known");
  const figures = [number(each.value), h("span.sigma", ` ±${number(each.sigma)}`), ` ${each.unit}`];
  return [h(share(each) >= 1 ? "b" : "span", figures), h("meter", { value: Math.max(share(each), 0), "aria-label": "Share of the threshold" })];
}

/** The thresholds of one station's level, each with the word that joins it to the one before. */
const joined = (thresholds) =>
  thresholds.map((each, place) => ({ ...each, joint: !place ? "" : each.table === thresholds[place - 1].table ? "and " : "or " }));

export function thresholdsCard({ plan, thresholds, verdict }) {
  if (!plan && !thresholds.length) return null;
  const level = (all) => [heading(all[0]), facts(joined(all).map((each) => [each.joint + each.words, present(each, verdict.is_current)]))];
  return card(
    "Response plan",
    h("p.small.muted", plan?.revision ? applied(plan) : "These levels are of the box's own configuration."),
    faults((plan?.notes ?? []).map(sentence)),
    h("div.thresholds", { id: "thresholds" }, thresholds.length ? grouped(thresholds, ({ level }) => level).map(level) : empty("It has no levels.")),
  );
}

function revision({ plan, stations }) {
  if (!plan) return empty("No plan has been applied. Each box acts on the levels of its own configuration.");
  const astray = stations.filter((each) => each.plan?.state in STATES).map(({ name, plan }) => `${name} ${STATES[plan.state]}.`);
  const bare = stations.filter(({ thresholds }) => !thresholds.length).map(({ name }) => `${name} has no levels.`);
  const notes = stations.flatMap(({ name, plan }) => (plan?.notes ?? []).map((note) => `${name}: ${note}.`));
  const sector = ({ name, stations, alarm, ...least }) => [h("h3", name), h("p", stations.join(", ")), h("p.small.muted", settings({ ...alarm, ...least }))];
  const level = (tables) => [h("h3", tables[0].name), tables.map(({ words, sectors }, place) => h("p", `${place ? "or " : ""}${words}${sectors.length ? `, in ${sectors.join(", ")}` : ""}`))];
  return [
    h("p", applied(plan)),
    h("p.small.muted", astray.length ? null : "Every monitor runs it."),
    faults([...astray, ...bare, ...notes]),
    h("p", settings(plan.alarm)),
    h("div.columns", h("div", plan.sectors.map(sector)), h("div", grouped(plan.levels, ({ name }) => name).map(level))),
  ];
}

/** One card a level. Stations that have the same thresholds share a table, the nearest to the level first. */
function levels(stations, isFresh) {
  const all = stations.flatMap(({ name, thresholds }) => grouped(thresholds, ({ level }) => level).map((own) => ({ name, own: joined(own) })));
  const nearness = ({ own }) => Math.max(...own.map((each) => (each.value == null ? 0 : share(each))));
  const wording = ({ own }) => JSON.stringify([own[0].action, own.map(({ joint, words }) => joint + words)]);
  const row = ({ name, own }) => h("tr", h("td", h("a", { href: link({ station: name }) }, name)), own.map((each) => h("td", present(each, isFresh))));
  const table = (alike) => [
    heading(alike[0].own[0]),
    h("table.figures", h("tr", h("th"), alike[0].own.map(({ joint, words }) => h("th", joint + words))), [...alike].sort((a, b) => nearness(b) - nearness(a)).map(row)),
  ];
  return grouped(all, ({ own }) => own[0].level).map((level) => h("section.card.thresholds", grouped(level, wording).map(table)));
}

export function render(page, { site, tarp }) {
  const [{ name, verdict } = {}] = site.stations;
  return [
    verdict?.tone === "alarm" && h("div.brief", banner(verdict, name)),
    card("Response plan", loaded(tarp, revision)),
    tarp.data && levels(tarp.data.stations, page.isTrusted && tarp.isTrusted),
  ];
}
