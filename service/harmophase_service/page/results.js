// The parts that both views' results are made of: a frame that can go stale, plots and warnings.

import { fetchBlob, isAboutValues } from "./api.js";
import { element } from "./dom.js";

function setStale(part, stale) {
  part.classList.toggle("stale", stale);
  part.inert = stale;
}

export class Results {
  constructor(view) {
    this.view = view;
    this.frame = view.querySelector(".results");
    this.findings = view.querySelector(".findings");
  }

  /** Grey out everything. Each part comes back when its new content does. */
  outdate() {
    for (const part of this.view.querySelectorAll(".findings, .plot, .downloads")) setStale(part, true);
  }

  hide() {
    this.frame.hidden = true;
  }

  show(...findings) {
    this.findings.replaceChildren(...findings.filter(Boolean));
    this.findings.hidden = !this.findings.children.length;
    for (const part of this.view.querySelectorAll(".findings, .downloads")) setStale(part, false);
    this.frame.hidden = false;
  }
}

export function plotRequest(request, plot) {
  return { ...request, query: { ...request.query, format: "svg", plot } };
}

export class Plot {
  #url;

  constructor(name) {
    this.name = name;
    this.figure = element("figure", { className: "card plot" });
    this.figure.dataset.plot = name;
    this.say("Drawing…");
  }

  say(text) {
    this.#fill(null, element("p", {}, text));
  }

  show(blob, alt) {
    const url = URL.createObjectURL(blob);
    const link = element("a", { href: url, download: `${this.name}.svg` }, "SVG");
    link.setAttribute("aria-label", `Download the ${this.name} plot as SVG`);
    this.#fill(url, element("img", { src: url, alt }), link);
  }

  /** A plot that the service refuses says why, and leaves the other results standing. */
  async draw(request, plot, alt, watcher) {
    try {
      this.show((await fetchBlob(plotRequest(request, plot), watcher)).blob, alt);
    } catch (error) {
      if (!isAboutValues(error)) throw error;
      this.say(`No ${plot} plot. ${error.message}`);
    }
  }

  #fill(url, ...content) {
    if (this.#url) URL.revokeObjectURL(this.#url);
    this.#url = url;
    this.figure.replaceChildren(...content);
    setStale(this.figure, false);
  }
}

export function card(className, title, ...content) {
  return element("section", { className: `card ${className}` }, element("h2", {}, title), ...content);
}

export function warningsCard(warnings) {
  const distinct = [...new Map(warnings.map((each) => [each.code + each.message, each])).values()];
  if (!distinct.length) return null;
  const items = distinct.map(({ code, message }) => element("li", {}, element("code", {}, code), " ", message));
  const title = distinct.length === 1 ? "Warning" : `${distinct.length} warnings`;
  const made = card("warnings", `⚠ ${title}`, element("ul", {}, ...items));
  made.setAttribute("role", "alert");
  return made;
}

export function notesList(notes) {
  const items = notes.map((note) => element("li", {}, note));
  return items.length ? element("ul", { className: "notes hint" }, ...items) : null;
}
