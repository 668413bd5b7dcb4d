// What a screen can show of a long array, with no peak lost and no gap closed.

/**
 * The indices to draw, in rising order. Between each two `edges` they are those of the least and the greatest
 * value, and of the first and the last one that is missing. The outer edges are always kept.
 */
export function landmarks(values, edges) {
  const kept = [edges[0]];
  for (let column = 1; column < edges.length; column++) {
    let [least, greatest, firstGap, lastGap, low, high] = [-1, -1, -1, -1, Infinity, -Infinity];
    for (let index = edges[column - 1], stop = edges[column]; index < stop; index++) {
      const value = values[index];
      if (Number.isFinite(value)) {
        if (value < low) (low = value), (least = index);
        if (value > high) (high = value), (greatest = index);
      } else {
        if (firstGap < 0) firstGap = index;
        lastGap = index;
      }
    }
    for (const index of [least, greatest, firstGap, lastGap].sort((a, b) => a - b)) {
      if (index > kept.at(-1)) kept.push(index);
    }
  }
  if (edges.at(-1) > kept.at(-1)) kept.push(edges.at(-1));
  return kept;
}
