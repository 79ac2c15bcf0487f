// An alarm's evidence in words. A field that is not known here is listed by its name, which carries its unit.

import { h } from "./dom.js";
import { duration, moment, number, sentence, shift } from "./words.js";

const UNITS = { _mm_per_day2: " mm/day²", _mm_per_day: " mm/day", _mm_per_year: " mm/year", _mm: " mm", _hours: " h", _m: " m", _s: " s" };
const FINDERS = { box: "the box", hub: "the hub", late: "the hub, afterwards", network: "the network solution", ppp: "the daily PPP check" };
export const STATES = {
  ok: "working",
  settling: "settling",
  "no-data": "no data",
  "no-epochs": "no data from the receiver",
  "no-reference": "no data from the reference",
  "no-orbits": "no orbits",
  "weak-geometry": "too few satellites",
};

const ORDERS = {
  set: "Datum set",
  reset: "Datum reset",
  antenna: "Antenna changed",
  refused: "Order refused",
  awaited: "Move awaited",
  rearmed: "Movement re-armed",
  blast: "Blast",
  maintenance: "Maintenance",
};

/** What an operator did to the datum is set apart from an alarm by its words, its shape and its colour. */
export function recordTitle(text, { kind }) {
  const [, name, change] = /^(.*) (\S+)$/s.exec(text);
  if (name !== "datum") return h(change === "raised" && name !== "no-data" ? "b.raised" : "b", `${name.replace(/^(no|reference|references|network)-/, "$1 ")} ${change}`);
  const later = { "reset move": "Monitor moved", "antenna reference": "Reference changed" }[`${change} ${kind}`];
  return h("span.order", later ?? ORDERS[change] ?? text);
}

export const finder = (origin) => FINDERS[origin] ?? origin;

function listed(fields) {
  const plain = (value) => (typeof value === "number" ? String(+value.toFixed(4)).replace("-", "−") : /^\d{4}-.*Z$/.test(value) ? moment(value) : (STATES[value] ?? value));
  const flat = (value) => (value?.constructor === Object ? `(${listed(value)})` : plain(value));
  const parts = Object.entries(fields).filter(([, value]) => value != null && value !== "");
  const worded = parts.map(([name, value]) => {
    const unit = Object.keys(UNITS).find((suffix) => name.endsWith(suffix)) ?? "";
    const label = name.slice(0, name.length - unit.length).replace(/_utc$/, "").replaceAll("_", " ").replace(/^enu$/, "east, north, up");
    return `${label} ${[value].flat().map(flat).join(", ")}${UNITS[unit] ?? ""}`;
  });
  return worded.join(" · ");
}

const isVector = (value) => Array.isArray(value) && value.length === 3 && value.every(Number.isFinite);

// What a level may measure: its field, its name, its unit and the field of its threshold.
const QUANTITIES = [
  ["displacement_mm", "Displacement", " mm", "threshold_mm"],
  ["velocity_mm_per_day", "Speed", " mm/day", "threshold_mm_per_day"],
  ["window_displacement_mm", "Movement", " mm", "threshold_window_mm"],
  ["acceleration_mm_per_day2", "Acceleration", " mm/day²", "threshold_mm_per_day2"],
  ["velocity_ratio", "Ratio of speeds", "", "threshold_ratio"],
  ["failure_within_hours", "Forecast time to failure", " h", "threshold_hours"],
];

/** What was measured, or null. */
function measured({ displacement_mm, ...more }) {
  const threshold = (value, unit) => (value == null ? "" : `; the threshold is ${value}${unit}`);
  if (isVector(displacement_mm)) {
    const blamed = more.reference != null && `${more.reference} ${more.by === "monitors" ? "would have" : "has"} moved`;
    const subject = blamed || (more.references ? "Their baseline has changed by" : "Displaced");
    return `${subject} ${shift(displacement_mm)}${threshold(more.threshold_mm, " mm")}.`;
  }
  const values = { displacement_mm, ...more };
  const passed = QUANTITIES.filter(([field]) => Number.isFinite(values[field])).map(([field, name, unit, limit]) => {
    const { component, window_hours } = field === "failure_within_hours" ? {} : more;
    const over = window_hours ? ` over ${duration(3600 * window_hours)}` : "";
    return `${name}${component ? ` (${component})` : ""} of ${number(values[field])}${unit}${over}${threshold(more[limit], unit)}.`;
  });
  if (passed.length) return passed.join(" ");
  const why = more.state === "ok" ? "" : `: ${STATES[more.state] ?? more.state}`;
  return more.silent_s == null ? null : `No good solution for ${duration(more.silent_s)}${why}.`;
}

/** A sentence or two. */
export function cause(fields) {
  const { reason, note, ...figures } = fields;
  const parts = [measured(figures), reason && sentence(String(reason)), note && `Note: ${note}.`].filter(Boolean);
  return parts.join(" ") || listed(figures);
}

/** Every figure, where `cause` has left some out. */
export function particulars(fields) {
  const { reason, note, ...figures } = fields;
  return cause(fields) === listed(figures) ? null : listed(figures) || null;
}
