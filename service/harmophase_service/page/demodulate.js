// The Demodulate view: from the form to the calls, and from their replies to the screen.

import { fetchArrays, isAboutValues, Refusal } from "./api.js";
import { channelOf, selectionOf, titleOf } from "./channels.js";
import { Chart } from "./chart.js";
import { CurlPanel } from "./curl.js";
import { phaseChart, spectrumChart } from "./demodulate-charts.js";
import { arrayFindings, describeFigures, describePlots, findings, notable } from "./demodulate-findings.js";
import { designFor } from "./design.js";
import { byId, element, saveFile } from "./dom.js";
import { EXAMPLE } from "./example.js";
import { listed, textsOf } from "./fields.js";
import { phaseCsv } from "./phase-file.js";
import { loadPlotly } from "./plotly.js";
import { Recording } from "./recording.js";
import { Plot, Results, warningsCard } from "./results.js";
import { Runner } from "./runner.js";
import { connect } from "./service.js";
import { Waterfall } from "./waterfall.js";
import { counted, derivedName } from "./wording.js";

const CALIBRATING = ["once", "track"];
const IN_A_CALIBRATION = ["psi_m", "theta", "modulation_frequency", "samples_per_period", "model"];
/** A spectrum takes many times as long as a short channel's phase. Beyond this, only the open channel gets one. */
const MOST_SPECTRA = 64;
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
  waterfall: new Waterfall(),
  phase: new Chart("phase"),
  spectrum: new Chart("spectrum"),
  fit: new Plot("fit"),
  drift: new Plot("drift"),
};
/** The findings on the channel that is open, where there are several. */
const ofChannel = element("div", { className: "findings" });
const runner = new Runner(view, results, work);
const recording = new Recording(form, () => {
  results.hide();
  showMode();
  runner.now();
});
/** The highest format of a calibration that this page reads. */
const CALIBRATION_VERSION = 3;
/** The reply that is on show. The downloads are made from it. */
let shown;
/** The name of the channel that was opened last, which stays open when the inputs change. */
let opened;

function showMode() {
  const mode = form.elements.calibrate.value;
  byId("mode-hint").textContent = MODE_HINTS[mode];
  byId("stated").hidden = byId("stated").disabled = mode === "saved";
  byId("saved").hidden = mode !== "saved";
  form.elements.model.disabled = !CALIBRATING.includes(mode);
  const { share, beam } = form.elements;
  beam.closest(".field").hidden = beam.disabled = mode === "off";
  share.closest(".field").hidden = share.disabled = !(CALIBRATING.includes(mode) && recording.takesAll);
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
  showMode();
  const texts = textsOf(form);
  if (!texts.channel) {
    showPlots();
    results.show(warningsCard(recording.contents.warnings));
    return "Choose the channel that holds the photodetector's signal, or all channels of an array.";
  }
  if (recording.contents.channels.length === 1) delete texts.channel;

  const { query, ...files } = statedRequest(texts);
  const csv = { ...files, route: "v1/demodulate", query: { ...query, format: "csv" }, output: phaseFileName() };
  curl.show(recording.isExample ? [EXAMPLE, csv] : [csv]);
  watcher.step(query.calibrate ? "Calibrating and demodulating" : "Demodulating");
  const isArray = recording.takesAll && recording.contents.channels.length > (query.reference ? 2 : 1);
  const drift = query.calibrate === "track" || query.reference ? ["drift"] : [];
  const figures = isArray ? ["waterfall"] : ["phase", "spectrum", "fit", ...drift];
  if (!isArray && query.beam === "all") figures.push("waterfall");
  const route = isArray && recording.contents.channels.length > MOST_SPECTRA ? "v1/demodulate" : "v1/report";
  const request = { ...files, route, query: { ...query, figures, calibration_version: CALIBRATION_VERSION } };
  const transfers = [fetchArrays(request, watcher), loadPlotly()];
  // One that outlasted the other's failure would go on reporting its progress.
  await Promise.allSettled(transfers);
  const [report] = await Promise.all(transfers);
  watcher.signal.throwIfAborted();
  // Nearly every record ends within a window. Only a report leaves that warning out by itself.
  if (route !== "v1/report") report.warnings = report.warnings.filter(({ code }) => code !== "leftover_samples");
  shown = report;
  byId("save-calibration").hidden = !report.calibration;
  if (isArray || report.channels.length > 1) return showArray(report, texts, request, watcher);
  delete report.figures.waterfall;
  showAlone(report, texts);
  return closingLine();
}

const closingLine = () => `Done. The algorithm was ${shown.algorithm}.`;

/** The query and the files of the one call that does what the form says. */
function statedRequest({ calibrate, ...texts }) {
  const query = { ...texts, ...(CALIBRATING.includes(calibrate) && { calibrate }), include: "uncertainty" };
  if (texts.sensitivity) Object.assign(query, { sensitivity: listed(texts.sensitivity), include: "uncertainty,measurand" });
  if (calibrate !== "saved") return { query, file: recording.file };
  const [calibration] = byId("calibration").files;
  if (!calibration?.size) throw new Refusal("Choose a file that holds a calibration.", "calibration");
  return { query, file: recording.file, calibration };
}

function showAlone(report, texts) {
  showPlots(...Object.keys(report.figures));
  results.show(...findingsOf(report, texts));
  showCharts(report, "");
}

/** Every channel's phase is at hand, so opening one is immediate and keeps what the channels share. */
function showArray(report, texts, request, watcher) {
  const { channels: names, figures, phase_uncertainty: uncertainties } = report;
  const showChannel = (own) => {
    ofChannel.replaceChildren(...findingsOf(own, texts).filter(Boolean));
    showCharts(own, ` · ${titleOf(opened)}`);
  };
  const open = async (channel, watcher) => {
    const own = channelOf(report, channel);
    opened = names[channel];
    plots.waterfall.markOpen(channel);
    showChannel(own);
    if (!own.spectrum && own.phase.some(Number.isFinite)) showChannel(await withSpectrum(own, request, watcher));
    return closingLine();
  };
  showPlots("waterfall", "phase", "spectrum");
  // The beams of one channel share its fit and its drift.
  const common = ["fit", "drift"].filter((kind) => figures[kind]);
  view.querySelector(".plots").append(ofChannel, ...common.map((kind) => plots[kind].figure));
  showFigures(report);
  results.show(arrayFindings(report));
  const alt = `The ${counted(names.length, report.rows ? "beam" : "channel")} of ${recording.file.name} against time, as one image.`;
  const warned = new Set(notable(report).map(({ channel }) => channel));
  plots.waterfall.offer(figures.waterfall, alt, names, warned, (channel) => runner.run((own) => open(channel, own)));
  const first = names.includes(opened) ? names.indexOf(opened) : uncertainties.findIndex(Number.isFinite);
  return open(Math.max(first, 0), watcher);
}

/** One channel's report with the spectrum that it has under its part of the array's calibration. */
async function withSpectrum(own, { query: asked, file }, watcher) {
  const query = { ...asked, ...selectionOf(own), ...(own.sensitivity && { sensitivity: own.sensitivity }) };
  const calibration = own.calibration && new Blob([JSON.stringify(own.calibration)]);
  for (const name of ["figures", "include", "share", ...(calibration ? IN_A_CALIBRATION : [])]) delete query[name];
  if (query.calibrate === "once") delete query.calibrate;
  plots.spectrum.say("Computing the spectrum…");
  watcher.step("Computing the channel's spectrum");
  try {
    const spectrum = await fetchArrays({ route: "v1/spectrum", query, file, calibration }, watcher);
    const known = new Set(["leftover_samples", ...own.warnings.map(({ code }) => code)]);
    return { ...own, spectrum, warnings: [...own.warnings, ...spectrum.warnings.filter(({ code }) => !known.has(code))] };
  } catch (error) {
    if (!isAboutValues(error)) throw error;
    return { ...own, spectrum: { refusal: { detail: error.message } } };
  }
}

function findingsOf(report, texts) {
  const toDesign = () => designFor(report.calibration, recording.file.name);
  return findings(report, texts, { zoomTo: (range) => plots.phase.zoomTo(range), toDesign });
}

/** Of one channel. `suffix` ends the charts' titles. */
function showCharts(report, suffix) {
  const { figures, spectrum } = report;
  const alt = describePlots(recording.file.name, report);
  plots.phase.explore(phaseChart(report, suffix), figures.phase, alt.phase);
  if (spectrum?.refusal) plots.spectrum.show(spectrum);
  else if (!spectrum?.asd.some(Number.isFinite)) plots.spectrum.say("This channel has no spectrum.");
  else plots.spectrum.explore(spectrumChart(report, suffix), figures.spectrum, alt.spectrum);
  showFigures(report);
}

function showFigures({ figures, calibration }) {
  const alt = describeFigures(calibration);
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
  const saved = Array.isArray(shown.calibration) ? { calibrations: shown.calibration } : shown.calibration;
  const file = new Blob([`${JSON.stringify(saved, null, 2)}\n`], { type: "application/json" });
  saveFile(file, derivedName(recording.file.name, "calibration.json"));
});
form.addEventListener("input", ({ target }) => {
  showMode();
  if (recording.chosen && target.id !== "file") runner.soon();
});
showMode();

export const demodulate = { view, runner };
