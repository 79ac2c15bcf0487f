// The health of a station's receiver, link, disk and supply.

import { h } from "./dom.js";
import { STATES } from "./evidence.js";
import { card, facts } from "./parts.js";
import { UNKNOWN, ago, number } from "./words.js";

const SUPPLY = { ok: "good", low: "low now", "was-low": "was low within the last day" };

function disk({ disk_free_mb: free, disk_size_mb: size }) {
  const amount = (mb) => (mb < 1000 ? `${number(mb, 0)} MB` : `${number(mb / 1000)} GB`);
  if (free == null) return UNKNOWN;
  return size ? [h("meter", { max: size, value: size - free, "aria-label": "Used" }), `${amount(free)} free of ${amount(size)}`] : `${amount(free)} free`;
}

export function health(station) {
  const isMonitor = station.role === "monitor";
  const links = Object.entries(station.links);
  const hasLink = links.length > 0 || station.link_age_s != null;
  const age = (age_s) => (age_s == null ? UNKNOWN : ago(age_s));
  return card(
    station.isOutOfTouch || station.state === "no-data" ? "Health, as last known" : "Health",
    facts([
      ["State", station.isOutOfTouch ? "not known" : (STATES[station.state] ?? "not known")],
      [isMonitor ? "Newest solution" : "Newest epoch", age(station.solution_age_s)],
      isMonitor && !station.verdict.is_current && ["Newest position", station.position_utc ? ago(station.age_s) : "never"],
      ["Satellites tracked", station.satellites ?? UNKNOWN],
      isMonitor && ["Reference heard", age(station.reference_age_s)],
      station.reference_use != null && [isMonitor ? "Reference" : "Duty", station.reference_use.summary],
      ...links.map(([medium, state]) => [`Link by ${medium === "radio" ? medium : medium.toUpperCase()}`, state]),
      ["Box and hub in touch", hasLink ? ago(station.link_age_s) : UNKNOWN],
      station.backlog != null && ["Solutions yet to send", station.backlog],
      ["Disk", disk(station)],
      ["Supply", SUPPLY[station.supply] ?? UNKNOWN],
      station.battery_v != null && ["Battery", `${number(station.battery_v)} V${station.battery_is_low ? ", low within the last day" : ""}`],
      ["Software", station.software?.summary ?? UNKNOWN],
    ]),
  );
}
