// What a screen can show of a long array, with no peak lost and no gap closed.

/** Runs of this length are summed up once, so that a redraw reads about a tenth of a million values. */
const RUN = 32;

/**
 * A function from `edges` to the indices to draw, in rising order. Between each two edges they are those of the least
 * and the greatest value, and of the first and the last one that is missing. The outer edges are always kept.
 */
export function landmarksOf(values) {
  const runs = [];
  for (let stop = RUN; stop <= values.length; stop += RUN) runs.push(between(stop - RUN, stop));

  function between(from, stop) {
    let [least, greatest, firstGap, lastGap, low, high] = [-1, -1, -1, -1, Infinity, -Infinity];
    const visit = (index) => {
      const value = values[index];
      if (Number.isFinite(value)) {
        if (value < low) (low = value), (least = index);
        if (value > high) (high = value), (greatest = index);
      } else {
        if (firstGap < 0) firstGap = index;
        lastGap = index;
      }
    };
    for (let index = from; index < stop; ) {
      const run = index % RUN === 0 && index + RUN <= stop && runs[index / RUN];
      if (run) for (const each of run) visit(each);
      else visit(index);
      index += run ? RUN : 1;
    }
    const extremes = least < 0 ? [] : [Math.min(least, greatest), Math.max(least, greatest)];
    return firstGap < 0 ? extremes : [...extremes, firstGap, lastGap].sort((a, b) => a - b);
  }

  return (edges) => {
    const within = edges.slice(1).flatMap((stop, column) => between(edges[column], stop));
    return [edges[0], ...within, edges.at(-1)].filter((index, at, all) => index !== all[at - 1]);
  };
}
