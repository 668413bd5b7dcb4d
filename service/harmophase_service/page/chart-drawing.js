// Curves in panels over one x axis, drawn by plotly.js. It is given only the few points that the screen can tell
// apart, and no text: it would read markup in it, and the page's own elements are quicker to lay out.

import { element } from "./dom.js";
import { resolved } from "./scales.js";

const PIXELS = { character: 7.5, title: 18, ticks: 26, above: 14, right: 24, betweenXTicks: 24, perYTick: 30 };
const FEWEST_TICKS = 3;
const MARGIN = 0.06;
const FINEST_SPAN = 1e-11;
const DOTTED_BELOW = 120;
const THINNEST_SHADE_PIXELS = 3;

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(name);
const shareOf = (place, [low, high]) => (place - low) / (high - low);

export class Drawing {
  #plot = element("div");
  #frame = element("div", { className: "drawing" }, this.#plot);
  #x;
  #height = 0;

  /** `x` has a `label` and a `scale`. So has each of the `curves`, and a `height` in pixels. */
  constructor(parent, x, curves) {
    this.#x = { ...x, marks: element("div", { className: "x axis" }) };
    /** A panel's `surface` lies over the area within its axes. */
    this.panels = curves.map((curve) => {
      const [top, marks] = [this.#height + PIXELS.above, element("div", { className: "y axis" })];
      const surface = element("div", { className: "surface" });
      for (const { style } of [surface, marks]) Object.assign(style, { top: `${top}px`, height: `${curve.height}px` });
      this.#frame.append(marks, surface);
      this.#height = top + curve.height;
      return { ...curve, top, marks, surface };
    });
    this.#x.marks.style.top = `${this.#height}px`;
    this.#frame.style.height = `${this.#height + PIXELS.ticks + PIXELS.title}px`;
    this.#frame.append(this.#x.marks);
    parent.append(this.#frame);
  }

  remove() {
    Plotly.purge(this.#plot);
    this.#frame.remove();
  }

  /** Draw each panel's `values` at their `places` between the places `view`, and shade the stretches `shaded`. */
  draw(view, points, shaded) {
    const [x, panels] = [this.#x, this.panels];
    for (const [row, panel] of panels.entries()) fit(panel, points[row]);
    const longest = Math.max(2, ...panels.flatMap(({ labels }) => labels.map(({ length }) => length)));
    const left = PIXELS.title + PIXELS.character * (1.5 + longest);
    const width = this.#frame.clientWidth - left - PIXELS.right;
    const [low, high] = view.map(x.scale.fromPlace);
    const perTick = PIXELS.character * resolved(high, (high - low) / 10).length + PIXELS.betweenXTicks;
    divide(x, view, width / perTick);

    const layout = {
      width,
      height: this.#height,
      margin: { l: 0, r: 0, t: 0, b: 0, autoexpand: false },
      paper_bgcolor: colour("--card"),
      plot_bgcolor: colour("--card"),
      showlegend: false,
      xaxis: grid(x),
    };
    const stretches = widened(shaded, view, (THINNEST_SHADE_PIXELS * (view[1] - view[0])) / width);
    const traces = panels.flatMap((panel, row) => {
      const number = row ? row + 1 : "";
      const domain = [panel.top + panel.height, panel.top].map((pixels) => 1 - pixels / this.#height);
      layout[`yaxis${number}`] = { ...grid(panel), domain };
      return [shade(panel, stretches), line(panel), dots(panel)].map((trace) => ({ ...trace, yaxis: `y${number}` }));
    });
    Plotly.react(this.#plot, traces.filter((trace) => trace.x.length), layout, { staticPlot: true });
    this.#frame.style.setProperty("--left", `${left}px`);
    this.#frame.style.setProperty("--width", `${width}px`);
    for (const axis of [x, ...panels]) mark(axis);
  }

  /** A point's distance from the left and from the bottom of a panel, as shares of its sides. */
  sharesOf({ scale, range }, place, value) {
    return [shareOf(place, this.#x.range), shareOf(scale.toPlace(value), range)];
  }
}

/** Give a panel its points, and a vertical axis that holds them. */
function fit(panel, { places, values }) {
  const heights = values.map(panel.scale.toPlace).map((each) => (Number.isFinite(each) ? each : null));
  Object.assign(panel, { places, heights });
  divide(panel, limits(heights.filter((each) => each !== null), panel.scale), panel.height / PIXELS.perYTick);
}

function divide(axis, range, mostTicks) {
  const ticks = axis.scale.ticks(...range.map(axis.scale.fromPlace), Math.max(mostTicks, FEWEST_TICKS));
  Object.assign(axis, { range, ticks: ticks.map(axis.scale.toPlace), labels: labelsOf(ticks) });
}

function limits(heights, { depth, leastSpan = 0 }) {
  if (!heights.length) return [0, 1];
  const high = Math.max(...heights);
  const low = Math.max(Math.min(...heights), high - depth);
  const span = high - low > FINEST_SPAN * Math.abs(high) ? high - low : Math.abs(high) || 1;
  const margin = Math.max(MARGIN * span, (leastSpan - (high - low)) / 2);
  return [low - margin, high + margin];
}

function labelsOf(ticks) {
  const step = (at) => Math.abs(ticks[at] - (ticks[at - 1] ?? ticks[at + 1] ?? 0));
  // Rounding must not make a step of 0.1 pass for one of 0.0999….
  return ticks.map((tick, at) => resolved(tick, 1.001 * Math.min(step(at), Math.abs(tick))));
}

function mark({ marks, label, labels, ticks, range }) {
  const numbers = labels.map((text) => element("span", {}, text));
  for (const [at, { style }] of numbers.entries()) style.setProperty("--at", `${100 * shareOf(ticks[at], range)}%`);
  marks.replaceChildren(element("p", {}, label), ...numbers);
}

function grid({ range, ticks }) {
  const plain = { type: "linear", showticklabels: false, zeroline: false };
  return { ...plain, range: [...range], tickvals: ticks, gridcolor: colour("--rule") };
}

/** A line wider than a pixel takes twice as long to paint. */
function line({ places, heights }) {
  return { mode: "lines", x: places, y: heights, line: { color: colour("--accent"), width: 1, simplify: false } };
}

/** Each of a few values, and any between two gaps, where there is no line to show it. */
function dots({ places, heights }) {
  const isKnown = (at) => (heights[at] ?? null) !== null;
  const isDotted = (_, at) => isKnown(at) && (heights.length <= DOTTED_BELOW || !(isKnown(at - 1) || isKnown(at + 1)));
  const marker = { color: colour("--accent"), size: 3.75 };
  return { mode: "markers", x: places.filter(isDotted), y: heights.filter(isDotted), marker };
}

/** The parts of the stretches that are in view, once each is at least `thinnest` wide. */
function widened(stretches, [first, last], thinnest) {
  const parts = stretches.map(([from, to]) => {
    const short = Math.max(thinnest - (to - from), 0) / 2;
    return [Math.max(from - short, first), Math.min(to + short, last)];
  });
  return parts.filter(([from, to]) => from < to);
}

/** One outline for all stretches, which runs along the panel's bottom between them. */
function shade({ range: [low, high] }, stretches) {
  const x = stretches.flatMap(([from, to]) => [from, from, to, to]);
  const y = stretches.flatMap(() => [low, high, high, low]);
  return { mode: "none", x, y, fill: "toself", fillcolor: colour("--warning-shade") };
}
