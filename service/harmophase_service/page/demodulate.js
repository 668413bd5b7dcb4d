// The Demodulate view: from the form to the calls, and from their replies to the screen.

import { fetchArrays, Refusal } from "./api.js";
import { Chart } from "./chart.js";
import { CurlPanel } from "./curl.js";
import { phaseChart, spectrumChart } from "./demodulate-charts.js";
import { describePlots, findings } from "./demodulate-findings.js";
import { designFor } from "./design.js";
import { byId, element, saveFile } from "./dom.js";
import { EXAMPLE } from "./example.js";
import { textsOf } from "./fields.js";
import { phaseCsv } from "./phase-file.js";
import { loadPlotly } from "./plotly.js";
import { Recording } from "./recording.js";
import { Plot, Results, warningsCard } from "./results.js";
import { Runner } from "./runner.js";
import { connect } from "./service.js";
import { derivedName } from "./wording.js";

const CALIBRATING = ["once", "track"];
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
const plots = {
  phase: new Chart("phase", "Phase"),
  spectrum: new Chart("spectrum", "Phase spectrum"),
  fit: new Plot("fit"),
  drift: new Plot("drift"),
};
const runner = new Runner(view, results, work);
const recording = new Recording(form, () => {
  results.hide();
  showMode();
  runner.now();
});
/** The highest format of a calibration that this page reads. */
const CALIBRATION_VERSION = 2;
/** The reply of /v1/report that is on show. The downloads are made from it. */
let shown;

function showMode() {
  const mode = form.elements.calibrate.value;
  byId("mode-hint").textContent = MODE_HINTS[mode];
  byId("stated").hidden = byId("stated").disabled = mode === "saved";
  byId("saved").hidden = mode !== "saved";
  form.elements.model.disabled = !CALIBRATING.includes(mode);
}

function showPlots(...names) {
  view.querySelector(".plots").replaceChildren(...names.map((name) => plots[name].figure));
  view.querySelector(".downloads").hidden = !names.length;
}

async function work(watcher) {
  curl.show([]);
  view.querySelector(".welcome").hidden = recording.chosen;
  const algorithms = await connect(watcher);
  const choice = form.elements.algorithm;
  if (choice.length === 1) {
    choice.append(...algorithms.map(({ name, summary }) => element("option", { title: summary }, name)));
  }
  if (!recording.chosen) return "";
  await recording.open(watcher);
  const texts = textsOf(form);
  if (!texts.channel) {
    showPlots();
    results.show(warningsCard(recording.contents.warnings));
    return "Choose the channel that holds the photodetector's signal.";
  }
  if (recording.contents.channels.length === 1) delete texts.channel;

  const { query, ...files } = statedRequest(texts);
  const csv = { ...files, route: "v1/demodulate", query: { ...query, format: "csv" }, output: phaseFileName() };
  curl.show(recording.isExample ? [EXAMPLE, csv] : [csv]);
  watcher.step(query.calibrate ? "Calibrating and demodulating" : "Demodulating");
  const figures = ["phase", "spectrum", "fit", ...(query.calibrate === "track" || query.reference ? ["drift"] : [])];
  const request = { ...files, route: "v1/report", query: { ...query, figures, calibration_version: CALIBRATION_VERSION } };
  const transfers = [fetchArrays(request, watcher), loadPlotly()];
  // One that outlasted the other's failure would go on reporting its progress.
  await Promise.allSettled(transfers);
  const [report] = await Promise.all(transfers);
  watcher.signal.throwIfAborted();
  show(report, texts);
  return `Done. The algorithm was ${shown.algorithm}.`;
}

/** The query and the files of the one call that does what the form says. */
function statedRequest({ calibrate, ...texts }) {
  const query = { ...texts, ...(CALIBRATING.includes(calibrate) && { calibrate }), include: "uncertainty" };
  if (calibrate !== "saved") return { query, file: recording.file };
  const [calibration] = byId("calibration").files;
  if (!calibration?.size) throw new Refusal("Choose a file that holds a calibration.", "calibration");
  return { query, file: recording.file, calibration };
}

function show(report, texts) {
  shown = report;
  const { figures, spectrum, calibration } = report;
  const { name } = recording.file;
  const alt = describePlots(name, report);
  const actions = { zoomTo: (range) => plots.phase.zoomTo(range), toDesign: () => designFor(calibration, name) };
  byId("save-calibration").hidden = !calibration;
  showPlots(...Object.keys(figures));
  results.show(...findings(report, texts, actions));
  plots.phase.explore(phaseChart(report), figures.phase, alt.phase);
  if (spectrum.refusal) plots.spectrum.show(spectrum);
  else plots.spectrum.explore(spectrumChart(spectrum), figures.spectrum, alt.spectrum);
  for (const kind of ["fit", "drift"]) if (figures[kind]) plots[kind].show(figures[kind], alt[kind]);
}

const phaseFileName = () => derivedName(recording.file.name, "phase.csv");

byId("save-phase").addEventListener("click", () =>
  runner.run(async (watcher) => {
    watcher.step("Writing the phase");
    saveFile(await phaseCsv(shown, watcher), phaseFileName());
    return `Downloaded ${phaseFileName()}.`;
  }),
);
byId("save-calibration").addEventListener("click", () => {
  const file = new Blob([`${JSON.stringify(shown.calibration, null, 2)}\n`], { type: "application/json" });
  saveFile(file, derivedName(recording.file.name, "calibration.json"));
});
form.addEventListener("input", ({ target }) => {
  showMode();
  if (recording.chosen && target.id !== "file") runner.soon();
});
showMode();

export const demodulate = { view, runner };
