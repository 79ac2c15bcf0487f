// The plain view: is it moving, how fast, how sure, how fresh.

import { h } from "./dom.js";
import { health } from "./health.js";
import { plainHistory, seriesFeed } from "./history.js";
import { address } from "./live.js";
import { alarms, blastsCard, blastsFeed, orderButtons } from "./orders.js";
import { card, eventLog, findings, icon, loaded, stationBanner } from "./parts.js";
import { thresholdsCard } from "./tarp.js";
import { UNKNOWN, ago, direction, duration, moment, number, secondsOf } from "./words.js";

export function eventsFeed(route, station, query) {
  const stamp = JSON.stringify([station?.state, station?.alarms, station?.orders]);
  return { url: address("page/events", { station: route.station, ...query }), every_s: 30, stamp };
}

export const feeds = (route, { station, series, session }) => ({
  series: seriesFeed(route, station, series),
  events: eventsFeed(route, station, { alarms: 1, count: 6 }),
  ...(session.kind === "box" && station.role === "monitor" && { blasts: blastsFeed() }),
});

const tile = (label, value, unit, note) =>
  h("div.tile", h("h2", label), h("p.figure", value, " ", h("span", unit)), h("p.muted", note));

function moved({ verdict, solution }) {
  if (verdict.moved_mm == null) return tile("How far", UNKNOWN, "", "No displacement is known");
  if (!verdict.is_current) return tile("How far", number(verdict.moved_mm), "mm", "Last known. It may have moved since");
  const way = verdict.has_moved ? direction(solution.displacement_mm) : "within the noise";
  return tile("How far", number(verdict.moved_mm), "mm", `From the datum, ${way}`);
}

function speed({ verdict: { speed, is_current } }) {
  if (!speed) return tile("How fast", UNKNOWN, "", is_current ? "A speed takes 40 minutes of good data" : "Not known now");
  const over = `Over the last ${duration(3600 * speed.hours)}`;
  if (speed.is_clear) return tile("How fast", number(speed.mm_per_day), "mm/day", `${over}, give or take ${number(2 * speed.sigma)}`);
  return tile("How fast", `<\u00a0${number(speed.mm_per_day + 2 * speed.sigma)}`, "mm/day", `${over}, within the noise`);
}

function sureness({ verdict, solution }) {
  if (!verdict.is_current || !solution?.sigma_mm) return tile("How sure", UNKNOWN, "", "Not known now");
  const [east, north, up] = solution.sigma_mm;
  return tile("How sure", `± ${number(2 * Math.max(east, north))}`, "mm", `Height ±\u00a0${number(2 * up)} mm, at two sigmas`);
}

function freshness({ age_s, solution }) {
  if (age_s == null) return tile("How fresh", UNKNOWN, "", solution ? moment(solution.time_utc) : "There is no solution yet");
  const [value, unit] = ago(age_s).split(/ (.*)/);
  return tile("How fresh", value, unit, moment(solution?.time_utc));
}

export function forecast({ forecast, solution }) {
  if (!forecast) return h("div.absent");
  const until = (utc) => {
    const left_s = secondsOf(utc) - secondsOf(solution.time_utc);
    return left_s > 0 ? `in ${duration(left_s)}` : "now";
  };
  return h(
    "div.forecast",
    { id: "forecast" },
    icon("alarm"),
    h(
      "div",
      h("p", h("b", `Advisory forecast: the wall is speeding up, and may fail as soon as ${until(forecast.earliest_utc)}`)),
      h("p", `By inverse velocity: most likely ${until(forecast.failure_utc)} (${moment(forecast.failure_utc)}), and at the latest ${until(forecast.latest_utc)}.`),
      h("p.small.muted", "Slopes also fail sooner, or with no warning. Never wait on this figure."),
    ),
  );
}

export function render(page, { station, series, events, blasts }) {
  const news = [alarms(page, station), findings(station)];
  const recent = [loaded(events, (data) => eventLog(data, "There has been no alarm.")), h("div.row.end", orderButtons(page, station))];
  if (station.role === "reference") return [stationBanner(station), news, h("div.columns", health(station), card("Recent alarms", recent))];
  return [
    stationBanner(station),
    forecast(station),
    h(station.verdict.is_current ? "section.tiles" : "section.tiles.old", [moved, speed, sureness, freshness].map((part) => part(station))),
    news,
    plainHistory(page.route, series),
    thresholdsCard(station),
    card("Recent alarms", recent),
    blasts && blastsCard(page, blasts),
  ];
}
