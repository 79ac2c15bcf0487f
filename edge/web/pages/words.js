// Numbers and times as people read them. Every time is UTC, as in the logs and exports.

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

export function calendar(seconds) {
  const date = new Date(1000 * seconds);
  const month = MONTHS[date.getUTCMonth()];
  return { year: date.getUTCFullYear(), month, day: `${date.getUTCDate()} ${month}`, clock: iso(seconds).slice(11, 16) };
}

export function moment(utc) {
  if (!utc) return UNKNOWN;
  const { year, day, clock } = calendar(secondsOf(utc));
  return `${day} ${year}, ${clock} UTC`;
}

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
