// The service's image of all channels, in which a click or the keyboard opens one.

import { titleOf } from "./channels.js";
import { element } from "./dom.js";
import { Plot } from "./results.js";

/** Where the channels lie in the service's SVG, as a CSS box. */
function areaOf(svg) {
  const numbers = (pattern) => svg.match(pattern)[1].match(/[\d.]+/g).map(Number);
  const [, , width, height] = numbers(/viewBox="([^"]*)"/);
  const [left, bottom, right, , , top] = numbers(/<g id="channels">\s*<path d="([^"]*)"/);
  const shares = [top / height, 1 - right / width, 1 - bottom / height, left / width];
  return shares.map((share) => `${100 * share}%`).join(" ");
}

export class Waterfall extends Plot {
  #choice = element("select", { id: "opened-channel", onchange: () => this.#onOpen(this.#choice.selectedIndex) });
  #mark = element("div", { className: "opened" });
  #onOpen;

  constructor() {
    super("waterfall");
  }

  /** `warned` is a set of channels. `onOpen` takes a channel's index. */
  offer(figure, alt, names, warned, onOpen) {
    this.#onOpen = onOpen;
    const option = (name, channel) => element("option", {}, `${titleOf(name)}${warned.has(channel) ? " ⚠" : ""}`);
    this.#choice.replaceChildren(...names.map(option));
    const label = element("label", { htmlFor: this.#choice.id }, "Open channel");
    const hint = element("span", { className: "hint" }, "Or click the image. The arrow keys step.");
    this.show(figure, alt);
    if (figure.svg) {
      const picture = element("div", { className: "picture" }, this.figure.firstChild, this.#surface(figure, names));
      this.figure.prepend(picture);
    }
    this.figure.append(element("footer", {}, label, this.#choice, hint));
  }

  markOpen(channel) {
    const share = 100 / this.#choice.length;
    this.#choice.selectedIndex = channel;
    Object.assign(this.#mark.style, { top: `${channel * share}%`, height: `${share}%` });
  }

  #surface({ svg }, names) {
    const surface = element("div", { className: "rows" }, this.#mark);
    surface.style.inset = areaOf(svg);
    const channelAt = ({ clientY }) => {
      const { top, height } = surface.getBoundingClientRect();
      return Math.min(Math.max(Math.floor((names.length * (clientY - top)) / height), 0), names.length - 1);
    };
    surface.addEventListener("pointermove", (event) => (surface.title = titleOf(names[channelAt(event)])));
    surface.addEventListener("click", (event) => {
      this.#onOpen(channelAt(event));
      this.#choice.focus({ preventScroll: true });
    });
    return surface;
  }
}
