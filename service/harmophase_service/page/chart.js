// A card with evenly spaced values to zoom into: one or more panels over one x axis, a cursor and buttons.

import { Drawing } from "./chart-drawing.js";
import { element } from "./dom.js";
import { listenToGestures } from "./gestures.js";
import { Plot } from "./results.js";
import { resolved } from "./scales.js";
import { landmarksOf } from "./thinning.js";

const FEWEST_STEPS = 4;
const STEPS_AROUND_A_STRETCH = 12;
/** Each button's name, its sign, and the ends of the new view as shares of the present one. */
const MOVES = [
  ["Pan left", "←", -0.5, 0.5],
  ["Pan right", "→", 0.5, 1.5],
  ["Zoom in", "+", 0.25, 0.75],
  ["Zoom out", "−", -0.5, 1.5],
];
const OVERLAYS = ["selection", "cursor", "cursor-dot"];

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

export class Chart extends Plot {
  #content;
  #drawing;
  #landmarks;
  /** The ends of the whole and of what is on show, as places on the x axis. */
  #whole;
  #view;
  /** The indices that the first panel draws. */
  #drawn = [];
  #pointed = null;
  #frame;

  constructor(name) {
    super(name);
    this.picture = element("div", { role: "img" });
    this.reading = element("p", { className: "reading" });
    new ResizeObserver(() => this.#redraw()).observe(this.picture);
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => this.#redraw());
  }

  /**
   * The card has a `title`. `x` has the `first` value, the `step`, a `unit`, a `label` and a `scale`. Each of the
   * `curves` has `values`, a `label`, a `scale` and a `height` in pixels. `shaded` lists ranges of x, `read(index)`
   * words one point, and a `guide` stands below. `figure` is the service's drawing of the same, if any, for download.
   */
  explore(content, figure, alt) {
    const { x, curves } = content;
    this.#drawing?.remove();
    [this.#content, this.#drawn, this.#pointed] = [content, [], null];
    this.#whole = this.#view = [this.#placeOf(0), this.#placeOf(Math.max(curves[0].values.length - 1, 1))];
    this.picture.ariaLabel = alt;
    const guide = content.guide && element("p", {}, content.guide);
    this.fill(figure, this.#header(), this.picture, element("footer", { className: "hint" }, this.reading, guide));
    this.#landmarks = curves.map(({ values }) => landmarksOf(values));
    this.#drawing = new Drawing(this.picture, x, curves);
    for (const { surface } of this.#drawing.panels) {
      surface.append(...OVERLAYS.map((className) => element("div", { className, hidden: true })));
      listenToGestures(surface, this);
    }
    this.#redraw();
  }

  /** Zoom to a range of x, with enough around it to see what it departs from. */
  zoomTo([from, to]) {
    const { scale, step } = this.#content.x;
    const around = Math.max(to - from, STEPS_AROUND_A_STRETCH * step);
    this.#setView(scale.toPlace(from - around), scale.toPlace(to + around));
    this.figure.scrollIntoView({ block: "nearest" });
  }

  showAll() {
    this.#setView(...this.#whole);
  }

  move(left, right) {
    return this.#setView(this.#placeAt(left), this.#placeAt(right));
  }

  select(from, to) {
    const [left, right] = [Math.min(from, to), Math.max(from, to)].map((at) => 100 * clamp(at, 0, 1));
    for (const box of this.picture.querySelectorAll(".selection")) {
      box.hidden = left === right;
      Object.assign(box.style, { left: `${left}%`, width: `${right - left}%` });
    }
  }

  /** Read the drawn point that is nearest to a position, or say what is on show if that is null. */
  point(at) {
    this.#pointed = at;
    const { x, read } = this.#content;
    const [low, high] = this.#view;
    const distance = (index) => Math.abs(this.#placeOf(index) - this.#placeAt(at));
    const isInView = (index) => low <= this.#placeOf(index) && this.#placeOf(index) <= high;
    const inView = at === null ? [] : this.#drawn.filter(isInView);
    const index = inView.reduce((best, each) => (distance(each) < distance(best) ? each : best), inView[0]);
    const worded = (place) => resolved(x.scale.fromPlace(place), x.step / 2);
    this.reading.textContent =
      index === undefined
        ? `Showing ${worded(low)} to ${worded(high)} ${x.unit}`
        : `${worded(this.#placeOf(index))} ${x.unit}: ${read(index)}`;
    for (const panel of this.#drawing.panels) {
      const [line, dot] = panel.surface.querySelectorAll(".cursor, .cursor-dot");
      [line.hidden, dot.hidden] = [index === undefined, true];
      if (line.hidden) continue;
      const [left, bottom] = this.#drawing.sharesOf(panel, this.#placeOf(index), panel.values[index]);
      dot.hidden = !Number.isFinite(bottom);
      line.style.left = dot.style.left = `${100 * left}%`;
      dot.style.bottom = `${100 * bottom}%`;
    }
  }

  #header() {
    const button = (name, text, onclick) =>
      element("button", { type: "button", className: "quiet", title: name, ariaLabel: name, onclick }, text);
    const buttons = MOVES.map(([name, sign, left, right]) => button(name, sign, () => this.move(left, right)));
    const tools = element("div", { role: "group", ariaLabel: `View of the ${this.name}` }, ...buttons);
    tools.append(button("Show all", "All", () => this.showAll()));
    return element("header", {}, element("h2", {}, this.#content.title), tools);
  }

  #placeAt(share) {
    return this.#view[0] + share * (this.#view[1] - this.#view[0]);
  }

  #placeOf(index) {
    const { scale, first, step } = this.#content.x;
    return scale.toPlace(first + step * index);
  }

  #indexAt(place) {
    const { scale, first, step } = this.#content.x;
    return (scale.fromPlace(place) - first) / step;
  }

  /** Keep the view within the whole and wider than a few values. Tells whether it has changed. */
  #setView(low, high) {
    const [first, last] = this.#whole;
    const middle = clamp((low + high) / 2, first, last);
    const narrowest = this.#placeOf(this.#indexAt(middle) + FEWEST_STEPS) - middle;
    const width = Math.min(Math.max(high - low, narrowest), last - first);
    const start = clamp(middle - width / 2, first, last - width);
    const view = width === last - first ? this.#whole : [start, start + width];
    if (view.every((end, side) => end === this.#view[side])) return false;
    this.#view = view;
    this.#redraw();
    return true;
  }

  /** Draw once a frame, however many events come in between. */
  #redraw() {
    cancelAnimationFrame(this.#frame);
    this.#frame = requestAnimationFrame(() => this.picture.clientWidth && this.#draw());
  }

  #draw() {
    const { x, curves, shaded = [] } = this.#content;
    const columns = this.picture.clientWidth;
    // The outer edges lie beyond the view, so that the line runs on to the frame.
    const edges = Array.from({ length: columns + 1 }, (_, column) => {
      const index = Math[column ? "ceil" : "floor"](this.#indexAt(this.#placeAt(column / columns)));
      return clamp(index, 0, curves[0].values.length - 1);
    });
    const kept = this.#landmarks.map((landmarks) => landmarks(edges));
    const points = curves.map(({ values }, row) => ({
      places: kept[row].map((index) => this.#placeOf(index)),
      values: kept[row].map((index) => values[index]),
    }));
    this.#drawing.draw(this.#view, points, shaded.map((ends) => ends.map(x.scale.toPlace)));
    this.#drawn = kept[0];
    this.point(this.#pointed);
  }
}
