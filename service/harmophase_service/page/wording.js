// Numbers and names as people read them.

export const UNKNOWN = "–";
const MOST_DIGITS = 9;

/** `value` to so many significant digits; `padded` keeps the zeros at their end. */
export function number(value, digits = 3, padded = false) {
  if (!Number.isFinite(value)) return UNKNOWN;
  const plain = value === 0 || (Math.abs(value) >= 1e-4 && Math.abs(value) < 1e12);
  const text = plain
    ? value.toLocaleString("en", { maximumSignificantDigits: digits, minimumSignificantDigits: padded ? digits : 1 })
    : Number(value.toPrecision(digits)).toExponential(padded ? digits - 1 : undefined);
  // A comma is a decimal sign to half the world, so thousands are set apart by a narrow space.
  return text.replaceAll(",", "\u202f").replaceAll("-", "−");
}

export function quantity(value, unit, digits = 3) {
  return Number.isFinite(value) ? `${number(value, digits)} ${unit}`.trim() : UNKNOWN;
}

/** A measured value, down to the first digit of its uncertainty. */
export function measurement(value, uncertainty, unit) {
  const decade = (size) => Math.floor(Math.log10(Math.abs(size)));
  if (!(uncertainty > 0 && value)) return quantity(value, unit, MOST_DIGITS);
  const digits = Math.min(Math.max(decade(value) - decade(uncertainty) + 1, 1), MOST_DIGITS);
  return `${number(value, digits, true)} ${unit}`.trim();
}

export function percent(fraction, digits = 3) {
  return quantity(fraction === null ? NaN : 100 * fraction, "%", digits);
}

export function counted(count, noun) {
  return `${number(count, 15)} ${noun}${count === 1 ? "" : "s"}`;
}

/** The name of a file made from `source`: harmless on any system, and never the source's own. */
export function derivedName(source, ending) {
  const stem = source.replace(/\.[^.]*$/, "").replace(/[^\p{L}\p{N}]+/gu, "_");
  return `${[...stem].slice(0, 50).join("") || "recording"}-${ending}`;
}
