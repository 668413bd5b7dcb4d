// The parts that both views' results are made of: a frame that can go stale, plots and warnings.

import { fetchBlob, isAboutValues } from "./api.js";
import { bareMessage, inRanges, titleOf } from "./channels.js";
import { element } from "./dom.js";
import { inPageWords } from "./glossary.js";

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
    for (const part of this.view.querySelectorAll(".findings, .results .plot, .downloads")) setStale(part, true);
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

export class Plot {
  #url;

  constructor(name) {
    this.name = name;
    this.figure = element("figure", { className: "card plot" });
    this.figure.dataset.plot = name;
    this.say("Drawing…");
  }

  say(text) {
    this.fill(null, element("p", { className: "absent" }, inPageWords(text)));
  }

  /** `figure` holds the service's `svg`, or its `refusal`, which leaves the other results standing. */
  show(figure, alt) {
    if (figure.refusal) return this.say(`No ${this.name} plot. ${figure.refusal.detail}`);
    const image = element("img", { alt });
    this.fill(figure, image);
    image.src = this.#url;
  }

  /** Ask the service for the plot, and show it. */
  async draw(request, plot, alt, watcher) {
    let figure;
    try {
      const query = { ...request.query, format: "svg", plot };
      figure = { svg: await fetchBlob({ ...request, query }, watcher) };
    } catch (error) {
      if (!isAboutValues(error)) throw error;
      figure = { refusal: { detail: error.message } };
    }
    this.show(figure, alt);
  }

  /** Show the content, with a link to download the figure if there is one. */
  fill(figure, ...content) {
    if (this.#url) URL.revokeObjectURL(this.#url);
    this.#url = figure?.svg && URL.createObjectURL(new Blob([figure.svg], { type: "image/svg+xml" }));
    const ariaLabel = `Download the ${this.name} plot as SVG`;
    const link = this.#url && element("a", { href: this.#url, download: `${this.name}.svg`, ariaLabel }, "SVG");
    this.figure.replaceChildren(...content, link ?? "");
    setStale(this.figure, false);
  }
}

export function card(className, title, ...content) {
  return element("section", { className: `card ${className}` }, element("h2", {}, title), ...content);
}

/** The warnings of the channels `names`, one for each code. It says `where` it holds, and has the first message. */
export function summarised(warnings, names) {
  const codes = new Map();
  for (const warning of warnings) (codes.get(warning.code) ?? codes.set(warning.code, []).get(warning.code)).push(warning);
  return [...codes].map(([code, alike]) => {
    const [first] = alike;
    const channels = alike.map(({ channel }) => channel).filter(Number.isInteger);
    const differ = Number.isInteger(first.channel) && new Set(alike.map(bareMessage)).size > 1;
    const where = channels.length && inRanges(channels, names);
    return { code, where, message: `${differ ? `${titleOf(names[first.channel])}: ` : ""}${bareMessage(first)}` };
  });
}

/** `locate(item, ranges)` may add a way to the places that a warning names. */
export function warningsCard(warnings, locate) {
  const distinct = [...new Map(warnings.map((each) => [each.code + each.message, each])).values()];
  if (!distinct.length) return null;
  const items = distinct.map(({ code, message, ranges, where }) => {
    const channels = where && element("strong", {}, `${where}. `);
    const item = element("li", {}, element("code", {}, code), " ", channels, inPageWords(message));
    if (ranges?.length) locate?.(item, ranges);
    return item;
  });
  const title = distinct.length === 1 ? "Warning" : `${distinct.length} warnings`;
  const made = card("warnings", `⚠ ${title}`, element("ul", {}, ...items));
  made.setAttribute("role", "alert");
  return made;
}

export function notesList(notes) {
  const items = notes.map((note) => element("li", {}, inPageWords(note)));
  return items.length ? element("ul", { className: "notes hint" }, ...items) : null;
}
