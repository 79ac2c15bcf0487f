// The plain view: is it moving, how fast, how sure, how fresh.

import { h } from "./dom.js";
import { health } from "./health.js";
import { plainHistory, seriesFeed } from "./history.js";
import { address } from "./live.js";
import { alarms, blastsCard, blastsFeed, orderButtons } from "./orders.js";
import { card, eventLog, findings, forecast, loaded, stationBanner } from "./parts.js";
import { thresholdsCard } from "./tarp.js";
import { UNKNOWN, ago, direction, duration, moment, number, pace } from "./words.js";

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

function moved({ verdict, displacement_mm, position_utc }) {
  if (verdict.moved_mm == null) return tile("How far", UNKNOWN, "", "No displacement is known");
  const way = verdict.has_moved ? direction(displacement_mm) : "within the noise";
  if (!verdict.is_current) return tile("How far", number(verdict.moved_mm), "mm", `Last known, ${way}. It may have moved since ${moment(position_utc)}`);
  return tile("How far", number(verdict.moved_mm), "mm", `From the datum, ${way}`);
}

function speed({ verdict, last_speed }) {
  const speed = verdict.speed ?? last_speed;
  if (!speed) return tile("How fast", UNKNOWN, "", verdict.is_current ? "A speed takes 40 minutes of good data" : "Not known now");
  if (!verdict.is_current) return tile("How fast", pace(speed), "mm/day", "Last known");
  const over = speed.is_latest ? "At present" : `Over the last ${duration(3600 * speed.hours)}`;
  const doubt = speed.is_clear || speed.is_slowing ? `give or take ${number(2 * speed.sigma)}` : "within the noise";
  return tile("How fast", pace(speed), "mm/day", `${over}, ${doubt}${speed.is_slowing ? ". It was faster before" : ""}`);
}

function sureness({ verdict, solution }) {
  if (!verdict.is_current || !solution?.sigma_mm) return tile("How sure", UNKNOWN, "", "Not known now");
  const [east, north, up] = solution.sigma_mm;
  return tile("How sure", `± ${number(2 * Math.max(east, north))}`, "mm", `Height ±\u00a0${number(2 * up)} mm, at two sigmas`);
}

function freshness({ age_s, position_utc }) {
  if (age_s == null || !position_utc) return tile("How fresh", UNKNOWN, "", position_utc ? moment(position_utc) : "There is no position yet");
  const [value, unit] = ago(age_s).split(/ (.*)/);
  return tile("How fresh", value, unit, `Position of ${moment(position_utc)}`);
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
