// A demodulation in words and figures: its warnings, its main tone and its calibration.

import { element } from "./dom.js";
import { card, notesList, warningsCard } from "./results.js";
import { measurement, number, percent, quantity } from "./wording.js";

/** Nearly every record ends within a window. Among the warnings, that would dull the ones that matter. */
const isRoutine = ({ code }) => code === "leftover_samples";
const CALIBRATION_TITLES = { once: "Calibration", track: "Calibration at the start", saved: "Saved calibration" };

export function findings(summary, mode) {
  const { warnings, calibration } = summary;
  const cards = [toneCard(summary), calibration && calibrationCard(calibration, CALIBRATION_TITLES[mode])];
  return [
    warningsCard(warnings.filter((warning) => !isRoutine(warning))),
    element("div", { className: "summaries" }, ...cards),
  ];
}

/** Each row is a name, a value and perhaps a remark. */
function figures(rows) {
  const entry = ([name, value, remark]) => {
    const detail = remark && element("span", { className: "hint" }, remark);
    return element("div", {}, element("dt", {}, name), element("dd", {}, element("strong", {}, value), detail));
  };
  return element("dl", { className: "figures" }, ...rows.filter(Boolean).map(entry));
}

const frequencyOf = ({ tone, frequency_unit }) =>
  quantity(tone.frequency, frequency_unit === "Hz" ? "Hz" : "cycles/sample", 4);

function toneCard(summary) {
  const { tone, noSpectrum, warnings } = summary;
  const content = tone
    ? figures([
        ["Frequency", frequencyOf(summary)],
        ["Amplitude, peak", quantity(tone.amplitude, "rad")],
        ["THD", quantity(tone.thd_db, "dB")],
        ["SINAD", quantity(tone.sinad_db, "dB")],
      ])
    : element("p", {}, noSpectrum ?? "No tone stands out from the noise.");
  return card("tone", "Main tone", content, notesList(warnings.filter(isRoutine).map(({ message }) => message)));
}

function calibrationCard(calibration, title) {
  const { uncertainty, predicted_error: predicted } = calibration;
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
  ];
  return card("calibration", title, figures(rows));
}

/** The plots' alternative texts. */
export function describePlots(fileName, summary) {
  const { tone, calibration } = summary;
  const main = tone
    ? `The main tone is ${quantity(tone.amplitude, "rad")} at ${frequencyOf(summary)}.`
    : "No tone stands out.";
  const misfit = calibration ? ` The calibration's misfit is ${percent(calibration.residual, 2)}.` : "";
  return {
    phase: `The phase of ${fileName} against time. ${main}`,
    spectrum: `The phase's spectral density against frequency. ${main}`,
    fit: `The quadratures against the unit circle, and one period's samples over the model.${misfit}`,
    drift: "The tracked ψm, θ and samples a period against time.",
  };
}
