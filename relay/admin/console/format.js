// Amounts and times as people read them. Times are UTC, as in the events and on the command line.

const UNITS = [[86400, "d"], [3600, "h"], [60, "m"], [1, "s"]];
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

export const number = (n) => n.toLocaleString("en");
export const short = (n) => compact.format(+n.toFixed(n < 1 ? 2 : n < 10 ? 1 : 0));
export const count = (n, noun) => `${number(n)} ${noun}${n === 1 ? "" : "s"}`;
export const perSecond = (n) => (n === undefined ? "–" : `${short(n)}/s`);
export const moment = (time) => time.slice(0, 19).replace("T", " ");
export const clock = (ms, digits = 8) => new Date(ms).toISOString().slice(11, 11 + digits);

export function duration(seconds) {
  const first = UNITS.findIndex(([size]) => seconds >= size);
  if (first < 0) return "0s";
  const [[size, unit], [nextSize, nextUnit] = [Infinity]] = UNITS.slice(first);
  const rest = Math.floor((seconds % size) / nextSize);
  return `${Math.floor(seconds / size)}${unit}${rest ? ` ${rest}${nextUnit}` : ""}`;
}

/** By the relay's clock, which may differ from the browser's. */
export const age = (time, status) => duration((Date.parse(status.at) - Date.parse(time)) / 1000);

export function size(bytes) {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), 3);
  return `${+(bytes / 1024 ** power).toFixed(power === 3 ? 1 : 0)} ${["B", "KiB", "MiB", "GiB"][power]}`;
}

/** A field of an event, which may hold anything. */
export const field = (value) => (typeof value === "string" ? value : JSON.stringify(value ?? undefined)) || "–";
