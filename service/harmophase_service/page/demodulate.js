// The Demodulate view: from the form to the calls, and from their replies to the screen.

import { fetchBlob, fetchJson, isAboutValues, Refusal } from "./api.js";
import { CurlPanel } from "./curl.js";
import { describePlots, findings } from "./demodulate-findings.js";
import { byId, element, saveFile } from "./dom.js";
import { EXAMPLE } from "./example.js";
import { pick, textsOf } from "./fields.js";
import { Recording } from "./recording.js";
import { Plot, plotRequest, Results, warningsCard } from "./results.js";
import { Runner } from "./runner.js";
import { connect } from "./service.js";
import { derivedName } from "./wording.js";

const NOMINAL = ["psi_m", "theta", "modulation_frequency", "samples_per_period"];
const READING = ["dtype", "channels", "channel", "sample_rate", "algorithm", "order"];
const OUTPUT = ["wavelength", "passes", "decimate"];
const MOST_SAMPLES_AS_JSON = 200_000;
const MODE_HINTS = {
  once: "Nominal values are optional: the samples tell.",
  track: "Follows ψm, θ and N along the record.",
  off: "Used as typed. ψm is required.",
  saved: "A calibration downloaded here earlier.",
};

const view = byId("demodulate-view");
const form = view.querySelector("form");
const results = new Results(view);
const curl = new CurlPanel(view);
const plots = Object.fromEntries(["signal", "phase", "spectrum", "fit", "drift"].map((n) => [n, new Plot(n)]));
const runner = new Runner(view, results, work);
const recording = new Recording(form, () => {
  results.hide();
  for (const plot of Object.values(plots)) plot.say("Drawing…");
  showMode();
  runner.now();
});
/** The last calibration, with the file and the query that it was measured for. */
let measured = {};
/** What the downloads give: the request behind the phase on show, and its calibration. */
let shown = {};

function showMode() {
  const mode = form.elements.calibrate.value;
  byId("mode-hint").textContent = MODE_HINTS[mode];
  byId("stated").hidden = byId("stated").disabled = mode === "saved";
  byId("saved").hidden = mode !== "saved";
}

function showPlots(...names) {
  view.querySelector(".plots").replaceChildren(...names.map((name) => plots[name].figure));
  view.querySelector(".downloads").hidden = !names.includes("phase");
}

async function work(watcher) {
  curl.show([]);
  view.querySelector(".welcome").hidden = recording.chosen;
  const algorithms = await connect(watcher);
  const choice = form.elements.algorithm;
  if (choice.length === 1) choice.append(...algorithms.map(({ name }) => element("option", {}, name)));
  if (!recording.chosen) return "";
  await recording.open(watcher);
  const texts = textsOf(form);
  if (!texts.channel) return previewChannels(watcher);
  if (recording.contents.channels.length === 1) delete texts.channel;

  const stated = statedRequest(texts);
  const output = derivedName(recording.file.name, "phase.csv");
  const csv = { ...stated, query: { ...stated.query, format: "csv" }, output };
  curl.show(recording.isExample ? [EXAMPLE, csv] : [csv]);
  const request = texts.calibrate === "once" ? await calibratedRequest(texts, watcher) : stated;

  watcher.step("Demodulating", 0.3);
  const phase = await fetchBlob(plotRequest(request, "phase"), watcher);
  const summary = await summarise(request, phase.codes, watcher);
  const alt = describePlots(recording.file.name, summary);
  const later = ["spectrum", "fit", ...(texts.calibrate === "track" ? ["drift"] : [])];
  shown = { request, output, calibration: summary.calibration };
  byId("save-phase").disabled = true;
  byId("save-calibration").hidden = !summary.calibration;
  plots.phase.show(phase.blob, alt.phase);
  showPlots("phase", ...later);
  results.show(...findings(summary, texts.calibrate));

  for (const [done, name] of later.entries()) {
    watcher.step(`Drawing the ${name}`, 0.6 + (0.4 * done) / later.length);
    // The fit needs the nominal values too, for its "before".
    const query = { ...request.query, ...(name === "fit" && pick(texts, ...NOMINAL)) };
    const route = name === "spectrum" ? "v1/spectrum" : request.route;
    await plots[name].draw({ ...request, route, query }, name, alt[name], watcher);
  }
  // Fetching the phase takes the place of the running work, so it is offered only now.
  byId("save-phase").disabled = false;
  return summary.algorithm ? `Done. The algorithm was ${summary.algorithm}.` : "Done.";
}

async function previewChannels(watcher) {
  watcher.step("Drawing the channels");
  const request = { route: "v1/inspect", query: recording.layout, file: recording.file };
  await plots.signal.draw(request, "signal", "The samples of the file's first channels against time.", watcher);
  showPlots("signal");
  results.show(warningsCard(recording.contents.warnings));
  return "Choose the channel that holds the photodetector's signal.";
}

/** The one call that does what the form says. */
function statedRequest(texts) {
  const { calibrate } = texts;
  const query = pick(texts, ...READING, ...NOMINAL, ...OUTPUT);
  const request = { route: "v1/demodulate", query, file: recording.file };
  if (calibrate === "off") return request;
  if (calibrate !== "saved") return { ...request, query: { ...query, calibrate } };
  const [calibration] = byId("calibration").files;
  if (!calibration?.size) throw new Refusal("Choose a file that holds a calibration.", "calibration");
  return { ...request, calibration };
}

/** The same as calibrate=once, but with the measuring done here, for all the calls that follow. */
async function calibratedRequest(texts, watcher) {
  const { file } = recording;
  const query = pick(texts, ...READING, ...NOMINAL);
  if (measured.file !== file || measured.query !== JSON.stringify(query)) {
    watcher.step("Calibrating");
    const calibration = asFile(await fetchJson({ route: "v1/calibrate", query, file }, watcher));
    measured = { file, query: JSON.stringify(query), calibration };
  }
  const { calibration } = measured;
  return { route: "v1/demodulate", query: pick(texts, ...READING, ...OUTPUT), file, calibration };
}

/** The tone, the calibration and the warnings. The spectrum's reply has them all and stays small. */
async function summarise(request, codes, watcher) {
  watcher.step("Finding the main tone", 0.45);
  let reply = { warnings: [] };
  try {
    reply = await fetchJson({ ...request, route: "v1/spectrum" }, watcher);
  } catch (error) {
    if (!isAboutValues(error)) throw error;
    if (recording.contents.n_samples <= MOST_SAMPLES_AS_JSON) reply = await fetchJson(request, watcher);
    reply.noSpectrum = error.message;
  }
  const unexplained = codes.filter((code) => !reply.warnings.some((warning) => warning.code === code));
  reply.warnings.push(...unexplained.map((code) => ({ code, message: "The JSON reply has the details." })));
  return reply;
}

const asFile = (reply) => new Blob([`${JSON.stringify(reply, null, 2)}\n`], { type: "application/json" });

byId("save-phase").addEventListener("click", () =>
  runner.run(async (watcher) => {
    const { request, output } = shown;
    watcher.step("Fetching the phase");
    saveFile((await fetchBlob({ ...request, query: { ...request.query, format: "csv" } }, watcher)).blob, output);
    return `Downloaded ${output}.`;
  }),
);
byId("save-calibration").addEventListener("click", () =>
  saveFile(asFile(shown.calibration), derivedName(recording.file.name, "calibration.json")),
);
form.addEventListener("input", ({ target }) => {
  showMode();
  if (recording.chosen && target.id !== "file") runner.soon();
});
showMode();

export const demodulate = { view, runner };
