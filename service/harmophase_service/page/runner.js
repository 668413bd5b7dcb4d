// One piece of work at a time for a view: the newest wins, and its progress and refusals are shown.

import { Refusal } from "./api.js";
import { clearRefusals, showRefusal } from "./fields.js";
import { inPageWords } from "./glossary.js";
import { accessForm, askForKey } from "./service.js";

const TYPING_PAUSE_MS = 400;
const SECOND_MS = 1000;

export class Runner {
  #controller = new AbortController();
  #timer;
  #clock;

  /** `work(watcher)` gives the closing status line. `results` has `outdate()` and `hide()`. */
  constructor(view, results, work) {
    this.form = view.querySelector("form");
    this.status = view.querySelector(".status");
    Object.assign(this, { results, work });
    this.form.addEventListener("submit", (event) => {
      event.preventDefault();
      this.now();
    });
    this.status.querySelector("[data-stop]").addEventListener("click", () => {
      this.#supersede();
      this.#say("stopped", "Stopped. Anything greyed out is out of date.");
      this.form.querySelector(".primary").focus({ preventScroll: true });
    });
  }

  /** Run once the typing pauses. What is on show is out of date from this moment. */
  soon() {
    this.#supersede();
    this.results.outdate();
    this.#say("working", "Out of date. Updating…");
    this.#timer = setTimeout(() => this.now(), TYPING_PAUSE_MS);
  }

  async now() {
    this.results.outdate();
    if ((await this.run(this.work)) === "failed") this.results.hide();
  }

  /** Run `work` in place of whatever is running. Gives "done", "failed" or "superseded". */
  async run(work) {
    const { signal } = this.#supersede();
    let [label, share] = ["Working…", undefined];
    const report = (news = "", done = share) => signal.aborted || this.#say("working", `${label} ${news}`, done);
    const step = (text, done) => {
      [label, share] = [`${text}…`, done];
      report();
    };
    clearRefusals(this.form);
    clearRefusals(accessForm);
    report();
    this.#countSeconds();
    try {
      const closing = await work({ signal, report, step });
      signal.throwIfAborted();
      this.#say("done", closing);
      return "done";
    } catch (error) {
      if (signal.aborted) return "superseded";
      this.#fail(error);
      return "failed";
    }
  }

  #fail(error) {
    if (!(error instanceof Refusal)) reportError(error);
    if (error.parameter === "api_key") askForKey();
    showRefusal(error.parameter === "api_key" ? accessForm : this.form, error);
    this.#say("failed", `No result. ${inPageWords(error.message)}`);
  }

  /** The service cannot tell how far it is, so the time shows that work goes on. */
  #countSeconds() {
    const start = performance.now();
    const show = () => {
      this.status.querySelector("time").textContent = `${Math.round((performance.now() - start) / SECOND_MS)} s`;
    };
    this.#clock = setInterval(show, SECOND_MS);
  }

  #stopCounting() {
    clearInterval(this.#clock);
    this.status.querySelector("time").textContent = "";
  }

  #supersede() {
    this.#stopCounting();
    clearTimeout(this.#timer);
    this.#controller.abort();
    return (this.#controller = new AbortController());
  }

  #say(state, text, share) {
    const [bar, line, , stop] = this.status.children;
    if (state !== "working") this.#stopCounting();
    this.status.dataset.state = state;
    bar.hidden = stop.hidden = state !== "working";
    if (share) bar.value = share;
    else bar.removeAttribute("value");
    if (line.textContent !== text.trim()) line.textContent = text.trim();
  }
}
