// Standing alarms, pending orders, and the dialog in which an operator gives one.

import { h } from "./dom.js";
import { cause, finder } from "./evidence.js";
import { post } from "./live.js";
import { icon } from "./parts.js";
import { ago, moment, secondsOf } from "./words.js";

const ORDERS = { acknowledge: "Acknowledgement", reset: "Reset of the datum", antenna: "Change of antenna", move: "Move of the monitor", reference: "Tie of a new reference" };

function openDialog(page, order, { title, effect, confirm }) {
  const dialog = document.getElementById("order");
  const form = dialog.querySelector("form");
  const say = (part, text) => (document.getElementById(`order-${part}`).textContent = text);
  const { why, cancel, confirm: button } = form.elements;
  form.reset();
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
      await post("api/orders", page.session, { ...order, why: why.value });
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

export function resetButton(page, station) {
  const mayReset = page.session.role === "operator" && station.role === "monitor" && station.solution;
  const isPending = station.orders.some((order) => order.kind === "reset");
  return mayReset && h("button", { id: "reset", disabled: isPending, onclick: () => reset(page, station) }, "Reset the datum…");
}

/** By the station's own clock, as a phone's may be wrong. */
function since({ solution, age_s }, utc) {
  const passed_s = solution && age_s != null ? secondsOf(solution.time_utc) + age_s - secondsOf(utc) : -1;
  return passed_s >= 0 ? `${ago(passed_s)} (${moment(utc)})` : `on ${moment(utc)}`;
}

/** `alike` are those of one name, which the box and the hub may each have raised. One order acknowledges them all. */
function standing(page, station, alike) {
  const [{ name, tone, title, detail, acknowledged: signed }] = alike;
  const unseen = alike.filter((alarm) => !alarm.acknowledged).map((alarm) => alarm.since_utc).sort();
  const isOperator = page.session.role === "operator";
  const raising = ({ origin, since_utc, evidence }) => [
    h("p.raising", `Raised by ${finder(origin)} ${since(station, since_utc)}`),
    h("p.small.muted", cause(evidence) ? `Then: ${cause(evidence)}` : null),
  ];
  const answer = unseen.length
    ? h("p", h("b", "Not acknowledged"), !isOperator && ". That takes an operator's login.")
    : h("p", `Acknowledged by ${signed.who}${signed.why ? `: ${signed.why}` : ""}`);
  const onclick = () => acknowledge(page, station, name, unseen.at(-1));
  return h(
    "li",
    icon(tone),
    h("div", h("h2", title), h("p", detail !== station.verdict.detail && detail), alike.map(raising), answer),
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
