// A chart against time. A null breaks a line, and a stretch with no good solution is hatched.

import { h } from "./dom.js";
import { calendar, iso, moment, number } from "./words.js";

const MARGIN = { left: 44, right: 10, top: 10, bottom: 24 };
const STEPS_S = [60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400, 172800, 345600, 604800, 1209600];
const LEAST_DRAG = 8;

/** The least of 1, 2, 5, 10, 20 and so on that is not under `size`. */
export function roundUp(size) {
  const power = 10 ** Math.floor(Math.log10(size));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= size * (1 - 1e-9));
}

/**
 * Each of `traces` has a `name`, a `style`, `values`, and `bands` of [style, lows, highs]. `least` is the range that the
 * vertical axis always covers, so that noise does not look like movement.
 */
export function chart(width, { series, times = series.time_s, traces, least, unit, height = 170, onZoom, quiet }) {
  const isNamed = traces.length > 1;
  const box = { left: MARGIN.left, right: width - MARGIN.right - (isNamed ? 8 : 0), top: MARGIN.top, bottom: height - MARGIN.bottom };
  const all = traces.flatMap(({ values, bands = [] }) => [values, ...bands.flatMap((band) => band.slice(1))]).flat();
  const known = [...least, ...all.filter((value) => value != null)];
  const step = roundUp((Math.max(...known) - Math.min(...known)) / (height / 38));
  const [low, high] = [Math.floor(Math.min(...known) / step) * step, Math.ceil(Math.max(...known) / step) * step];
  const range_s = series.to_s - series.from_s;
  const x = (time_s) => +(box.left + ((time_s - series.from_s) / range_s) * (box.right - box.left)).toFixed(1);
  const y = (value) => +(box.bottom - ((value - low) / (high - low)) * (box.bottom - box.top)).toFixed(1);
  const timeAt = (left) => series.from_s + ((left - box.left) / (box.right - box.left)) * range_s;
  const label = `${traces.map((trace) => trace.name).join(", ")} in ${unit}, against time`;
  return [
    h(
      "svg.chart",
      { width, height, role: "img", "aria-label": label, ...pointing({ box, x, timeAt, times, traces, unit, onZoom }) },
      gaps(series).map(([from_s, to_s]) => hatch(x(from_s), x(to_s), box)),
      levels(low, high, step).map((value) => [
        h(value ? "path.grid" : "path.zero", { d: `M${box.left} ${y(value)}H${box.right}` }),
        h("text.end", { x: box.left - 6, y: y(value) + 4 }, number(value, Math.max(0, -Math.floor(Math.log10(step))))),
      ]),
      ticks(series, box.right - box.left).map(([time_s, text]) => [
        h("path.grid", { d: `M${x(time_s)} ${box.top}V${box.bottom + 4}` }),
        x(time_s) < width - 18 && h("text.middle", { x: x(time_s), y: height - 6 }, text),
      ]),
      traces.map((trace) => drawn(trace, times.map(x), y)),
      isNamed && initials(traces, box, y),
      marks(series.marks, x, box, quiet),
      h("rect.cursor", { y: box.top, height: box.bottom - box.top, width: 0 }),
    ),
    h("p.readout"),
  ];
}

const levels = (low, high, step) => Array.from({ length: Math.round((high - low) / step) + 1 }, (_, i) => (Math.round(low / step) + i) * step);

function ticks({ from_s, to_s }, width) {
  const wanted_s = ((to_s - from_s) * 64) / width;
  const step_s = STEPS_S.find((each) => each >= wanted_s);
  const found = [];
  if (step_s) {
    for (let time_s = Math.ceil(from_s / step_s) * step_s; time_s <= to_s; time_s += step_s) {
      found.push([time_s, calendar(time_s)[time_s % 86400 ? "clock" : "day"]]);
    }
    return found;
  }
  const months = [1, 2, 3, 6].find((count) => count * 2.6e6 >= wanted_s) ?? 12 * roundUp(Math.max(wanted_s / 3.15e7, 1));
  for (let month = 0, time_s = 0; time_s <= to_s; month += months) {
    time_s = Date.UTC(calendar(from_s).year, month) / 1000;
    if (time_s >= from_s && time_s <= to_s) found.push([time_s, calendar(time_s)[month % 12 ? "month" : "year"]]);
  }
  return found;
}

function gaps({ from_s, to_s, time_s, mean_mm, reach_s }) {
  const edges = [from_s, ...time_s.filter((_, i) => mean_mm[0][i] != null), to_s];
  return edges.slice(1).map((end_s, i) => [edges[i], end_s]).filter(([start_s, end_s]) => end_s - start_s > reach_s + 0.1);
}

function hatch(left, right, { top, bottom }) {
  return h("rect.gap", { x: left, y: top, width: Math.max(right - left, 1), height: bottom - top });
}

/** The pattern of every gap, which a page holds once. */
export const hatching = () =>
  h("svg.definitions", { "aria-hidden": "true" }, h("pattern", { id: "hatch", width: 7, height: 7, patternUnits: "userSpaceOnUse", patternTransform: "rotate(45)" }, h("rect", { width: 2, height: 7 })));

function drawn({ style, values, bands = [] }, xs, y) {
  const runs = [[]];
  values.forEach((value, i) => (value == null ? runs.push([]) : runs.at(-1).push(i)));
  const whole = runs.filter((run) => run.length);
  const points = (run, column) => run.map((i) => `${xs[i]} ${y(column[i])}`).join("L");
  const area = (lows, highs) => whole.map((run) => `M${points(run, lows)}L${points([...run].reverse(), highs)}z`);
  const dots = (style === "dots" ? whole.flat().map((i) => [i]) : whole).map((run) => `M${points(run, values)}h0`);
  return h(
    `g.${style}`,
    bands.map(([kind, lows, highs]) => h(`path.${kind}`, { d: area(lows, highs).join("") })),
    h("path.line", { d: dots.join("") }),
  );
}

/** A letter at the end of each trace, as dashes are lost in a noisy line. */
function initials(traces, box, y) {
  const ends = traces.map(({ name, style, values }) => ({ name, style, top: y(values.filter((value) => value != null).at(-1)) }));
  let taken = -Infinity;
  return ends.sort((a, b) => a.top - b.top).map(({ name, style, top }) => {
    taken = Math.max(top, taken + 12);
    return h(`g.${style}`, h("text.initial", { x: box.right + 5, y: taken + 4 }, name[0]));
  });
}

/** Alarms raised and changes of datum. A label that would run into another is left out. */
function marks(list, x, box, quiet) {
  let taken = -Infinity;
  const wanted = list.filter(({ text }) => /^datum (reset|antenna)$|^monitor moved$|^reference changed$|^(?!no-data ).* raised$/.test(text)).reverse();
  return wanted.map(({ time_s, text }) => {
    const length = 6.5 * text.length;
    const left = x(time_s) + length + 4 < box.right ? x(time_s) + 4 : x(time_s) - length - 4;
    const hasRoom = !quiet && left > Math.max(taken, box.left);
    if (hasRoom) taken = left + length;
    const place = left > x(time_s) ? { x: left } : { x: x(time_s) - 4, "text-anchor": "end" };
    return [
      h("path.mark", { d: `M${x(time_s)} ${box.top}V${box.bottom}` }),
      hasRoom && h("text.mark", { ...place, y: box.top + 13 }, text),
    ];
  });
}

/** Pointing reads off values, and dragging a mouse zooms. */
function pointing({ box, x, timeAt, times, traces, unit, onZoom }) {
  const leftOf = (event) => Math.min(Math.max(event.clientX - event.currentTarget.getBoundingClientRect().left, box.left), box.right);
  const show = (svg, left, width, text) => {
    svg.lastChild.setAttribute("x", left);
    svg.lastChild.setAttribute("width", width);
    svg.nextSibling.textContent = text;
  };
  const read = (event) => {
    const [svg, left] = [event.currentTarget, leftOf(event)];
    if (svg.dragged != null) return show(svg, Math.min(left, svg.dragged), Math.abs(left - svg.dragged), "");
    const apart = times.map((time_s) => (time_s == null ? Infinity : Math.abs(x(time_s) - left)));
    const i = apart.indexOf(Math.min(...apart));
    if (!(apart[i] < 20)) return show(svg, 0, 0, "");
    const values = traces.map(({ name, values }) => `${name} ${number(values[i], Math.abs(values[i]) < 0.1 ? 3 : 1)}`);
    show(svg, x(times[i]), 1, `${moment(iso(times[i]))}: ${values.join(", ")} ${unit}`);
  };
  return {
    onpointermove: read,
    onpointerdown: (event) => {
      read(event);
      if (onZoom && event.pointerType === "mouse") event.currentTarget.dragged = leftOf(event);
    },
    onpointerup: (event) => {
      const ends = [event.currentTarget.dragged ?? leftOf(event), leftOf(event)].sort((a, b) => a - b);
      event.currentTarget.dragged = null;
      if (ends[1] - ends[0] >= LEAST_DRAG) onZoom(...ends.map(timeAt));
    },
    onpointerleave: (event) => {
      event.currentTarget.dragged = null;
      if (event.pointerType === "mouse") show(event.currentTarget, 0, 0, "");
    },
  };
}

/** Each of `keys` is a style of trace or band, and its meaning. */
export function legend(keys) {
  const sample = (style) =>
    ["gap", "band", "spread"].includes(style)
      ? h("g.plain", h(`rect.${style}`, { width: 26, height: 12 }))
      : h(`g.${style}`, h("path.line", { d: "M1 6H25" }));
  return h("ul.legend", keys.map(([style, text]) => h("li", h("svg.chart", { width: 26, height: 12 }, sample(style)), text)));
}
