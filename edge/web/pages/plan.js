// The site from above, over the pit's drawing or image, with an arrow for each station's movement in plan.

import { roundUp } from "./chart.js";
import { drawing, h } from "./dom.js";
import { anyRange, rangeOf } from "./history.js";
import { address } from "./live.js";
import { card, choices, empty, faults, icon, link, paint } from "./parts.js";
import { moment, number } from "./words.js";

const PERIODS_H = { Total: null, Day: 24, Week: 168, Month: 744, Year: 8784 };
const LONGEST_ARROW = 64;
const LEAST_SCALE_MM = 20; // so that noise is never drawn long
const LEAST_SIDE_M = 100;
const CROWD = 40; // with more in view, quiet stations are small, and have no name and no arrow
const FOOT = 34;
const LEAST_DRAG = 5;

let view = null; // the middle in the grid and the pixels to its unit, once the plan has been moved
let shown; // the same as it was last drawn, with the scale at which all stations fit
let dragged = 0;
const fingers = new Map();

export const planFeeds = (route) => ({
  backdrop: { url: address("page/backdrop"), every_s: 600 },
  ...((route.hours || route.from) && { movement: { url: address("page/movement", rangeOf(route)), every_s: 120 } }),
});

/** Zoom by a factor about a point, given in pixels from the middle, and then pan. */
function move(page, factor, [right, down] = [0, 0], [dx, dy] = [0, 0]) {
  const scale = Math.min(Math.max(shown.scale * factor, shown.fitting / 8), Math.max(20, shown.fitting));
  const change = 1 / shown.scale - 1 / scale;
  view = { scale, east: shown.east + right * change - dx / scale, north: shown.north - down * change + dy / scale };
  Object.assign(shown, view);
  page.refresh();
}

/** Until the plan has been moved or clicked, the wheel and a finger scroll the page as ever. */
function gestures(page) {
  const at = ({ clientX, clientY, currentTarget }) => {
    const { left, top, width, height } = currentTarget.getBoundingClientRect();
    return [clientX - left - width / 2, clientY - top - height / 2];
  };
  const lift = ({ pointerId }) => fingers.delete(pointerId);
  return {
    onwheel: (event) => {
      if (!view && !event.ctrlKey) return;
      event.preventDefault();
      move(page, event.deltaY < 0 ? 1.25 : 0.8, at(event));
    },
    onpointerdown: (event) => {
      dragged = fingers.size ? dragged : 0;
      fingers.set(event.pointerId, at(event));
    },
    onpointermove: (event) => {
      const [before, now] = [fingers.get(event.pointerId), at(event)];
      if (!before) return;
      const step = [0, 1].map((axis) => (now[axis] - before[axis]) / fingers.size);
      const other = [...fingers].find(([id]) => id !== event.pointerId)?.[1];
      const apart = (point) => Math.hypot(point[0] - other[0], point[1] - other[1]) || 1;
      fingers.set(event.pointerId, now);
      if ((dragged += Math.hypot(...step)) < LEAST_DRAG) return;
      event.currentTarget.setPointerCapture(event.pointerId);
      move(page, other ? apart(now) / apart(before) : 1, other && [0, 1].map((axis) => (before[axis] + other[axis]) / 2), step);
    },
    onpointerup: lift,
    onpointercancel: lift,
    onpointerleave: lift,
    ondragstart: (event) => event.preventDefault(),
    onclick: (event) => (dragged >= LEAST_DRAG ? event.preventDefault() : move(page, 1)),
  };
}

function arrow(x, y, dx, dy, style) {
  const length = Math.hypot(dx, dy);
  const turn = `translate(${x} ${y}) rotate(${(Math.atan2(dy, dx) * 180) / Math.PI})`;
  return length > 8 && h(`path.arrow.${style}`, { transform: turn, d: `M0 0H${length}m-7 -4.5l7 4.5l-7 4.5` });
}

/** The worst station is labelled first, and always. Any other label that would cover something is left out. */
function labels(placed, named, width) {
  const taken = (named.length < placed.length ? named : placed).map(({ x, y }) => ({ x, y, half: 6 }));
  const isFree = (own) => taken.every((other) => Math.abs(other.x - own.x) > other.half + own.half || Math.abs(other.y - own.y) > 14);
  return named.map(({ station, moved, x, y, dx, dy }, place) => {
    const up_mm = moved?.has_moved ? moved.moved_mm[2] : 0;
    const height = Math.abs(up_mm) >= 5 ? ` ${up_mm < 0 ? "↓" : "↑"}${number(Math.abs(up_mm), 0)}` : "";
    const text = `${station.name}${station.role === "reference" ? " (ref.)" : height}${moved?.is_old ? " (old)" : ""}`;
    const half = 3.8 * text.length;
    const [aside, below] = [(dx > 8 ? -1 : 1) * (half + 13), dy > 8 ? -19 : 19]; // away from the arrow
    const offsets = [[0, below], [aside, 0], [-aside, 0], [0, -below]];
    const spots = offsets.map(([right, down]) => ({ x: Math.min(Math.max(x + right, half), width - half), y: y + down, half }));
    const spot = spots.find(isFree) ?? (place === 0 && spots[0]);
    if (spot) taken.push(spot);
    return spot && h("text.middle.name", { x: spot.x, y: spot.y + 4 }, text);
  });
}

function fitted(stations, unit_m, width, height) {
  const [easts, norths] = [0, 1].map((axis) => stations.map(({ place }) => place[axis]));
  const [across, along] = [easts, norths].map((all) => Math.max(Math.max(...all) - Math.min(...all), LEAST_SIDE_M / unit_m));
  const [east, north] = [easts, norths].map((all) => (Math.max(...all) + Math.min(...all)) / 2);
  const margin = 2 * Math.min(LONGEST_ARROW, width / 8) + 16;
  const scale = Math.min((width - margin) / across, (height - FOOT - margin) / along);
  return { east, north: north - FOOT / 2 / scale, scale };
}

function underlay({ origin, path, image_corners } = {}, at, scale) {
  const [corner, right, down] = (image_corners ?? []).map(at);
  const placing = corner && `matrix(${[right, down].flatMap(([x, y]) => [x - corner[0], y - corner[1]]).join(" ")} ${corner.join(" ")})`;
  return [
    h("g", corner && h("image", { href: "api/page/image", width: 1, height: 1, preserveAspectRatio: "none", transform: placing })),
    h("g", path && h("path.lines", { d: path, transform: `translate(${at(origin).join(" ")}) scale(${scale / 10} ${-scale / 10})` }) || null),
  ];
}

function plan(page, { stations: all, sectors, grid }, movedOf, backdrop, width) {
  const stations = all.filter(({ place }) => place);
  const height = Math.min(Math.max(0.85 * width, 340), 560);
  const whole = fitted(stations, grid.unit_m, width, height);
  const { east, north, scale } = (shown = { ...(view ?? whole), fitting: whole.scale });
  const at = (place) => [width / 2 + (place[0] - east) * scale, height / 2 - (place[1] - north) * scale];
  const [sin, cos] = [Math.sin, Math.cos].map((of) => of((grid.turn_deg * Math.PI) / 180));
  const turned = ([east, north], size) => [size * (east * cos + north * sin), size * (east * sin - north * cos)];
  const inView = stations.map((station) => ({ station, moved: movedOf(station), spot: at(station.place) })).filter(({ spot: [x, y] }) => x > 0 && x < width && y > 0 && y < height);
  const longest_mm = Math.max(LEAST_SCALE_MM, ...inView.map(({ moved }) => Math.hypot(...(moved?.moved_mm.slice(0, 2) ?? []))));
  const perMm = Math.min(LONGEST_ARROW, width / 8) / longest_mm;
  const placed = inView.map(({ station, moved, spot: [x, y] }) => {
    const [dx, dy] = turned(moved?.moved_mm ?? [0, 0], perMm);
    const isQuiet = inView.length > CROWD && station.verdict.tone !== "alarm" && station.role !== "reference" && !moved?.has_moved;
    return { station, moved, x, y, dx, dy, isQuiet };
  });
  const marker = ({ station: { name, verdict }, moved, x, y, dx, dy, isQuiet }) => {
    const size = isQuiet ? 10 : 18;
    const sign = icon(paint(verdict), { x: x - size / 2, y: y - size / 2, width: size, height: size });
    return h("a", { href: link({ station: name }) }, h("title", `${name}: ${verdict.headline}`), sign, !isQuiet && arrow(x, y, dx, dy, moved?.is_old ? "old" : paint(verdict)));
  };
  const sector = ({ name, outline }) => {
    const corners = outline.map(at);
    const [x, y] = corners.reduce((top, corner) => (corner[1] < top[1] ? corner : top));
    return [h("path.sector", { d: `M${corners.join("L")}z` }), h("text.middle.sector-name", { x, y: y - 22 }, name)];
  };
  const [bar, bar_mm, foot] = [roundUp(40 / scale), roundUp(longest_mm / 2.5), height - 12];
  const [northX, northY] = turned([0, 1], 1);
  return h(
    view ? "svg.chart.plan.moved" : "svg.chart.plan",
    { width, height, "aria-label": "Site plan", ...gestures(page) },
    underlay(backdrop ?? undefined, at, scale),
    h("g", sectors.filter(({ outline }) => outline.length).map(sector)),
    h("g", [...placed].reverse().map(marker)),
    h("g", labels(placed, placed.filter(({ isQuiet }) => !isQuiet), width)),
    arrow(width - 36 - 12 * northX, 40 - 12 * northY, 24 * northX, 24 * northY, "key"),
    h("text.middle.name", { x: width - 36 + 22 * northX, y: 44 + 22 * northY }, "N"),
    h("path.arrow.key", { d: `M12 ${foot - 5}v5h${bar * scale}v-5` }),
    h("text.key", { x: 12, y: foot - 10 }, `${bar} ${grid.unit}`),
    arrow(width - 12 - bar_mm * perMm, foot, bar_mm * perMm, 0, "key"),
    h("text.end.key", { x: width - 12, y: foot - 10 }, `moved ${bar_mm} mm`),
  );
}

function aboutGrid({ description, residuals }) {
  const row = (cells, tag = "td") => h("tr", cells.map((cell) => h(tag, typeof cell === "number" ? number(cell, 0) : cell)));
  const table = residuals.length > 0 && h("table.figures", row(["Residuals, mm", "East", "North", "Height"], "th"), residuals.map((cells) => row(cells)));
  return h("details", { id: "grid" }, h("summary", "The grid"), h("p.small", description), table);
}

export function planCard(page, site, backdrop, movement) {
  const { route } = page;
  if (!site.stations.some(({ place }) => place)) return card("Site plan", empty("No station has a position yet."));
  const total = ({ displacement_mm, verdict }) => displacement_mm && { moved_mm: displacement_mm, has_moved: verdict.has_moved, is_old: !verdict.is_current };
  const inPeriod = ({ name }) => movement.data?.stations[name] && { ...movement.data.stations[name], is_old: movement.data.stations[name].is_partial };
  const { from_utc, to_utc } = movement?.data ?? {};
  const span = !movement ? "from each datum; a dotted one is old" : from_utc && `from ${moment(from_utc)} to ${moment(to_utc)}; a dotted one covers only part of that`;
  const news = movement?.fault ? `The arrows are not up to date: ${movement.fault.message}.` : span ? `Arrows show the movement in plan ${span}.` : "Working out the arrows…";
  const unplaced = site.stations.filter(({ place }) => !place).map(({ name }) => name).join(", ");
  const offered = Object.entries(PERIODS_H).map(([name, hours]) => [name, { hours, from: null, to: null }]);
  const button = (id, label, title, onclick) => h("button", { id, title, "aria-label": title, onclick }, label);
  return card(
    ["Site plan", choices("Period", route, offered, ({ hours }) => !route.from && hours == route.hours)],
    anyRange(route),
    h(
      "div.map",
      drawing({}, (width) => plan(page, site, movement ? inPeriod : total, backdrop.data, width)),
      h(
        "div.zoom",
        button("zoom-in", "+", "Zoom in", () => move(page, 2)),
        button("zoom-out", "−", "Zoom out", () => move(page, 0.5)),
        view && button("zoom-fit", "All", "Show all stations", () => ((view = null), page.refresh())),
      ),
    ),
    faults(backdrop.data?.faults ?? (backdrop.fault ? [`The drawing is not shown: ${backdrop.fault.message}.`] : [])),
    h("p.small.muted", !backdrop.data && !backdrop.fault && site.grid.is_set ? "Loading the drawing…" : null),
    h("p.small.muted", { id: "plan-note" }, `${news} Figures after ↓ and ↑ are millimetres in height.${unplaced ? ` Not shown, for want of a position: ${unplaced}.` : ""}`),
    site.grid.is_set && backdrop.data && aboutGrid(backdrop.data),
  );
}
