// What a mine hands on: the site's report, and the means of all stations.

import { h } from "./dom.js";
import { CHOICES } from "./download.js";
import { address, ask } from "./live.js";
import { card } from "./parts.js";
import { Job, select } from "./saving.js";
import { siteBanner } from "./site.js";
import { typed, untyped, zoneName } from "./words.js";

const MOST_NAMED = 10;
const [reporting, averaging] = [new Job(), new Job()];
const chosen = { period: "day", every: "hour", decimal: "point" };

export const feeds = () => ({});

const report = () => reporting.save(address("page/report", { period: chosen.period, at: untyped(chosen.at) }));

async function means() {
  const query = { format: "means", every: chosen.every, decimal: chosen.decimal, from: untyped(chosen.from), to: untyped(chosen.to) };
  const { shortfalls } = await ask(address("page/holdings", query));
  const more = shortfalls.length > MOST_NAMED ? [`${shortfalls.length - MOST_NAMED} more stations have gaps`] : [];
  return averaging.save(address("export", query), { lacks: [...shortfalls.slice(0, MOST_NAMED), ...more], leastLines: 2 });
}

export function render(page, { site }) {
  const now_s = Math.max(...site.stations.map(({ now_s }) => now_s ?? 0), 0) || Date.now() / 1000;
  chosen.from ??= `${typed(now_s - 7 * 86400).slice(0, 10)}T00:00`;
  chosen.to ??= `${typed(now_s).slice(0, 13)}:00`;
  const time = (name, label) => h("label", `${label}, ${zoneName}`, h("input", { type: "datetime-local", name, value: chosen[name] }));
  const form = (job, work, id, fields) => {
    const onsubmit = (event) => (event.preventDefault(), job.run(page, work));
    const button = h("button.primary", { id, disabled: !!job.control }, "Download");
    return h("form.stack", { onsubmit, onchange: ({ target }) => (chosen[target.name] = target.value) }, h("div.form", fields), job.render(button, `${id}-`));
  };
  return [
    h("div.brief", siteBanner(page, site)),
    card(
      "The site's report",
      h("p.muted", "One page to print or mail. With no time, it is of the last shift, day or month that is over."),
      form(reporting, report, "report", [select("period", "Of a", { shift: "Shift", day: "Day", month: "Month" }, chosen.period), time("at", "That holds")]),
    ),
    card(
      "Means of all stations",
      h("p.muted", "A table for a spreadsheet, with each mean's sigmas."),
      form(averaging, means, "means", [time("from", "From"), time("to", "To"), ["every", "decimal"].map((name) => select(name, ...CHOICES[name], chosen[name]))]),
    ),
  ];
}
