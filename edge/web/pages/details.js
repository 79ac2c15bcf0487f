// The expert view.

import { h } from "./dom.js";
import { health } from "./health.js";
import { displacement, satellitesUsed, seriesFeed, speedsFeed, velocity } from "./history.js";
import { address } from "./live.js";
import { alarms, orderButtons } from "./orders.js";
import { eventsFeed } from "./overview.js";
import { card, empty, eventLog, findings, forecast, link, loaded, stationBanner } from "./parts.js";
import { sky } from "./sky.js";
import { AXES, moment, number, signed, windowOf } from "./words.js";

const EVENTS = 20;
const MOST_EVENTS = 1000;

export const feeds = (route, { station, series }) => ({
  series: seriesFeed(route, station, series),
  ...(station.role === "monitor" && { speeds: speedsFeed(route, station, series) }),
  sky: { url: address("page/sky", { station: route.station }), every_s: 20, stamp: station?.state },
  events: eventsFeed(route, station, { count: route.events ?? EVENTS }),
});

function trend({ trend, solution }) {
  const windows = (byWindow, words) => Object.entries(byWindow ?? {}).map(([name, parts]) => [words(windowOf(name)), parts]);
  const rows = [
    ["Latest, mm", trend?.displacement_mm],
    ...windows(trend?.means_mm, (window) => `${window} mean, mm`),
    ...windows(trend?.velocities_mm_per_day, (window) => `${window}, mm/day`),
  ].filter(([, parts]) => parts);
  if (!rows.length) return empty(solution ? "There are too few good solutions." : "There is no solution yet.");
  const heads = rows[0][1].along ? [...AXES, "Along"] : AXES;
  const cell = ([value, sigma] = []) => h("td", signed(value), h("span.sigma", ` ±${number(sigma)}`));
  return [
    h(
      "table.figures",
      h("tr", h("th"), heads.map((name) => h("th", name))),
      rows.map(([name, parts]) => h("tr", h("td", name), heads.map((head) => cell(parts[head.toLowerCase()])))),
    ),
    h("p.small.muted", `With one sigma, as of ${moment(trend.time_utc)}`),
  ];
}

function log(route, data) {
  const count = +(route.events ?? EVENTS);
  const more = link({ ...route, events: Math.min(5 * count, MOST_EVENTS) });
  const hasMore = data.events.length >= count && count < MOST_EVENTS;
  return [eventLog(data, "Nothing has been logged.", true), hasMore && h("a", { href: more }, "Show older events")];
}

export function render(page, { station, series, speeds, sky: skyFeed, events }) {
  const { route } = page;
  const isMonitor = station.role === "monitor";
  return [
    h("div.brief", stationBanner(station)),
    forecast(station),
    alarms(page, station),
    findings(station),
    isMonitor && [displacement(route, series, station), velocity(route, speeds, series, station)],
    h(
      "div.columns",
      card("Satellites", loaded(skyFeed, sky), isMonitor && satellitesUsed(route, series)),
      h("div.stack", isMonitor && card("Means and velocities", trend(station), h("div.row.end", orderButtons(page, station))), health(station)),
    ),
    card("Event log", loaded(events, (data) => log(route, data))),
  ];
}
