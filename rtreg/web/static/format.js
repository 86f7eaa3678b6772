// Numbers and times as text. What was not measured is a dash, never a zero.

export const DASH = "–";

export function fixed(value, digits, unit = "") {
  if (!Number.isFinite(value)) return DASH;
  const text = Math.abs(value).toFixed(digits);
  return `${value < 0 && Number(text) ? "−" : ""}${text}${unit}`;
}

/** Rounded down, so that what falls short of a goal never reads as the goal. */
export function floored(value, digits, unit = "") {
  if (!Number.isFinite(value)) return DASH;
  return fixed(Math.floor(value * 10 ** digits + 1e-9) / 10 ** digits, digits, unit);
}

export function clock(seconds) {
  const whole = Math.round(seconds);
  return `${Math.floor(whole / 60)}:${String(whole % 60).padStart(2, "0")}`;
}

const DAY_AND_TIME = new Intl.DateTimeFormat([], { dateStyle: "medium", timeStyle: "short" });
const TIME = new Intl.DateTimeFormat([], { timeStyle: "medium" });

export const dayAndTime = (when) => DAY_AND_TIME.format(new Date(when));
export const timeOfDay = (when) => TIME.format(new Date(when));
export const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;
export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const runName = (run) => run.name || `Run ${run.id}`;

export function progress({ volumes, planned_volumes: planned, tr_s }) {
  const count = planned ? `${volumes} of ${planned} volumes` : counted(volumes, "volume");
  return `${count} · ${clock(volumes * tr_s)}`;
}
