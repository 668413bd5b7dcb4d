// The two kinds of axis. `toPlace` turns a value into a coordinate that is even on the screen.

import { number } from "./wording.js";

const MOST_DECADES = 12;
/** A shorter axis might hold only one of the ticks at 1, 2 and 5. */
const FEWEST_DECADES = 0.8;
const MOST_DIGITS = 15;

/** Round values between the ends, at most `most` of them. */
function evenTicks(low, high, most) {
  const least = (high - low) / most;
  const decade = 10 ** Math.floor(Math.log10(least));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= least);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, count) => (first + count) * step);
}

function decadeTicks(low, high, most) {
  const decades = Math.log10(high / low);
  if (decades < FEWEST_DECADES) return evenTicks(low, high, most);
  const stride = Math.ceil(decades / most);
  const factors = 3 * decades <= most ? [1, 2, 5] : [1];
  const ticks = [];
  for (let power = stride * Math.floor(Math.log10(low) / stride); 10 ** power <= high; power += stride) {
    ticks.push(...factors.map((factor) => Number(`${factor}e${power}`)));
  }
  return ticks.filter((tick) => tick >= low && tick <= high);
}

export const LINEAR = {
  toPlace: (value) => value,
  fromPlace: (place) => place,
  ticks: evenTicks,
  depth: Infinity,
};
export const LOGARITHMIC = {
  toPlace: Math.log10,
  fromPlace: (place) => 10 ** place,
  ticks: decadeTicks,
  /** How far below its highest place an axis reaches. */
  depth: MOST_DECADES,
};

/** A value with the digits that tell it from one that is `resolution` away. */
export function resolved(value, resolution) {
  const digits = Math.floor(Math.log10(Math.abs(value))) - Math.floor(Math.log10(resolution)) + 1;
  return number(value, Math.min(Math.max(digits || 1, 1), MOST_DIGITS));
}
