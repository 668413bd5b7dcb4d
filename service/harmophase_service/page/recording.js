// The recording in hand: where it comes from, and what the service finds in it.

import { fetchBlob, fetchJson } from "./api.js";
import { titleOf } from "./channels.js";
import { byId, element } from "./dom.js";
import { EXAMPLE, NOMINAL } from "./example.js";
import { pick, textsOf } from "./fields.js";
import { Plot } from "./results.js";
import { counted, quantity } from "./wording.js";

export class Recording {
  file = null;
  isExample = false;
  /** The reply of /v1/inspect. */
  contents = null;
  #inspectedAs;
  /** It stays on show when demodulation is refused, since the samples often tell why. */
  #plot = new Plot("signal");

  /** `onChange` is called when another recording is chosen. */
  constructor(form, onChange) {
    Object.assign(this, { form, onChange });
    byId("example").addEventListener("click", () => this.#take(null));
    byId("file").addEventListener("change", ({ target }) => {
      if (target.files.length) this.#take(target.files[0]);
      // Otherwise choosing the same file again, after it has changed, would raise no event.
      target.value = "";
    });
    this.#acceptDrops();
    this.#plot.figure.hidden = true;
    document.querySelector(".takeaway").before(this.#plot.figure);
  }

  get chosen() {
    return this.isExample || this.file !== null;
  }

  get takesAll() {
    return byId("all-channels")?.selected ?? false;
  }

  /** How to read the file, as a query. */
  get layout() {
    return pick(textsOf(this.form), "dtype", "channels");
  }

  /** Make the example if it is wanted, and inspect the file unless that has been done. */
  async open(watcher) {
    if (!this.file) {
      watcher.step("Making the example");
      this.file = new File([await fetchBlob(EXAMPLE, watcher)], EXAMPLE.output);
    }
    const query = this.layout;
    if (this.contents && this.#inspectedAs === JSON.stringify(query)) return;
    watcher.step("Reading the file");
    this.#describe(null);
    const request = { route: "v1/inspect", query: { ...query, figures: "signal" }, file: this.file };
    this.#describe(await fetchJson(request, watcher));
    this.#inspectedAs = JSON.stringify(query);
  }

  /** Take a file, or the example for null. */
  #take(file) {
    const fields = this.form.elements;
    if (!file) this.form.reset();
    for (const [name, value] of Object.entries(NOMINAL)) {
      // The example's values must not pass for those of the user's own modulator.
      if (!file || this.isExample) fields[name].value = file ? "" : value;
    }
    // Nor may one file's binary layout be forced on the next.
    fields.dtype.value = fields.channels.value = "";
    byId("binary").open = false;
    [this.file, this.isExample] = [file, !file];
    byId("file-name").textContent = file ? file.name : EXAMPLE.output;
    this.#describe(null);
    this.onChange();
  }

  #describe(contents) {
    this.contents = contents;
    const { channel, reference, sample_rate } = this.form.elements;
    const channels = contents?.channels ?? [];
    const options = channels.map(({ name, unit, n_samples }) =>
      element("option", { value: name }, `${titleOf(name)}${unit ? ` (${unit})` : ""} · ${counted(n_samples, "sample")}`),
    );
    const references = options.length > 1 ? options.map((option) => option.cloneNode(true)) : [];
    reference.replaceChildren(element("option", { value: "" }, "None"), ...references);
    reference.closest(".field").hidden = !references.length;
    if (options.length > 1) {
      // A channel's own name goes before the keyword, which the service reads in any case of letters.
      const value = ["all", "ALL", "aLL"].find((word) => channels.every(({ name }) => name !== word));
      const all = element("option", { value, id: "all-channels" }, `All ${counted(channels.length, "channel")}`);
      options.unshift(element("option", { value: "" }, "Choose a channel…"), all);
    }
    channel.replaceChildren(...options);
    channel.closest(".field").hidden = !contents;
    const rate = contents?.sample_rate && quantity(contents.sample_rate, "Hz", 9);
    sample_rate.placeholder = !contents ? "" : rate ? `${rate}, from the file` : "not in the file: type it";
    const facts = contents && [contents.format, counted(channels.length, "channel"), rate || "no sample rate"];
    byId("file-facts").textContent = facts ? facts.join(" · ") : "Not read yet";
    this.#plot.figure.hidden = !contents;
    if (contents) this.#plot.show(contents.figures.signal, "The samples of the file's first channels against time.");
  }

  #acceptDrops() {
    const onFiles = (type, listener) =>
      addEventListener(type, (event) => {
        // The field for a saved calibration takes its own drops.
        if (!event.dataTransfer?.types.includes("Files") || event.target.id === "calibration") return;
        event.preventDefault();
        document.body.classList.toggle("dragging", type === "dragover");
        listener?.(event.dataTransfer.files[0]);
      });
    onFiles("dragover");
    onFiles("dragleave");
    onFiles("drop", (file) => {
      location.hash = "demodulate";
      if (file) this.#take(file);
    });
  }
}
