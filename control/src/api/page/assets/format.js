// Numbers, times and addresses as people read them.

const whole = new Intl.NumberFormat("en");
const rough = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** @param {number} value */
export const exact = (value) => whole.format(value);

/** @param {number} value */
export function count(value) {
  if (value > 0 && value < 0.05) return "<0.1";
  return value < 10_000 ? whole.format(Number(value.toFixed(value < 10 ? 1 : 0))) : rough.format(value);
}

/** @param {number} value */
export const perSecond = (value) => `${count(value)}/s`;

/** @param {number} kbps */
export function bandwidth(kbps) {
  const [size, unit] = kbps >= 1e6 ? [1e6, "G"] : kbps >= 1e3 ? [1e3, "M"] : [1, "k"];
  return `${count(kbps / size)} ${unit}bit/s`;
}

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 1) return "<1 s";
  if (seconds < 59.5) return `${Math.round(seconds)} s`;
  if (seconds < 5400) return `${Math.round(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86_400)} days`;
}

/** @param {number} number @param {string} noun */
export const plural = (number, noun) => `${exact(number)} ${noun}${number === 1 ? "" : "s"}`;

/** One address loses its prefix length, so that both spellings compare equal. @param {unknown} network */
export function bare(network) {
  const text = String(network);
  return text.replace(text.includes(":") ? /\/128$/ : /\/32$/, "");
}
