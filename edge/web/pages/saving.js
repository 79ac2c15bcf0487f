// Saving a file, which is done only once all of it has come, so that one that was cut short never passes for whole.

import { h } from "./dom.js";
import { refusal } from "./live.js";
import { number } from "./words.js";

export const size = (bytes) => (bytes < 1e6 ? `${Math.ceil(bytes / 1e3)} kB` : `${number(bytes / 1e6)} MB`);

/** One form's work: what it is doing, what came of it, and the means to stop it. */
export class Job {
  async run(page, work) {
    Object.assign(this, { news: "Preparing…", lacks: [], fault: null, control: new AbortController() });
    page.refresh();
    try {
      this.news = await work();
    } catch (fault) {
      this.news = this.control.signal.aborted ? "Stopped." : null;
      this.fault = !this.news && `Not done: ${fault.status ? fault.message : "the connection broke, and nothing was saved"}.`;
    }
    this.control = null;
    page.hurry();
    page.refresh();
  }

  /** `lacks` are clauses on what the file does not hold. `leastLines` makes a table of only its header a message. */
  async save(url, { lacks = [], rename = (name) => name, leastLines = 0 } = {}) {
    const reply = await fetch(url, { signal: this.control.signal });
    if (!reply.ok) throw refusal(reply, await reply.json());
    let bytes = 0;
    const count = (chunk, stream) => {
      this.news = `Downloading: ${size((bytes += chunk.length))} so far…`;
      stream.enqueue(chunk);
    };
    const blob = await new Response(reply.body.pipeThrough(new TransformStream({ transform: count }))).blob();
    if (!bytes || (await blob.slice(0, 4096).text()).split("\n").length <= leastLines) throw nothing();
    const anchor = document.createElement("a");
    anchor.href = URL.createObjectURL(blob);
    anchor.download = rename(/filename="(.*)"/.exec(reply.headers.get("Content-Disposition"))[1]);
    anchor.click();
    setTimeout(() => URL.revokeObjectURL(anchor.href), 60000);
    this.lacks = lacks;
    return `${anchor.download} ${lacks.length ? "is saved, but lacks part of what you asked for" : "has come whole"}: ${size(bytes)}.`;
  }

  /** Its buttons, with one to stop it, and its news. */
  render(buttons, id = "") {
    return [
      h("div.fields", buttons, this.control && h("button", { type: "button", onclick: () => this.control?.abort() }, "Stop")),
      h("p", { id: `${id}news`, role: "status" }, this.news),
      h("ul.lacks", { id: `${id}lacks` }, (this.lacks ?? []).map((clause) => h("li", `${clause}.`))),
      h("p.fault", { id: `${id}refusal`, role: "alert" }, this.fault || null),
    ];
  }
}

export const nothing = (advice = "") => Object.assign(new Error(`there is nothing of that kind in this range, so no file was saved${advice}`), { status: 404 });

/** The options of a field, of which one with no value comes first. */
export function select(name, label, choices, chosen) {
  const option = ([value, text]) => h("option", { key: value, value, selected: value === (chosen ?? "") }, text);
  return h("label", label, h("select", { name }, Object.entries(choices).sort(([a], [b]) => !b - !a).map(option)));
}
