// Talking to the server, and knowing when what it last said can no longer be trusted.

import { localised } from "./words.js";

const POLL_MS = 3000;
const TRUSTED_MS = 15000;
const PATIENCE_MS = 60000;

export const address = (path, query = {}) =>
  `api/${path}?${new URLSearchParams(Object.entries(query).flatMap(([name, values]) => [values].flat().filter((value) => value != null && value !== "").map((value) => [name, value])))}`;

const NAMES = ["name", "station", "title", "csrf", "path"];
const inLocalTime = (key, value) => (typeof value === "string" && value.includes(" ") && !NAMES.includes(key) ? localised(value) : value);

/** The reply's words for a fault. The page hears of a lost login, whichever request finds it. */
export function refusal(reply, { error }) {
  if (reply.status === 401) dispatchEvent(new Event("loggedout"));
  return Object.assign(new Error(reply.status === 401 ? "you are logged out" : localised(String(error))), { status: reply.status });
}

/** The reply's JSON. An error has the server's words, and its `status` if there was a reply. */
export async function ask(url, options = {}, patience_ms = PATIENCE_MS) {
  const control = new AbortController();
  const timer = setTimeout(() => control.abort(), patience_ms);
  let reply, fields;
  try {
    reply = await fetch(url, { ...options, signal: control.signal });
    fields = JSON.parse(await reply.text(), inLocalTime);
  } catch {
    throw new Error("the server does not answer");
  } finally {
    clearTimeout(timer);
  }
  if (!reply.ok) throw refusal(reply, fields);
  return fields;
}

export const post = (url, session, fields = {}) =>
  ask(url, {
    method: "POST",
    headers: { "Content-Type": "application/json", "X-CSRF-Token": session.csrf },
    body: JSON.stringify(fields),
  });

// The steady clock may stop while a phone sleeps, and the wall clock may be set back, so both are read.
const now = () => [Date.now(), performance.now()];
const since_ms = ([wall, steady]) => Math.max(Date.now() - wall, performance.now() - steady);

/** One address that is asked again and again. A reply is as old as its request. */
export class Feed {
  constructor(url, onChange) {
    Object.assign(this, { url, onChange, data: null, fault: null, isBusy: false, epoch: 0 });
  }

  get age_s() {
    return this.askedAt ? since_ms(this.askedAt) / 1000 : 0;
  }

  get isTrusted() {
    return this.data != null && !this.fault && this.dataEpoch === this.epoch && this.age_s * 1000 < TRUSTED_MS;
  }

  /** Nothing that was asked for before now is trusted. */
  doubt() {
    this.epoch += 1;
    this.triedAt = null;
  }

  /** A new `stamp` says that there is news before the time is up. */
  async refresh({ every_s, stamp } = {}) {
    const isDue = every_s == null || this.fault || stamp !== this.stamp || this.age_s >= every_s;
    if (this.isBusy || (this.triedAt && (!isDue || since_ms(this.triedAt) < POLL_MS))) return;
    const [askedAt, dataEpoch] = [now(), this.epoch];
    Object.assign(this, { isBusy: true, triedAt: askedAt });
    try {
      const data = await ask(this.url, {}, every_s == null ? TRUSTED_MS : PATIENCE_MS);
      Object.assign(this, { data, askedAt, dataEpoch, stamp, fault: null });
    } catch (fault) {
      this.fault = fault;
    }
    this.isBusy = false;
    this.onChange();
  }

  hurry() {
    this.triedAt = null;
  }
}

/** A station as it may be shown: older by the feed's age, and with nothing good said of it unless that is trusted. */
export function aged(station, feed) {
  const older = (age_s) => (age_s == null ? null : age_s + feed.age_s);
  const ages = ["age_s", "solution_age_s", "link_age_s", "reference_age_s"].map((name) => [name, older(station[name])]);
  const shown = { ...station, ...Object.fromEntries(ages), now_s: station.now_utc && older(Date.parse(station.now_utc) / 1000) };
  if (feed.isTrusted) return shown;
  const detail = "This page is out of touch, so the state of the wall is not known.";
  const words = station.verdict.tone === "alarm" ? { detail: `Last known. ${detail}` } : { tone: "stale", headline: "Not known", detail };
  return { ...shown, isOutOfTouch: true, verdict: { ...station.verdict, ...words, remedy: "", also: [], is_current: false, speed: null }, last_speed: station.verdict.speed ?? station.last_speed };
}
