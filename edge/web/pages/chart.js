// A chart against time. A null breaks a line, and a stretch with no good solution is hatched.

import { h } from "./dom.js";
import { ahead_s, calendar, iso, moment, momentsOf, number, precise } from "./words.js";

const MARGIN = { left: 44, right: 10, top: 10, bottom: 24 };
const STEPS_S = [60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400, 172800, 345600, 604800, 1209600];
const LEAST_DRAG = 8;

/** The least of 1, 2, 5, 10, 20 and so on that is not under `size`. */
export function roundUp(size) {
  const power = 10 ** Math.floor(Math.log10(size));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= size * (1 - 1e-9));
}

/**
 * Each of `traces` has a `name`, a `style`, `values`, `bands` of [style, lows, highs], and maybe `times` of its own and
 * an `initial`. `least` is the range that the vertical axis always covers, so that noise does not look like movement.
 */
export function chart(width, { series, times = series.time_s, traces: given, least, unit, height = 170, onZoom, quiet }) {
  const traces = given.map((trace) => ({ times, ...trace }));
  const all = traces.flatMap(({ values, bands = [] }) => [values, ...bands.flatMap((band) => band.slice(1))]).flat();
  const known = [...least, ...all.filter((value) => value != null)];
  const step = roundUp((Math.max(...known) - Math.min(...known)) / (height / 38));
  const [low, high] = [Math.floor(Math.min(...known) / step) * step, Math.ceil(Math.max(...known) / step) * step];
  const digits = Math.max(0, -Math.floor(Math.log10(step)));
  const left = Math.max(MARGIN.left, 12 + 6.6 * Math.max(number(low, digits).length, number(high, digits).length));
  const box = { left, right: width - MARGIN.right - 8, top: MARGIN.top, bottom: height - MARGIN.bottom };
  const range_s = series.to_s - series.from_s;
  const x = (time_s) => +(box.left + ((time_s - series.from_s) / range_s) * (box.right - box.left)).toFixed(1);
  const y = (value) => +(box.bottom - ((value - low) / (high - low)) * (box.bottom - box.top)).toFixed(1);
  const timeAt = (left) => series.from_s + ((left - box.left) / (box.right - box.left)) * range_s;
  const label = `${traces.map((trace) => trace.name).join(", ")} in ${unit}, against time`;
  return [
    h(
      "svg.chart",
      { width, height, role: "img", "aria-label": label, ...pointing({ box, x, timeAt, traces, unit, onZoom, marks: series.marks }) },
      gaps(series).map(([from_s, to_s]) => hatch(x(from_s), x(to_s), box)),
      levels(low, high, step).map((value) => [
        h(value ? "path.grid" : "path.zero", { d: `M${box.left} ${y(value)}H${box.right}` }),
        h("text.end", { x: box.left - 6, y: y(value) + 4 }, number(value, digits)),
      ]),
      ticks(series, box.right - box.left).map(([time_s, text]) => [
        h("path.grid", { d: `M${x(time_s)} ${box.top}V${box.bottom + 4}` }),
        x(time_s) < width - 18 && h("text.middle", { x: x(time_s), y: height - 6 }, text),
      ]),
      traces.map((trace) => drawn(trace, trace.times.map(x), y)),
      initials(traces, box, y),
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
    for (let local_s = Math.ceil((from_s + ahead_s(from_s)) / step_s) * step_s; local_s <= to_s + ahead_s(to_s); local_s += step_s) {
      const inside = momentsOf(local_s).filter((time_s) => from_s <= time_s && time_s <= to_s);
      found.push(...inside.slice(0, 1).map((time_s) => [time_s, calendar(time_s)[local_s % 86400 ? "clock" : "day"]]));
    }
    return found;
  }
  const months = [1, 2, 3, 6].find((count) => count * 2.6e6 >= wanted_s) ?? 12 * roundUp(Math.max(wanted_s / 3.15e7, 1));
  for (let month = 0, time_s = 0; time_s <= to_s; month += months) {
    time_s = Date.UTC(calendar(from_s).year, month) / 1000;
    time_s = momentsOf(time_s)[0] ?? time_s;
    if (time_s >= from_s && time_s <= to_s) found.push([time_s, calendar(time_s)[month % 12 ? "month" : "year"]]);
  }
  return found;
}

function gaps({ from_s, to_s, time_s, mean_mm, reach_s, imported }) {
  if (!mean_mm) return [];
  const first_s = time_s.find((_, i) => mean_mm[0][i] != null) ?? to_s;
  const edges = [imported?.time_s[0] < first_s ? Math.min(imported.time_s.at(-1), first_s) : from_s, ...time_s.filter((_, i) => mean_mm[0][i] != null), to_s];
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
  const dots = (/dots|bars/.test(style) ? whole.flat().map((i) => [i]) : whole).map((run) => `M${points(run, values)}${style === "bars" ? `V${y(0)}` : "h0"}`);
  return h(
    `g.${style}`,
    bands.map(([kind, lows, highs]) => h(`path.${kind}`, { d: area(lows, highs).join("") })),
    h("path.line", { d: dots.join("") }),
  );
}

/** A letter at the end of each trace, as dashes are lost in a noisy line. */
function initials(traces, box, y) {
  const ends = traces.filter(({ initial }) => initial).map(({ initial, style, values }) => ({ initial, style, top: y(values.findLast((value) => value != null) ?? 0) }));
  let taken = -Infinity;
  return ends.sort((a, b) => a.top - b.top).map(({ initial, style, top }) => {
    taken = Math.max(top, taken + 12);
    return h(`g.${style}`, h("text.initial", { x: box.right + 5, y: taken + 4 }, initial));
  });
}

// Each kind of mark has a sign of its own, as a phone may have no room for its words.
const SIGNS = { alarm: "m0 0l5.5 9.5h-11z", order: "m-4.5 0h9v9h-9z", blast: "m0 0l1.5 3.5 3.5 1.5-3.5 1.5-1.5 3.5-1.5-3.5-3.5-1.5 3.5-1.5z" };

/** Alarms, orders and blasts. A label that would run into another mark is left out. */
function marks(list = [], x, box, quiet) {
  const taken = list.map(({ time_s }) => [x(time_s) - 5, x(time_s) + 5]);
  const isFree = (left, right) => left > box.left && right < box.right && taken.every(([from, to]) => to <= left || from >= right);
  return list.map(({ time_s, kind, text }) => {
    const [at, length] = [x(time_s), 6.3 * text.length];
    const left = quiet || kind === "blast" ? null : [at + 8, at - 8 - length].find((left) => isFree(left, left + length));
    if (left) taken.push([left, left + length]);
    const place = left > at ? { x: at + 8 } : { x: at - 8, "text-anchor": "end" };
    return h(
      `g.marked.of-${kind}`,
      (kind !== "blast" || list.length < 20) && h("path.mark", { d: `M${at} ${box.top}V${box.bottom}` }),
      h("path.mark-sign", { d: `M${at} ${box.top - 8}${SIGNS[kind]}` }),
      left && h("text.mark", { ...place, y: box.top + 1 }, text),
    );
  });
}

/** The keys of the kinds of mark that a chart has. */
export const markKeys = (list = []) =>
  Object.entries({ alarm: "Alarm raised", order: "Order, such as a datum reset", blast: "Blast" }).filter(([kind]) => list.some((mark) => mark.kind === kind));

/** Pointing reads off values, and dragging a mouse zooms. */
function pointing({ box, x, timeAt, traces, unit, onZoom, marks = [] }) {
  const leftOf = (event) => Math.min(Math.max(event.clientX - event.currentTarget.getBoundingClientRect().left, box.left), box.right);
  const show = (svg, left, width, text) => {
    svg.lastChild.setAttribute("x", left);
    svg.lastChild.setAttribute("width", width);
    svg.nextSibling.textContent = text;
  };
  const read = (event) => {
    const [svg, left] = [event.currentTarget, leftOf(event)];
    if (svg.dragged != null) return show(svg, Math.min(left, svg.dragged), Math.abs(left - svg.dragged), "");
    const nearest = ({ name, times, values }) => {
      const apart = times.map((time_s, i) => (values[i] == null ? Infinity : Math.abs(x(time_s) - left)));
      const i = apart.indexOf(Math.min(...apart));
      return { apart: apart[i], time_s: times[i], words: `${name} ${Math.abs(values[i]) < 1 && unit !== "mm" ? precise(values[i]) : number(values[i])}` };
    };
    const near = traces.map(nearest).filter(({ apart }) => apart < 20);
    const marked = marks.filter(({ time_s }) => Math.abs(x(time_s) - left) < 8);
    const [first] = [...near, ...marked];
    if (!first) return show(svg, 0, 0, "");
    const said = [near.length > 0 && `${near.map(({ words }) => words).join(", ")} ${unit}`, ...new Set(marked.map(({ text }) => text))];
    show(svg, x(first.time_s), 1, `${moment(iso(first.time_s))}: ${said.filter(Boolean).join(" · ")}`);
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
  const sample = (style) => {
    if (style in SIGNS) return h(`g.marked.of-${style}`, h("path.mark-sign", { d: `M13 1${SIGNS[style]}` }));
    if (["gap", "band", "spread"].includes(style)) return h("g.plain", h(`rect.${style}`, { width: 26, height: 12 }));
    return h(`g.${style}`, h("path.line", { d: style.includes("dots") ? "M6 6h0M20 6h0" : "M1 6H25" }));
  };
  return h("ul.legend", keys.filter(Boolean).map(([style, text]) => h("li", h("svg.chart", { width: 26, height: 12 }, sample(style)), text)));
}
