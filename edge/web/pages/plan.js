// The site from above, with an arrow for each station's horizontal displacement.

import { roundUp } from "./chart.js";
import { h } from "./dom.js";
import { icon, link, paint } from "./parts.js";
import { number } from "./words.js";

const LONGEST_ARROW = 64;
const LEAST_SCALE_MM = 20; // so that noise is never drawn long
const LEAST_SIDE_M = 100;
const FOOT = 34;

function arrow(x, y, dx, dy, style) {
  const length = Math.hypot(dx, dy);
  const turn = `translate(${x} ${y}) rotate(${(Math.atan2(dy, dx) * 180) / Math.PI})`;
  return length > 8 && h(`path.arrow.${style}`, { transform: turn, d: `M0 0H${length}m-7 -4.5l7 4.5l-7 4.5` });
}

/** The worst station is labelled first, and always. Any other label that would cover something is left out. */
function labels(placed, width) {
  const taken = placed.map(({ x, y }) => ({ x, y, half: 6 }));
  const isFree = (own) => taken.every((other) => Math.abs(other.x - own.x) > other.half + own.half || Math.abs(other.y - own.y) > 14);
  return placed.map(({ station, x, y, dx, dy }, place) => {
    const up_mm = station.verdict.has_moved ? station.displacement_mm[2] : 0;
    const height = Math.abs(up_mm) >= 5 ? ` ${up_mm < 0 ? "↓" : "↑"}${number(Math.abs(up_mm), 0)}` : "";
    const text = `${station.name}${station.role === "reference" ? " (ref.)" : height}`;
    const half = 3.8 * text.length;
    const [aside, below] = [(dx > 8 ? -1 : 1) * (half + 13), dy > 8 ? -19 : 19]; // away from the arrow
    const offsets = [[0, below], [aside, 0], [-aside, 0], [0, -below]];
    const spots = offsets.map(([right, down]) => ({ x: Math.min(Math.max(x + right, half), width - half), y: y + down, half }));
    const spot = spots.find(isFree) ?? (place === 0 && spots[0]);
    if (spot) taken.push(spot);
    return spot && h("text.middle.name", { x: spot.x, y: spot.y + 4 }, text);
  });
}

export function plan(stations, width) {
  const height = Math.min(Math.max(0.85 * width, 320), 460);
  const [easts, norths] = [0, 1].map((axis) => stations.map((station) => station.place_m[axis]));
  const [across_m, along_m] = [easts, norths].map((all) => Math.max(Math.max(...all) - Math.min(...all), LEAST_SIDE_M));
  const [east_m, north_m] = [easts, norths].map((all) => (Math.max(...all) + Math.min(...all)) / 2);
  const reach = Math.min(LONGEST_ARROW, width / 8);
  const perMetre = Math.min((width - 2 * reach - 16) / across_m, (height - FOOT - 2 * reach - 16) / along_m);
  const shifts = stations.map((station) => station.displacement_mm ?? [0, 0]);
  const longest_mm = Math.max(LEAST_SCALE_MM, ...shifts.map(([east, north]) => Math.hypot(east, north)));
  const perMm = reach / longest_mm;
  const placed = stations.map((station, i) => ({
    station,
    x: width / 2 + (easts[i] - east_m) * perMetre,
    y: (height - FOOT) / 2 - (norths[i] - north_m) * perMetre,
    dx: shifts[i][0] * perMm,
    dy: -shifts[i][1] * perMm,
  }));
  const [bar_m, bar_mm, foot] = [roundUp(40 / perMetre), roundUp(longest_mm / 2.5), height - 12];
  const size = stations.length > 40 ? 12 : 18;
  const marker = ({ station: { name, verdict }, x, y, dx, dy }) =>
    h(
      "a",
      { href: link({ station: name }) },
      h("title", `${name}: ${verdict.headline}`),
      arrow(x, y, dx, dy, verdict.is_current ? paint(verdict) : "old"),
      icon(paint(verdict), { x: x - size / 2, y: y - size / 2, width: size, height: size }),
    );
  return h(
    "svg.chart.plan",
    { width, height, "aria-label": "Site plan" },
    [...placed].reverse().map(marker),
    labels(placed, width),
    arrow(width - 20, 56, 0, -28, "key"),
    h("text.middle.name", { x: width - 20, y: 20 }, "N"),
    h("path.arrow.key", { d: `M12 ${foot - 5}v5h${bar_m * perMetre}v-5` }),
    h("text", { x: 12, y: foot - 10 }, `${bar_m} m`),
    arrow(width - 12 - bar_mm * perMm, foot, bar_mm * perMm, 0, "key"),
    h("text.end", { x: width - 12, y: foot - 10 }, `moved ${bar_mm} mm`),
  );
}
