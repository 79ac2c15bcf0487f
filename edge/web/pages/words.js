// Numbers and times as people read them. Every time is by the site's clocks, whatever those of the browser say.

const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
const POINTS = "north north-east east south-east south south-west west north-west".split(" ");
export const UNKNOWN = "–";
export const AXES = ["East", "North", "Up"];

export function number(value, digits = Math.abs(value) < 100 ? 1 : 0) {
  return value == null ? UNKNOWN : String(value.toFixed(digits)).replace(/^-(?=[0.]*$)/, "").replace("-", "−");
}

export const signed = (value) => (value >= 0.05 ? "+" : "") + number(value);

export function duration(seconds) {
  if (seconds == null) return UNKNOWN;
  if (seconds < 90) return `${Math.max(Math.round(seconds), 0)} s`;
  if (seconds < 3570) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${+(seconds / 3600).toFixed(seconds < 36000 ? 1 : 0)} h` : `${Math.round(seconds / 86400)} days`;
}

export const ago = (seconds) => (seconds == null ? "never" : `${duration(seconds)} ago`);
export const windowOf = (name) => duration(3600 * parseFloat(name));
export const secondsOf = (utc) => Date.parse(utc) / 1000;
export const iso = (seconds) => new Date(1000 * seconds).toISOString();

/** With three significant digits, however small. */
export const precise = (value) => (value == null ? UNKNOWN : number(value, Math.min(Math.max(2 - Math.floor(Math.log10(Math.abs(value) || 1)), 0), 12)));

let clocks;
export let zoneName = "UTC";

/** A zone that this browser lacks leaves the pages in UTC, which they then say. */
export function setZone(timeZone) {
  const numeric = Object.fromEntries(["year", "month", "day", "hour", "minute", "second"].map((part) => [part, "numeric"]));
  try {
    clocks = new Intl.DateTimeFormat("en-US", { timeZone, hourCycle: "h23", ...numeric });
    zoneName = timeZone === "UTC" ? timeZone : `${timeZone} time`;
  } catch {
    clocks = null;
  }
}

/** By how many seconds the site's clocks are ahead of UTC. */
export function ahead_s(seconds) {
  if (!clocks) return 0;
  const parts = clocks.formatToParts(1000 * seconds).map(({ type, value }) => [type, +value]);
  const { year, month, day, hour, minute, second } = Object.fromEntries(parts);
  return Date.UTC(year, month - 1, day, hour, minute, second) / 1000 - Math.floor(seconds);
}

/** The moments at which the site's clocks show a reading: two or none when they change. */
export function momentsOf(reading_s) {
  const candidates = [-86400, 86400].map((apart_s) => reading_s - ahead_s(reading_s + apart_s));
  return [...new Set(candidates)].filter((seconds) => seconds + ahead_s(seconds) === reading_s);
}

/** The value of a field for a date and time, and back to UTC. A range takes the first of an hour that comes twice. */
export const typed = (seconds) => iso(seconds + ahead_s(seconds)).slice(0, 16);
export function untyped(text) {
  const reading_s = secondsOf(`${text}Z`);
  return Number.isFinite(reading_s) ? `${iso(momentsOf(reading_s)[0] ?? reading_s - ahead_s(reading_s - 86400)).slice(0, 19)}Z` : "";
}

export function calendar(seconds) {
  const [year, month, day, clock] = typed(seconds).split(/[-T]/);
  return { year: +year, month: MONTHS[month - 1], day: `${+day} ${MONTHS[month - 1]}`, clock };
}

function offset(seconds) {
  const minutes = Math.round(ahead_s(seconds) / 60);
  const size = `${Math.floor(Math.abs(minutes) / 60)}:${String(Math.abs(minutes) % 60).padStart(2, "0")}`.replace(":00", "");
  return minutes ? `UTC${minutes < 0 ? "−" : "+"}${size}` : "UTC";
}

export function moment(utc) {
  if (!utc) return UNKNOWN;
  const { year, day, clock } = calendar(secondsOf(utc));
  return `${day} ${year}, ${clock} ${offset(secondsOf(utc))}`;
}

/** A sentence of the server's, with its times by the site's clocks. */
export const localised = (text) =>
  text.replace(/(?<![\w-])(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d)(?::\d\d(?:\.\d+)?)?(?:Z| UTC(?![+-]))/g, (whole, day, clock) =>
    Number.isFinite(secondsOf(`${day}T${clock}Z`)) ? moment(`${day}T${clock}Z`) : whole,
  );

export const speedWindow = ({ hours, is_latest }) => (is_latest ? "at present" : `over ${duration(3600 * hours)}`);

/** A speed, or its bound while it is within the noise. One that has fallen shows itself, so that it never seems to rise. */
export const pace = ({ mm_per_day, sigma, is_clear, is_slowing }) => (is_clear || is_slowing ? number(mm_per_day) : `<\u00a0${number(mm_per_day + 2 * sigma)}`);

/** Such as "towards the south-east, and down". A part that is small beside the other is not named. */
export function direction([east, north, up]) {
  const across = Math.hypot(east, north);
  const vertical = up < 0 ? "down" : "up";
  if (across < Math.abs(up) / 4) return vertical;
  const point = POINTS[(Math.round(Math.atan2(east, north) / (Math.PI / 4)) + 8) % 8];
  return `towards the ${point}${Math.abs(up) < across / 4 ? "" : `, and ${vertical}`}`;
}

export const shift = (moved_mm) => `${number(Math.hypot(...moved_mm))} mm ${direction(moved_mm)}`;
export const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}.`;
