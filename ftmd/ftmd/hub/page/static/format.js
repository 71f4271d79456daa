// Numbers as people read them.

export function fixed(value, digits = 2) {
  const text = value.toFixed(digits);
  return Number(text) === 0 ? text.replace("-", "") : text.replace("-", "−");
}

export const place = (x, y) => `${fixed(x)}, ${fixed(y)} m`;
export const percent = (share) => `${Math.round(share * 100)}%`;
export const ppm = (drift) => `${drift >= 0.05 ? "+" : ""}${fixed(drift, 1)} ppm`;
export const count = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;
export const stationName = (station) => station.name || `Station ${station.id}`;
export const tagName = (tag) => tag.name ?? tag.id;

/** The floor's number is only said of a building that has several among `floors`. */
export function floorName({ venue, floor }, floors) {
  const several = floors.some((other) => other.venue === venue && other.floor !== floor);
  return (venue || "Venue") + (several ? `, floor ${fixed(floor, 0)}` : "");
}

export function span(seconds) {
  if (seconds < 120) return `${Math.floor(seconds)} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.floor(seconds / 3600)} h` : `${Math.floor(seconds / 86400)} days`;
}

export function clock(seconds) {
  const whole = Math.max(0, Math.floor(seconds));
  return `${Math.floor(whole / 60)}:${String(whole % 60).padStart(2, "0")}`;
}

export function sentence(text) {
  return text ? text[0].toUpperCase() + text.slice(1) + (/[.?!]$/.test(text) ? "" : ".") : "";
}
