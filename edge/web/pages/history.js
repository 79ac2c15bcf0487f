// The charts of a station's history, and the choice of their range.

import { chart, legend, markKeys } from "./chart.js";
import { drawing, h } from "./dom.js";
import { address } from "./live.js";
import { card, choices, empty, link, loaded } from "./parts.js";
import { AXES, duration, iso, moment, number, pace, secondsOf, speedWindow, typed, untyped, zoneName } from "./words.js";

const RANGES_H = { "1 h": 1, "6 h": 6, Day: 24, Week: 168, Month: 744, Year: 8784, All: 876600 };
const STYLES = ["east", "north", "up"];
export const LEAST_MM = [-10, 10];

export const rangeOf = (route) => (route.from ? { from: route.from, to: route.to } : { hours: route.hours });
export const binsOf = () => (screen.width < 700 ? 300 : 600);

/** It is fetched again when a hundredth of the chart is new. */
function chartFeed(path, query, route, station, series) {
  const range_s = 2 ** Math.round(Math.log2(series?.to_s - series?.from_s || 3600));
  const newest = Math.floor((100 * secondsOf(station?.solution?.time_utc)) / range_s);
  const stamp = route.from ? "" : `${newest} ${station?.state} ${station?.alarm} ${query.stamp}`;
  const url = address(path, { station: route.station, ...query, stamp: null, ...rangeOf(route) });
  return { url, every_s: Math.min(Math.max(range_s / 100, 30), 600), stamp };
}

export const seriesFeed = (route, station, series) =>
  chartFeed("page/series", { bins: binsOf(), version: route.view === "details" ? route.version : null }, route, station, series);

export const speedsFeed = (route, station, series) =>
  chartFeed("page/speeds", { window: route.window, stamp: station.verdict.speed?.hours }, route, station, series);

export function ranges(route) {
  const offered = Object.entries(RANGES_H).map(([name, hours]) => [name, { hours, from: null, to: null }]);
  return choices("Range", route, offered, ({ hours }) => !route.from && +(route.hours ?? 24) === hours);
}

function withSeries(feed, show) {
  const isDrawable = (series) => series.imported || series.mean_mm?.[0].some((value) => value != null);
  return loaded(feed, (series) => (isDrawable(series) ? show(series) : empty("There is no good solution in this range.")));
}

export const period = (series) => `${moment(iso(series.from_s))} to ${moment(iso(series.to_s))}`;
const spread = (series, axis) => ["spread", series.low_mm[axis], series.high_mm[axis]];

/** The length over some of the axes. */
export const lengths = (axes_mm) => axes_mm[0].map((first, i) => (first == null ? null : Math.hypot(...axes_mm.map((axis) => axis[i]))));

/** An old system's readings as a trace, if there are any. */
const imported = ({ imported }, name, style, pick) =>
  imported ? [{ name: `${name}, imported,`, style: `${style}.dots.imported`, times: imported.time_s, values: pick(imported.mean_mm) }] : [];

const keys = (series) => [series.imported && ["plain.dots.imported", "Imported, from its own zero"], ["gap", "No good data"], ...markKeys(series.marks)];

function band(values, sigmas, floor = -Infinity) {
  const edge = (sign) => values.map((value, i) => (value == null ? null : Math.max(value + 2 * sign * sigmas[i], floor)));
  return ["band", edge(-1), edge(1)];
}

export function plainHistory(route, feed) {
  const show = (series) => {
    const traces = AXES.flatMap((name, axis) => [
      { name, initial: name[0], style: STYLES[axis], values: series.mean_mm[axis], bands: [spread(series, axis)] },
      ...imported(series, name, STYLES[axis], (axes_mm) => axes_mm[axis]),
    ]);
    traces.push({ name: "Total", initial: "T", style: "total", values: lengths(series.mean_mm) });
    return [
      drawing(series, (width) => chart(width, { series, traces, least: LEAST_MM, unit: "mm", height: 250 })),
      h("div.row", legend([["total", "Total"], ...AXES.map((name, axis) => [STYLES[axis], name]), ...keys(series)]), h("p.small.muted", period(series))),
    ];
  };
  return card(["Displacement, mm", ranges(route)], withSeries(feed, show));
}

const zoom = (route, from, to) => (location.hash = link({ ...route, hours: null, from, to }));

export function anyRange(route) {
  const submit = (event) => {
    event.preventDefault();
    const [from, to] = ["from", "to"].map((name) => untyped(event.target.elements[name].value)).sort();
    if (from !== to) zoom(route, from, to);
  };
  const field = (label, name) =>
    h("label", `${label}, ${zoneName}`, h("input", { type: "datetime-local", name, required: true, max: "2150-01-01T00:00", value: secondsOf(route[name]) ? typed(secondsOf(route[name])) : null }));
  return h("details", h("summary", "Another range"), h("form.fields", { onsubmit: submit }, field("From", "from"), field("To", "to"), h("button", "Show")));
}

/** `shown` is all that it is drawn from. */
export function plot(route, series, title, options, shown = series) {
  const utc = (time_s) => `${iso(time_s).slice(0, 19)}Z`;
  const onZoom = (from_s, to_s) => zoom(route, utc(from_s), utc(Math.max(to_s, from_s + 60)));
  return h("div", h("h3", title), drawing(shown, (width) => chart(width, { series, onZoom, quiet: true, ...options })));
}

function versions(route, { versions }) {
  if (!versions.length) return h("div.absent");
  const chosen = versions.find(({ name }) => name === route.version);
  const offered = versions.map(({ name, start_utc, end_utc }) => [name, { version: name, hours: null, from: start_utc, to: end_utc }]);
  return h(
    "div.stack",
    choices("Version", route, [["Original", { version: null }], ...offered], ({ version }) => version == route.version),
    h("p.small", { id: "version" }, chosen && `Solved again ${moment(chosen.made_utc)} with ${chosen.changes}, by ${chosen.who}: ${chosen.why}. Alarms and speeds are the original's.`),
  );
}

export function displacement(route, feed, station) {
  const axisPlot = (series, name, axis) => {
    const values = series.mean_mm[axis];
    const own = { name, style: "plain", values, bands: [band(values, series.sigma_mm[axis]), spread(series, axis)] };
    const traces = [own, ...imported(series, name, "plain", (axes_mm) => axes_mm[axis])];
    return plot(route, series, `${name}, mm`, { traces, least: LEAST_MM, unit: "mm" });
  };
  const show = (series) => {
    const traces = [{ name: "Total", style: "total", values: lengths(series.mean_mm) }, ...imported(series, "Total", "total", lengths)];
    return [
      plot(route, series, "Total, in three dimensions, mm", { traces, least: [0, LEAST_MM[1]], unit: "mm", quiet: false }),
      AXES.map((name, axis) => axisPlot(series, name, axis)),
      legend([["plain", "Mean"], ["spread", "Least to greatest"], ["band", "Two sigmas"], ...keys(series)]),
      h("p.small.muted", `${period(series)}, in steps of ${duration(series.width_s)}. ${number(100 * series.ok_share, 1)}% of the solutions are good.`),
    ];
  };
  return card(["Displacement", ranges(route)], anyRange(route), versions(route, station), withSeries(feed, show));
}

/** The headline's own figure as a dot, so that the chart can be checked against it. */
function headline({ verdict, position_utc }, { from_s, to_s, window_hours }) {
  const time_s = secondsOf(position_utc);
  const isShown = verdict.speed?.hours === window_hours && from_s <= time_s && time_s <= to_s + 600;
  return isShown ? [{ name: "Headline", style: "total.dots.headline", times: [Math.min(time_s, to_s)], values: [verdict.speed.mm_per_day] }] : [];
}

export function velocity(route, feed, seriesFeed, station) {
  const show = (speeds) => {
    const { time_s: times, middle_s, mm_per_day: values = [], latest_mm_per_day, sigma, is_clear, window_hours } = speeds;
    if (values.every((value) => value == null)) return empty("There is too little data in this range for a speed over that window.");
    const series = { ...speeds, marks: seriesFeed.data?.marks };
    const [over, dot, { speed }] = [`Over ${duration(3600 * window_hours)}`, headline(station, speeds), station.verdict];
    const latest = latest_mm_per_day && is_clear.includes(true) ? [{ name: "At present", style: "north", values: latest_mm_per_day }] : [];
    const traces = [{ name: over, style: "plain", values, bands: [band(values, sigma, 0)] }, ...latest, ...dot];
    const inverse = { name: "Inverse velocity", style: "dots", values: values.map((value, i) => (is_clear[i] && middle_s[i] >= speeds.from_s ? 1 / value : null)) };
    const inverseTitle = "Inverse velocity, days/mm";
    return [
      h(
        "div.columns",
        plot(route, series, "Speed, mm/day", { times, traces, least: [0, 1], unit: "mm/day" }, {}),
        inverse.values.some(Boolean)
          ? plot(route, series, inverseTitle, { times: middle_s, traces: [inverse], least: [0], unit: "days/mm" }, speeds)
          : h("div", h("h3", inverseTitle), empty("The speed is within the noise, so it has no inverse.")),
      ),
      legend([["plain", over], ["band", "Two sigmas"], latest.length > 0 && ["north", "At present"], dot.length > 0 && ["total.dots.headline", "Headline"]]),
      h("p.small", { id: "headline" }, speed && `The headline is ${pace(speed)} mm/day ${speedWindow(speed)}.`),
      h("p.small.muted", "Speed is in three dimensions, without the steps of blasts. It is drawn at the end of its window, and its inverse at the middle. An inverse velocity that falls towards zero shows a wall that is speeding up. It is advisory."),
    ];
  };
  const { windows_hours = [], window_hours } = feed.data ?? {};
  const offered = windows_hours.map((hours) => [duration(3600 * hours), { window: hours }]);
  return card(["Speed over", offered.length > 0 && choices("Window", route, offered, ({ window }) => window === window_hours)], loaded(feed, show));
}

export function satellitesUsed(route, feed) {
  const show = (series) => {
    const traces = [{ name: "Used", style: "plain", values: series.satellites }];
    return plot(route, series, "Satellites used", { traces, least: [0, 10], unit: "satellites", height: 140 });
  };
  return h("div", feed.data?.time_s.length > 0 && show(feed.data));
}
