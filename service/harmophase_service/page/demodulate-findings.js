// A demodulation in words and figures: its warnings, its main tone, its calibration and the bench's faults.

import { benchCard } from "./bench-report.js";
import { frequencyUnit, placesOf, quantityOf } from "./demodulate-charts.js";
import { element } from "./dom.js";
import { inPageWords } from "./glossary.js";
import { card, summarised, warningsCard } from "./results.js";
import { measurement, number, percent, quantity } from "./wording.js";

/** The page always picks a channel by its name, and says on the tone's card if there is none. */
const NEEDLESS = ["channel_name_is_index", "no_tone"];
const CALIBRATION_TITLES = { once: "Calibration", track: "Calibration at the start", saved: "Saved calibration" };

export const notable = ({ warnings }) => warnings.filter(({ code }) => !NEEDLESS.includes(code));

/** What stands above the waterfall of several channels. */
export const arrayFindings = (report) => warningsCard(summarised(notable(report), report.channels));

/** Of one channel. `asked` holds the form's texts. `zoomTo` takes a range of time, and `toDesign` opens the Design view. */
export function findings(report, asked, { zoomTo, toDesign }) {
  const { calibration } = report;
  const cards = [toneCard(report), calibration && calibrationCard(calibration, CALIBRATION_TITLES[asked.calibrate])];
  return [
    warningsCard(notable(report), (item, ranges) => leadTo(item, placesOf(report, ranges), zoomTo)),
    element("div", { className: "summaries" }, ...cards),
    calibration && sourcesCard(calibration, report.rows?.[0][1] ?? 0),
    calibration && benchCard(calibration, asked.model !== "basic", toDesign),
  ];
}

/** Each click on a warning shows the next of its places. */
function leadTo(item, places, zoomTo) {
  if (!places.length) return;
  let next = 0;
  const label = () => (places.length > 1 ? `Show place ${next + 1} of ${places.length}` : "Show the place");
  const button = element("button", { type: "button", className: "quiet" }, label());
  item.append(" ", button);
  item.classList.add("located");
  item.addEventListener("click", () => {
    zoomTo(places[next]);
    next = (next + 1) % places.length;
    button.textContent = label();
  });
}

/** Each row is a name, a value and perhaps a remark. */
function figures(rows) {
  const entry = ([name, value, remark]) => {
    const detail = remark && element("span", { className: "hint" }, remark);
    return element("div", {}, element("dt", {}, name), element("dd", {}, element("strong", {}, value), detail));
  };
  return element("dl", { className: "figures" }, ...rows.filter(Boolean).map(entry));
}

const frequencyOf = (spectrum) => quantity(spectrum.tone.frequency, frequencyUnit(spectrum), 4);

function inItsUnit(report, phase, digits) {
  const { unit, radians } = quantityOf(report);
  return quantity((phase ?? NaN) / radians, unit, digits);
}

function toneCard(report) {
  const { spectrum, phase_uncertainty: uncertainty } = report;
  const { name } = quantityOf(report);
  const { tone, refusal } = spectrum ?? {};
  const rows = [
    tone && ["Frequency", frequencyOf(spectrum)],
    tone && ["Amplitude, peak", inItsUnit(report, tone.amplitude)],
    tone && ["THD", quantity(tone.thd_db, "dB")],
    tone && ["SINAD", quantity(tone.sinad_db, "dB")],
    ["Uncertainty", inItsUnit(report, uncertainty, 2), "RMS, of one value"],
  ];
  const reason = refusal ? inPageWords(refusal.detail) : "No tone stands out from the noise.";
  const absent = spectrum && !tone && element("p", {}, reason);
  return card("tone", tone ? `${name} and its main tone` : name, figures(rows), absent);
}

function calibrationCard(calibration, title) {
  const { uncertainty, predicted_error: predicted, amplitude_fluctuation: fluctuation, leak_error: leak } = calibration;
  const measured = (label, name, unit) => [
    label,
    measurement(calibration[name], uncertainty?.[name], unit),
    uncertainty?.[name] > 0 && `± ${number(uncertainty[name], 1)}`,
  ];
  const rows = [
    measured("Amplitude ψm", "psi_m", "rad"),
    measured("Start phase θ", "theta", "rad"),
    measured("Samples a period N", "samples_per_period", ""),
    calibration.modulation_frequency && measured("Modulation", "modulation_frequency", "Hz"),
    ["Misfit", percent(calibration.residual, 2), "of the fringe"],
    Number.isFinite(predicted) && ["Error avoided", quantity(predicted, "rad", 2), "by calibrating"],
    fluctuation > 0 && ["Fluctuation of Um", percent(fluctuation, 2), "RMS; fading does no harm"],
    leak > 0 && ["Error if it is a leak", quantity(leak, "rad", 2), "RMS, from a second sensor"],
  ];
  return card("calibration", calibration.beams?.length ? `${title}, beam 0` : title, figures(rows));
}

/** All that falls on the detector, if that is more than one beam. `open` is the beam on show. */
function sourcesCard(calibration, open) {
  const { beams = [], interference = [], sample_rate: rate } = calibration;
  if (!beams.length && !interference.length) return null;
  const size = ({ amplitude }) => percent(amplitude / calibration.amplitude);
  const pace = ({ samples_per_period: period }) => (rate ? quantity(rate / period, "Hz", 6) : `N ${number(period, 6)}`);
  const rows = [calibration, ...beams].map((beam, index) => [
    `Beam ${index}${index === open ? ", on show" : ""}`,
    size(beam),
    `ψm ${quantity(beam.psi_m, "rad", 4)}, ${pace(beam)}`,
  ]);
  rows.push(...interference.map((spur) => ["Interfering sine", size(spur), pace(spur)]));
  return card("beams", "On the detector, as shares of beam 0", figures(rows));
}

/** The charts' alternative texts. */
export function describePlots(fileName, report) {
  const { spectrum } = report;
  const name = quantityOf(report).name.toLowerCase();
  const tone = spectrum?.tone;
  const main = tone
    ? `The main tone is ${inItsUnit(report, tone.amplitude)} at ${frequencyOf(spectrum)}.`
    : spectrum ? "No tone stands out." : "";
  return {
    phase: `The ${name} of ${fileName} against time. ${main}`,
    spectrum: `The ${name}'s spectral density against frequency. ${main}`,
  };
}

/** Those of the service's figures. */
export function describeFigures(calibration) {
  const misfit = calibration ? ` The calibration's misfit is ${percent(calibration.residual, 2)}.` : "";
  return {
    fit: `The quadratures against the unit circle, and one period's samples over the model.${misfit}`,
    drift: "The tracked ψm, θ and samples a period against time.",
  };
}
