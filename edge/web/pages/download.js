// The download form, with what there is to be had and what the box has been asked for.

import { h } from "./dom.js";
import { address, ask, post } from "./live.js";
import { card, facts, link, stationBanner } from "./parts.js";
import { Job, nothing, select, size } from "./saving.js";
import { duration, moment, number, secondsOf, sentence, typed, untyped, zoneName } from "./words.js";

const FORMATS = {
  rinex: ["RINEX observations", "range", "log", "interval", "whole-seconds", "rinex-version"],
  navigation: ["RINEX navigation", "range", "log", "rinex-version"],
  raw: ["Raw receiver data", "range", "log"],
  excel: ["Solutions, CSV for Excel", "range", "decimal", "version"],
  csv: ["Solutions, CSV for programs", "range", "version"],
  means: ["Hourly or daily means", "range", "every", "decimal"],
  nmea: ["Solutions, NMEA", "range"],
  alarms: ["Alarm records", "range"],
  coordinates: ["Current coordinates", "frame", "layout", "decimal", "average", "whose"],
};
const OF_REFERENCES = ["rinex", "navigation", "raw", "coordinates"];
export const CHOICES = {
  log: ["Receiver", { receiver: "The station's own", reference: "Its reference, as heard" }],
  interval: ["Interval", { "": "Every epoch", 1: "1 s", 5: "5 s", 15: "15 s", 30: "30 s", 60: "60 s" }],
  "whole-seconds": ["Epochs", { 0: "As measured", 1: "On whole seconds, for PPP" }],
  "rinex-version": ["Version", { 3.04: "3.04", 2.11: "2.11" }],
  every: ["Mean of each", { hour: "Hour", day: "Day" }],
  decimal: ["Decimal sign", { point: "Point", comma: "Comma" }],
  layout: ["Layout", { table: "Table", penzd: "PENZD", pnezd: "PNEZD", gsi: "Leica GSI" }],
  average: ["Mean of the last", { 3600: "Hour", 600: "10 minutes", 86400: "Day" }],
};
const FRAMES = { local: "Local, from the reference", utm: "UTM", geographic: "Geographic", ecef: "ECEF", grid: "Another grid" };
const KINDS = { solutions: "Solutions", epochs: "Epochs, for RINEX", raw: "Raw receiver data" };
const MOST_REQUESTS = 30;

const chosen = {}; // by the user. It is kept from one station to the next
const job = new Job();
let jobs = 0;

/** The last day of data, ending on a whole minute after it. */
function lastDay({ span_utc }) {
  const [first_s, last_s] = (span_utc ?? []).map(secondsOf);
  return span_utc ? { from: typed(Math.max(first_s, last_s - 86400)), to: typed(last_s + 60) } : {};
}

/** The fields that this station and this format have, each with its choices and its value. */
function formOf(station, session) {
  const [isMonitor, isHub] = [station.role === "monitor", session.kind === "hub"];
  const formats = Object.entries(FORMATS).filter(([name]) => isMonitor || OF_REFERENCES.includes(name));
  const format = formats.some(([name]) => name === chosen.format) ? chosen.format : "rinex";
  const all = {
    format: ["Format", Object.fromEntries(formats.map(([name, [label]]) => [name, label]))],
    ...CHOICES,
    log: isMonitor && (!isHub || format === "raw") && CHOICES.log,
    frame: ["Frame", { ...(session.has_grid && { site: "The mine's grid" }), ...FRAMES }],
    version: station.versions.length > 0 && ["Solved", { "": "Originally", ...Object.fromEntries(station.versions.map(({ name }) => [name, `Again: ${name}`])) }],
    whose: isHub && ["Coordinates of", { own: "This station", all: "All stations" }],
  };
  const first = { average: "3600", interval: "", version: "", "rinex-version": "3.04" };
  const lists = Object.entries(all).filter(([name, field]) => field && (name === "format" || FORMATS[format].includes(name)));
  const values = Object.fromEntries(lists.map(([name, [, choices]]) => [name, chosen[name] in choices ? chosen[name] : (first[name] ?? Object.keys(choices)[0])]));
  const range = FORMATS[format].includes("range") && { ...lastDay(station), ...(chosen.from != null && { from: chosen.from, to: chosen.to }) };
  return { lists, values, range };
}

function queryOf(station, session) {
  const { values: { whose, ...query }, range } = formOf(station, session);
  if (query.frame === "grid") query.frame = `grid:${(chosen.grid ?? "").replaceAll(" ", "")}`;
  return { ...query, station: whose === "all" ? null : station.name, ...(range && { from: untyped(range.from), to: untyped(range.to) }) };
}

const holdingsAddress = ({ station, format, from, to, log, version, average }) => address("page/holdings", { station, format, from, to, log, version, average });

export const feeds = (route, { station, session }) => ({
  holdings: { url: holdingsAddress(queryOf(station, session)), every_s: 10, stamp: jobs },
  ...(session.kind === "hub" && { site: { url: address("page/site"), every_s: 600 } }),
});

/** What is held is asked for just before, so the file holds at least that. It is named for the time that it covers. */
async function download(query, isHub) {
  const { kinds, kind, shortfalls } = await ask(holdingsAddress(query));
  const held = kinds[kind];
  if (kind && (!held || held.is_empty)) throw nothing(isHub && kind === "raw" ? ". Use “Ask the box for this range” first" : "");
  const lacks = [...shortfalls, held?.shortfall].filter(Boolean);
  const stamps = held?.shortfall && held.ends_utc?.map((utc, end) => new Date(Date.parse(utc) + end * 59e3).toISOString().slice(0, 16).replace(/[-:]/g, ""));
  const ending = stamps && ["", ...stamps, "partial"].join(query["whole-seconds"] === "1" ? "" : "_");
  const rename = (name) => (ending && !held.has_imported ? name.replace(/(_?\d{8}T\d{4}){0,2}(?=\.\w+$)/, ending) : name);
  return job.save(address("export", query), { lacks, rename, leastLines: ["csv", "excel", "means"].includes(query.format) ? 2 : 0 });
}

async function askBox(page, { station, from, to, log }) {
  const asked = await post(address("request", { station, from, to, log }), page.session);
  const [fresh, later, outside] = ["new", "put_off", "outside"].map((name) => 3600 * asked[`${name}_hours`]);
  const isAllOutside = outside >= secondsOf(to) - secondsOf(from) - 5;
  if (isAllOutside) return "Nothing was asked for: this range lies after the station's newest data, or before its first.";
  return [
    fresh ? `The box is asked for ${duration(fresh)} of data. Its progress is shown below.` : !later && `The box has been asked for ${outside > 120 ? "the rest of this range" : "all of this range"} before.`,
    later && `Ask again for the other ${duration(later)} when those below have come.`,
    outside > 120 && `${duration(outside)} of it lies after the station's newest data or before its first, and was not asked for.`,
  ].filter(Boolean).join(" ");
}

function stationPicker(station, site) {
  const names = [...new Set([station, ...(site.data?.stations ?? [])].map(({ name }) => name))].sort();
  const go = ({ target }) => (location.hash = link({ station: target.value, view: "download" }));
  const options = names.map((name) => h("option", { key: name, value: name, selected: name === station.name }, name));
  return h("label", "Station", h("select", { id: "station", onchange: go }, options));
}

/** A field's key is its name, so that none inherits another's value. */
function fields({ lists, values, range }) {
  const time = (name, label) => h("label", { key: name }, `${label}, ${zoneName}`, h("input", { type: "datetime-local", name, value: range[name], onfocus: () => Object.assign(chosen, range) }));
  const [format, ...others] = lists.map(([name, [label, choices]]) => h("div", { key: name }, select(name, label, choices, values[name])));
  const grid = h("input", { name: "grid", required: true, value: chosen.grid, placeholder: "5000, 12000, 850, 0" });
  return [
    format,
    range && [time("from", "From"), time("to", "To")],
    others,
    values.frame === "grid" && h("label", { key: "grid" }, "Reference's east, north and height, and the grid bearing of true north", grid),
  ];
}

function holdings({ data, fault }, { kind: where }) {
  if (!data) return h("p.muted", fault ? sentence(fault.message) : "Looking at what there is…");
  const row = ([kind, label]) => {
    const { share, is_empty, shortfall } = data.kinds[kind];
    const amount = is_empty ? "nothing" : shortfall ? `${number(Math.min(100 * share, 99.9), share > 0.99 ? 1 : 0)}%` : "all";
    return [kind === data.kind ? h("b", label) : label, [h("meter", { value: share, "aria-label": "Share that is held" }), amount]];
  };
  const rows = Object.entries(KINDS).filter(([kind]) => kind in data.kinds).map(row);
  const own = data.kinds[data.kind];
  return [
    rows.length > 0 && [h("h3", `What the ${where} holds of this range`), facts(rows)],
    h("ul.lacks", [...data.shortfalls, own && !own.is_empty && own.shortfall].filter(Boolean).map((clause) => h("li", `${clause}.`))),
  ];
}

function requests(all) {
  const waiting = all.filter(({ is_whole }) => !is_whole).length;
  const line = ({ from_utc, to_utc, log, bytes, is_whole }) => {
    const progress = is_whole ? (bytes ? `Has come: ${size(bytes)}` : "The box has nothing of that time") : bytes ? `Coming: ${size(bytes)} so far` : "Waiting for the box";
    const length = `${duration(secondsOf(to_utc) - secondsOf(from_utc))}${log === "reference" ? " of its reference" : ""}`;
    return h("li", h("time.muted", moment(from_utc)), h("div", `${length}. `, h(is_whole ? "span" : "b", progress)));
  };
  const summary = `${all.length - waiting} of ${all.length} answered${all.length > MOST_REQUESTS ? `. These are the last ${MOST_REQUESTS}` : ""}.`;
  return card("Asked of the box", h("p.small.muted", summary), h("ol.log", { id: "requests" }, all.slice(-MOST_REQUESTS).reverse().map(line)));
}

let lastRequests = {}; // so that the list stays while another range is looked at

export function render(page, { station, site, holdings: feed }) {
  const [form, isHub] = [formOf(station, page.session), page.session.kind === "hub"];
  const mayAsk = isHub && form.values.format === "raw";
  if (feed.data?.kinds && queryOf(station, page.session).station) lastRequests = { [station.name]: feed.data.requests };
  const remember = ({ target }) => {
    if (["from", "to"].includes(target.name)) Object.assign(chosen, form.range);
    if (target.name) chosen[target.name] = target.value;
    page.refresh();
  };
  const submit = (event) => {
    event.preventDefault();
    const [query, isAsking] = [queryOf(station, page.session), event.submitter?.id === "ask"];
    job.run(page, () => (isAsking ? askBox(page, query) : download(query, isHub)).finally(() => (jobs += 1)));
  };
  const buttons = [
    h("button.primary", { id: "download", disabled: !!job.control }, "Download"),
    mayAsk && h("button", { id: "ask", disabled: !!job.control }, "Ask the box for this range"),
  ];
  const asked = lastRequests[station.name] ?? [];
  return [
    h("div.brief", stationBanner(station)),
    card(
      `Download from ${station.name}`,
      h("p.muted", station.span_utc ? `There is data from ${station.span_utc.map(moment).join(" to ")}.` : "There is no data yet."),
      h(
        "form.stack",
        { onsubmit: submit, onchange: remember },
        h("div.form", isHub && stationPicker(station, site), fields(form)),
        h("div.holdings", { id: "holdings" }, holdings(feed, page.session)),
        h("p.small.muted", mayAsk && "The hub holds raw data only for ranges that the box was asked for. Sending it uses the box's link."),
        job.render(buttons),
      ),
      h("p.small.muted", "Times in the files and in their names are UTC, and GPS time in RINEX."),
    ),
    asked.length > 0 && requests(asked),
  ];
}
