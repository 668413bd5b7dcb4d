// One curve on a canvas, drawn by uPlot. It is given only the few points that the screen can tell apart.

import { resolved } from "./scales.js";

const FONT = "12px system-ui, sans-serif";
const PIXELS = { character: 7.5, title: 18, ticks: 26, bare: 6, betweenXTicks: 24, perYTick: 30 };
const FEWEST_TICKS = 3;
const MARGIN = 0.06;
const FINEST_SPAN = 1e-11;
const DOTTED_BELOW = 120;
const THINNEST_SHADE_PIXELS = 3;

const colour = (name) => () => getComputedStyle(document.documentElement).getPropertyValue(name);

export class ChartPanel {
  #shaded = [];
  #gutter = 0;
  #curve;

  /** `x` and `y` have a `label` and a `scale`. A panel with no `x.label` leaves that axis to the one below it. */
  constructor(parent, x, y, height) {
    Object.assign(this, { yScale: y.scale, height });
    const line = { stroke: colour("--accent"), width: 1.25, cap: "round", paths: openAtGaps, points: { show: false } };
    const options = {
      width: parent.clientWidth,
      height,
      padding: [8, 24, 0, 0],
      legend: { show: false },
      cursor: { show: false },
      scales: { x: { time: false, auto: false }, y: { auto: false } },
      axes: [
        axis(x, x.label ? PIXELS.ticks : PIXELS.bare, (low, high) => this.#xTicks(x.scale, low, high)),
        axis(y, () => this.#gutter, (low, high) => this.#yTicks(low, high)),
      ],
      series: [{}, line],
      hooks: { drawClear: [() => this.#shade()] },
    };
    this.plot = new uPlot(options, [[], []], parent);
    this.surface = this.plot.over;
  }

  /** Take `values` at the x axis's `places`, and tell how many pixels their axis needs. */
  take(places, values) {
    const heights = values.map(this.yScale.toPlace).map((each) => (Number.isFinite(each) ? each : null));
    const [min, max] = limits(heights.filter((each) => each !== null), this.yScale);
    this.#curve = { places, heights, min, max };
    const labels = labelsOf(this.#yTicks(this.yScale.fromPlace(min), this.yScale.fromPlace(max)));
    return PIXELS.character * (1.5 + Math.max(2, ...labels.map(({ length }) => length)));
  }

  /** Draw between the places `view`, and shade the stretches `shaded`. Panels line up by sharing a `gutter`. */
  draw(view, shaded, gutter) {
    const { plot, height } = this;
    const { places, heights, min, max } = this.#curve;
    [this.#shaded, this.#gutter] = [shaded, gutter];
    plot.batch(() => {
      plot.setSize({ width: plot.root.parentElement.clientWidth, height });
      plot.setData([places, heights], false);
      plot.setScale("x", { min: view[0], max: view[1] });
      plot.setScale("y", { min, max });
    });
  }

  /** A point's distance from the surface's upper left corner, in pixels. */
  pixelOf(place, value) {
    return [this.plot.valToPos(place, "x"), this.plot.valToPos(this.yScale.toPlace(value), "y")];
  }

  #xTicks(scale, low, high) {
    const longest = resolved(high, (high - low) / 10).length;
    const each = PIXELS.character * longest + PIXELS.betweenXTicks;
    return scale.ticks(low, high, Math.max((this.plot.width - this.#gutter) / each, FEWEST_TICKS));
  }

  #yTicks(low, high) {
    return this.yScale.ticks(low, high, Math.max(this.height / PIXELS.perYTick - 1, FEWEST_TICKS));
  }

  #shade() {
    const { ctx, bbox } = this.plot;
    const shade = new Path2D();
    for (const stretch of this.#shaded) {
      const [from, to] = stretch.map((place) => this.plot.valToPos(place, "x", true));
      const short = Math.max(THINNEST_SHADE_PIXELS * uPlot.pxRatio - (to - from), 0) / 2;
      const [left, right] = [Math.max(from - short, bbox.left), Math.min(to + short, bbox.left + bbox.width)];
      if (left < right) shade.rect(left, bbox.top, right - left, bbox.height);
    }
    ctx.save();
    ctx.fillStyle = colour("--warning-shade")();
    ctx.fill(shade);
    ctx.restore();
  }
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

function axis({ label, scale }, size, ticksBetween) {
  const rule = { stroke: colour("--rule"), width: 1 };
  return {
    label,
    size,
    splits: (plot, _, low, high) => ticksBetween(scale.fromPlace(low), scale.fromPlace(high)).map(scale.toPlace),
    values: (plot, places) => (label ? labelsOf(places.map(scale.fromPlace)) : []),
    font: FONT,
    labelFont: FONT,
    labelSize: PIXELS.title,
    stroke: colour("--ink"),
    grid: rule,
    ticks: { ...rule, size: 4 },
    gap: 3,
  };
}

/** uPlot's own line cuts out whole pixel columns at a gap, and with them any spike beside it. */
function openAtGaps(plot) {
  const [places, heights] = plot.data;
  const [stroke, dot] = [new Path2D(), 1.25 * uPlot.pxRatio];
  const pixel = (at) => [plot.valToPos(places[at], "x", true), plot.valToPos(heights[at], "y", true)];
  const isKnown = (at) => (heights[at] ?? null) !== null;
  const known = [...heights.keys()].filter(isKnown);
  for (const at of known) stroke[isKnown(at - 1) ? "lineTo" : "moveTo"](...pixel(at));
  for (const at of known) {
    if (heights.length > DOTTED_BELOW && (isKnown(at - 1) || isKnown(at + 1))) continue;
    const [x, y] = pixel(at);
    stroke.moveTo(x + dot, y);
    stroke.arc(x, y, dot, 0, 2 * Math.PI);
  }
  const { left, top, width, height } = plot.bbox;
  const clip = new Path2D();
  clip.rect(left, top, width, height);
  return { stroke, clip };
}
