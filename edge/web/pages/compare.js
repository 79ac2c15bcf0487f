// Several stations on one chart, with blasts, orders and rainfall.

import { legend, markKeys } from "./chart.js";
import { h } from "./dom.js";
import { LEAST_MM, anyRange, binsOf, lengths, period, plot, rangeOf, ranges } from "./history.js";
import { address } from "./live.js";
import { card, choices, empty, icon, link, loaded, paint } from "./parts.js";
import { siteBanner } from "./site.js";

const MOST = 8;
const PARTS = {
  "3d": ["3D", lengths],
  plan: ["Plan", (axes_mm) => lengths(axes_mm.slice(0, 2))],
  east: ["East", (axes_mm) => axes_mm[0]],
  north: ["North", (axes_mm) => axes_mm[1]],
  up: ["Up", (axes_mm) => axes_mm[2]],
};

const monitors = (site) => site.stations.filter(({ role }) => role === "monitor");

/** At first, the worst three. They are in the order of their names, so that none changes its colour by itself. */
function chosen(route, site) {
  const names = monitors(site).map(({ name }) => name);
  const wanted = route.stations ? route.stations.split("\n") : names.slice(0, 3).sort();
  return wanted.filter((name) => names.includes(name)).slice(0, MOST);
}

export function feeds(route, { site }) {
  const station = chosen(route, site);
  return station.length ? { compared: { url: address("page/compare", { station, bins: binsOf(), ...rangeOf(route) }), every_s: 60 } } : {};
}

function picker(route, site, names) {
  const choose = (wanted) => (location.hash = link({ ...route, stations: wanted.join("\n") || "\n" }));
  const toggle = ({ name, verdict }) => {
    const isOn = names.includes(name);
    const onclick = () => choose(isOn ? names.filter((each) => each !== name) : [...names, name]);
    return h("button.chip", { "aria-pressed": String(isOn), disabled: !isOn && names.length >= MOST, onclick }, icon(paint(verdict)), name);
  };
  const worstOf = (members) => monitors(site).map(({ name }) => name).filter((name) => members.some((each) => each.toLowerCase() === name.toLowerCase()));
  const sector = ({ name, stations }) => h("button.chip", { onclick: () => choose(worstOf(stations).slice(0, MOST)) }, `Sector ${name}`);
  const byName = monitors(site).sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }));
  return h("div.chips", { id: "picker" }, site.sectors.map(sector), byName.map(toggle));
}

function chart(route, data, [label, pick]) {
  const traces = data.stations.flatMap(({ name, parts }, place) =>
    parts.map(({ time_s, mean_mm, is_imported }, part) => ({
      name,
      initial: part === parts.length - 1 && `${place + 1}`,
      style: `series-${place}${is_imported ? ".dots.imported" : ""}`,
      times: time_s,
      values: pick(mean_mm),
    })),
  );
  if (!traces.length) return empty("None of these has a good solution in this range.");
  const rain = [{ name: "Rain", style: "bars", times: data.rain.map(([time_s]) => time_s), values: data.rain.map(([, mm]) => mm) }];
  const key = ({ name, parts }, place) => [`series-${place}`, `${place + 1}: ${name}${parts.length ? "" : " (no data)"}`];
  const least = [["3D", "Plan"].includes(label) ? 0 : LEAST_MM[0], LEAST_MM[1]];
  return [
    plot(route, data, `${label}, mm since the range began`, { traces, least, unit: "mm", height: 320, quiet: false }, {}),
    data.rain.length > 0 && plot(route, data, "Rainfall, mm", { traces: rain, least: [0, 1], unit: "mm", height: 110 }),
    legend([...data.stations.map(key), traces.some(({ style }) => style.includes("imported")) && ["plain.dots.imported", "Imported"], ...markKeys(data.marks)]),
    h("p.small.muted", `${period(data)}. Each line goes on across a reset of its datum, and is broken where there is no good data.`),
  ];
}

export function render(page, { site, compared }) {
  const { route } = page;
  const part = route.part in PARTS ? route.part : "3d";
  const offered = Object.entries(PARTS).map(([part, [label]]) => [label, { part }]);
  return [
    h("div.brief", siteBanner(page, site)),
    card(
      ["Compare", choices("Component", route, offered, (change) => change.part === part), ranges(route)],
      anyRange(route),
      h("div.stack", compared ? loaded(compared, (data) => chart(route, data, PARTS[part])) : empty("Choose a station below.")),
    ),
    card(`Stations, up to ${MOST}`, picker(route, site, chosen(route, site))),
  ];
}
