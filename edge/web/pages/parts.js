// Pieces that several pages use.

import { h } from "./dom.js";
import { cause, finder, particulars, recordTitle } from "./evidence.js";
import { ago, duration, moment, secondsOf } from "./words.js";

// Each tone has a shape and a sign of its own, so that colour is never the only signal.
const SHAPES = {
  ok: ["M12 1a11 11 0 1 0 .01 0z", "M7 12.5l3.5 3.5 6.5-7.5"],
  notice: ["M12 0l12 12-12 12L0 12z", "M12 11.5v5.5M12 7.4v.1"],
  stale: ["M2 2h20v20H2z", "M9 9.5a3 3 0 1 1 4.5 2.6c-1 .6-1.5 1-1.5 2M12 17.7v.1"],
  alarm: ["M12 .5L24 22.5H0z", "M12 9v6M12 18.9v.1"],
};

/** The classes that paint something with a tone, and an alarm with its level's colour. */
export const paint = ({ tone, colour }) => (tone === "alarm" && colour ? `${tone}.${colour}` : tone);

/** `painted` is a tone, or what `paint` gives. */
export function icon(painted, place = {}) {
  const [tone] = painted.split(".");
  const [shape, sign] = SHAPES[tone];
  const props = { viewBox: "0 0 24 24", "aria-hidden": "true", ...place };
  return h(`svg.icon.${painted}`, props, h("path.shape", { d: shape }), h("path.sign", { d: sign }));
}

export const link = (route) => `#${new URLSearchParams(Object.entries(route).filter(([, value]) => value))}`;

export function card(title, ...content) {
  const [heading, ...beside] = [title].flat();
  return h("section.card", h("div.row.heading", h("h2", heading), beside), content);
}

export function banner({ tone, colour, headline, detail, remedy, also = [] }, subject, action) {
  const grave = also.filter((finding) => finding.tone === "alarm").map((finding) => `Also: ${finding.headline.toLowerCase()}.`);
  return h(
    `section.banner.${paint({ tone, colour })}`,
    { id: "verdict", role: "status" },
    icon(paint({ tone, colour })),
    h("div", h("p.subject", subject), h("h1", headline), h("p", [detail, ...grave].join(" ")), remedy && h("p.remedy", remedy)),
    action,
  );
}

export const stationBanner = (station) => banner(station.verdict, `${station.name} · ${station.role}`);

export const faults = (list) => h("ul.faults", list.map((text) => h("li", icon("notice"), h("span", text))));

/** What else is wrong with a station, and what to do about it. Alarms have a list of their own. */
export const findings = ({ verdict }) =>
  faults(verdict.also.filter(({ tone }) => tone === "stale" || tone === "notice").map(({ detail, remedy }) => `${detail} ${remedy}`));

export const empty = (text) => h("p.empty", text);

/** What `show` makes of a feed's data, or else why there is none. */
export function loaded(feed, show) {
  if (!feed.data) return empty(feed.fault ? `This cannot be shown: ${feed.fault.message}.` : "Loading…");
  return [h("p.fault", feed.fault && `Not up to date: ${feed.fault.message}.`), show(feed.data)];
}

export function facts(rows) {
  return h("dl.facts", rows.filter(Boolean).map(([name, value]) => h("div", h("dt", name), h("dd", value))));
}

/** Of a station's time, by its own clock, as a phone's may be wrong. */
export function since({ now_s }, utc) {
  const passed_s = now_s ? now_s - secondsOf(utc) : -1;
  return passed_s >= 0 ? `${ago(passed_s)} (${moment(utc)})` : `on ${moment(utc)}`;
}

/** A station's forecast of failure. One from before its data stopped is marked as old, and not dropped. */
export function forecast(station, subject = "the wall") {
  const { forecast, verdict, now_s, position_utc } = station;
  if (!forecast) return h("div.absent");
  const until = (utc) => (secondsOf(utc) > now_s ? `in ${duration(secondsOf(utc) - now_s)}` : "now");
  const headline = verdict.is_current
    ? `Advisory forecast: ${subject} is speeding up, and may fail as soon as ${until(forecast.earliest_utc)}`
    : `Old forecast: ${subject} was speeding up when last measured ${since(station, position_utc)}`;
  const range = verdict.is_current
    ? `most likely ${until(forecast.failure_utc)} (${moment(forecast.failure_utc)}), and at the latest ${until(forecast.latest_utc)}`
    : `from ${moment(forecast.earliest_utc)} to ${moment(forecast.latest_utc)}`;
  return h(
    verdict.is_current ? "div.forecast" : "div.forecast.old",
    { id: "forecast" },
    icon("alarm"),
    h("div", h("p", h("b", headline)), h("p", `By inverse velocity: ${range}.`), h("p.small.muted", "Slopes also fail sooner, or with no warning. Never wait on this figure.")),
  );
}

/** Links of which one is chosen. Each of `choices` is a label and what it changes in the route. */
export function choices(label, route, choices, isChosen) {
  const choice = ([name, change]) => h("a", { href: link({ ...route, ...change }), "aria-current": isChosen(change) && "true" }, name);
  return h("nav.choices", { "aria-label": label }, choices.map(choice));
}

export const VIEWER_NOTE = "You are logged in as a viewer. Orders take an operator's login.";

export function eventLog({ events }, nothing, isFull) {
  const line = ({ time_utc, before_utc, source, text, evidence: { who, why, origin = "box", order, ...rest } }) =>
    h(
      "li",
      h("time.muted", { datetime: time_utc }, time_utc ? moment(time_utc) : before_utc ? `Before ${moment(before_utc)}` : "Time not known"),
      h(
        "div",
        source === "alarm" ? recordTitle(text, rest) : [h("span.muted", `${source}: `), text],
        who != null ? ` by ${who}${why ? `: ${why}` : ""}` : origin !== "box" && ` by ${finder(origin)}`,
        h("p.small", (isFull || !rest.enu_m) && (cause(rest) || null)),
        h("p.small.muted", isFull && particulars(rest)),
      ),
    );
  return events.length ? h("ol.log", events.map(line)) : empty(nothing);
}
