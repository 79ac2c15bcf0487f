// Standing alarms, pending orders, blasts, and the dialog in which an operator gives one.

import { h, patch } from "./dom.js";
import { cause, finder } from "./evidence.js";
import { address, post } from "./live.js";
import { VIEWER_NOTE, card, empty, icon, loaded, paint, since } from "./parts.js";
import { iso, moment, momentsOf, number, secondsOf, typed, zoneName } from "./words.js";

const ORDERS = { acknowledge: "Acknowledgement", reset: "Reset of the datum", rearm: "Re-arming of movement", antenna: "Change of antenna", move: "Move of the monitor", reference: "Tie of a new reference" };

const MOST_BLASTS = 6; // that are past, and to come
let given = 0; // orders from this page

/** `inputs` are further fields of the order, by their names. What the server has to say of it stays in the dialog. */
function openDialog(page, order, { title, effect, confirm, inputs = [], prepare = (fields) => fields }) {
  const dialog = document.getElementById("order");
  const form = dialog.querySelector("form");
  const say = (part, text) => (document.getElementById(`order-${part}`).textContent = text);
  const { why, cancel, confirm: button } = form.elements;
  const more = form.querySelector(".stack") ?? Object.assign(document.createElement("div"), { className: "stack" });
  more.remove();
  more.replaceChildren();
  patch(more, inputs);
  if (inputs.length) why.parentElement.before(more);
  form.reset();
  button.disabled = false;
  cancel.textContent = "Cancel";
  say("title", title);
  say("effect", effect);
  say("who", `This goes on record under your name, ${page.session.name}.`);
  say("fault", "");
  button.textContent = confirm;
  cancel.onclick = () => dialog.close();
  form.onsubmit = async (event) => {
    event.preventDefault();
    button.disabled = true;
    try {
      const { said = [] } = await post("api/orders", page.session, { ...order, ...prepare(Object.fromEntries(new FormData(form))) });
      given += 1;
      if (said.length > 1) {
        say("effect", said.join(" "));
        say("fault", "");
        cancel.textContent = "Close";
        return page.hurry();
      }
      dialog.close();
    } catch (fault) {
      say("fault", fault.status ? `Not done: ${fault.message}.` : "The server did not answer, so this may not have been done.");
    }
    button.disabled = false;
    page.hurry();
  };
  dialog.showModal();
}

function acknowledge(page, station, name, seen_utc) {
  openDialog(page, { station: station.name, kind: "acknowledge", name, seen_utc }, {
    title: `Acknowledge ${name} at ${station.name}`,
    effect: "This records that you have seen the alarm. It stands for as long as its cause does.",
    confirm: "Acknowledge",
  });
}

function reset(page, station) {
  openDialog(page, { station: station.name, kind: "reset", seen_utc: station.solution.time_utc }, {
    title: `Reset the datum of ${station.name}`,
    effect: "Displacement starts again from zero, and alarms on displacement clear, even if the wall is still moving. This cannot be undone.",
    confirm: "Reset the datum",
  });
}

function rearm(page, station) {
  openDialog(page, { station: station.name, kind: "rearm", seen_utc: station.solution.time_utc }, {
    title: `Re-arm movement at ${station.name}`,
    effect: "The movement alarm clears, and is raised again by any further movement from here. The total displacement and the levels stay as they are.",
    confirm: "Re-arm",
  });
}

function maintain(page, { name, role, maintenance }) {
  const order = { station: name, kind: "maintenance" };
  if (maintenance) {
    const effect = "The station is watched again, and whatever is wrong with it alarms.";
    return openDialog(page, { ...order, hours: "0" }, { title: `End the maintenance of ${name}`, effect, confirm: "End it" });
  }
  const others = role === "reference" ? " Without a standby reference, neither is any monitor." : "";
  openDialog(page, order, {
    title: `Start maintenance of ${name}`,
    effect: `The station raises no alarm and is not watched.${others} Protect people below it by other means.`,
    confirm: "Start",
    inputs: [h("label", "For how many hours", h("input", { name: "hours", type: "number", min: 0.25, max: 24, step: 0.25, value: 2, required: true }))],
  });
}

export function orderButtons(page, station) {
  const button = (id, label, give) => h("button", { id, disabled: station.orders.some(({ kind }) => kind === id), onclick: () => give(page, station) }, label);
  const hasDatum = station.role === "monitor" && station.solution;
  if (page.session.role !== "operator") return h("p.small.muted", { id: "viewer" }, VIEWER_NOTE);
  return [
    button("maintenance", station.maintenance ? "End maintenance…" : "Maintenance…", maintain),
    hasDatum && [button("rearm", "Re-arm movement…", rearm), button("reset", "Reset the datum…", reset)],
  ];
}

function announce(page, { sectors, now_utc }) {
  const options = [h("option", { value: "" }, "The whole site"), sectors.map((name) => h("option", { value: name }, name))];
  openDialog(page, { kind: "blast" }, {
    title: "Announce or record a blast",
    effect: "A step at that time, if it is within the allowance, is recorded and raises no alarm. A larger one, and whatever follows, alarms as ever.",
    confirm: "Record it",
    prepare: ({ at, ...fields }) => {
      const moments = momentsOf(secondsOf(`${at}Z`));
      if (moments.length !== 1) throw Object.assign(new Error("that time comes twice or never, as the clocks change"), { status: 400 });
      return { ...fields, at_utc: iso(moments[0]) };
    },
    inputs: [
      h("label", `When, in ${zoneName}`, h("input", { name: "at", type: "datetime-local", value: typed(secondsOf(now_utc)), required: true })),
      sectors.length > 0 && h("label", "Sector", h("select", { name: "sector" }, options)),
    ],
  });
}

let showsAllBlasts = false;

function blast(page, { time_utc, sector, who, why, is_cancelled, is_over, steps }) {
  const callOff = () =>
    openDialog(page, { kind: "cancel-blast", at_utc: time_utc, sector }, {
      title: `Call off the blast of ${moment(time_utc)}`,
      effect: "A step at that time then alarms as any other.",
      confirm: "Call it off",
    });
  const step = ([name, { size_mm, reason }]) => h("p.small", h("b", name), size_mm == null ? "" : ` ${number(size_mm)} mm`, `: ${reason}`);
  const state = is_cancelled ? "Called off" : is_over ? "Fired" : "Announced";
  const mayCancel = page.session.role === "operator" && !is_cancelled && !is_over;
  return h(
    "li",
    h("time.muted", { datetime: time_utc }, moment(time_utc)),
    h(
      "div",
      h("div.row", h("p", h("b", state), `${sector ? ` in ${sector}` : ""}, by ${who}: ${why}`), mayCancel && h("button.call-off", { onclick: callOff }, "Call off…")),
      Object.entries(steps).map(step),
    ),
  );
}

export const blastsFeed = () => ({ url: address("page/blasts"), every_s: 30, stamp: given });

export function blastsCard(page, feed) {
  const list = ({ blasts }) => {
    const [past, coming] = [true, false].map((isOver) => blasts.filter(({ is_over }) => is_over === isOver));
    const shown = (showsAllBlasts ? [...blasts] : [...past.slice(-MOST_BLASTS), ...coming.slice(0, MOST_BLASTS)]).reverse();
    const more = blasts.length > shown.length && h("button", { onclick: () => ((showsAllBlasts = true), page.refresh()) }, `Show all ${blasts.length}`);
    return shown.length ? [h("ol.log", { id: "blasts" }, shown.map((each) => blast(page, each))), more] : empty("None in the last month, and none is announced.");
  };
  const mayAdd = page.session.role === "operator" && feed.data;
  const add = mayAdd ? h("button", { id: "blast", onclick: () => announce(page, feed.data) }, "Blast…") : feed.data && h("p.small.muted", VIEWER_NOTE);
  return card(["Blasts", add], loaded(feed, list));
}

/** `alike` are those of one name, which the box and the hub may each have raised. One order acknowledges them all. */
function standing(page, station, alike) {
  const [{ name, title, detail, action, acknowledged: signed, acknowledged_utc }] = alike;
  const unseen = alike.filter((alarm) => !alarm.acknowledged).map((alarm) => alarm.since_utc).sort();
  const isOperator = page.session.role === "operator";
  const raising = ({ origin, since_utc, evidence }) => [
    h("p.raising", `Raised by ${finder(origin)} ${since(station, since_utc)}`),
    h("p.small.muted", cause(evidence) ? `Then: ${cause(evidence)}` : null),
  ];
  const answer = unseen.length
    ? h("p", h("b", "Not acknowledged"), !isOperator && ". That takes an operator's login.")
    : h("p", `Acknowledged by ${signed.who}${acknowledged_utc ? ` ${since(station, acknowledged_utc)}` : ", which the box has yet to record"}${signed.why ? `: ${signed.why}` : ""}`);
  const onclick = () => acknowledge(page, station, name, unseen.at(-1));
  return h(
    "li",
    icon(paint(alike[0])),
    h("div", h("h2", title), h("p", detail !== station.verdict.detail && detail), h("p", action !== station.verdict.remedy && action), alike.map(raising), answer),
    unseen.length > 0 && isOperator && h("button.primary.acknowledge", { onclick }, "Acknowledge…"),
  );
}

function pending({ kind, name, who, why }, isHub) {
  const wait = kind === "acknowledge" ? "its next solution" : "its next good solution";
  return h(
    "li.pending",
    icon("notice"),
    h(
      "div",
      h("p", h("b", "Pending: "), `${ORDERS[kind] ?? kind}${name ? ` of ${name}` : ""}, by ${who}${why ? `: ${why}` : ""}`),
      h("p.small.muted", `${isHub ? "It has to reach the box, which" : "The box"} carries it out with ${wait}.`),
    ),
  );
}

export function alarms(page, station) {
  const orders = station.orders.map((order) => pending(order, page.session.kind === "hub"));
  const names = [...new Set(station.alarms.map(({ name }) => name))];
  const alike = (name) => station.alarms.filter((alarm) => alarm.name === name);
  return h("ul.alarms", { id: "alarms" }, names.map((name) => standing(page, station, alike(name))), orders);
}
