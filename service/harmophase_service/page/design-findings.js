// The algorithms' advice as one table, with its warnings and notes.

import { element } from "./dom.js";
import { card, notesList, warningsCard } from "./results.js";
import { number, percent, quantity, UNKNOWN } from "./wording.js";

function rangesOf({ ranges }) {
  return ranges.map((ends) => ends.map((end) => end.toFixed(2)).join(" to\u00a0")).join(", ") || "none";
}

const eitherSign = (text) => (text === UNKNOWN ? text : `±${text}`);

/** Each row is a name, a unit, what to show for an algorithm, and perhaps for which algorithms it is needed. */
const ROWS = [
  ["Recommended ψm", "rad", ({ advice }) => rangesOf(advice)],
  ["Best ψm", "rad", ({ advice }) => number(advice.best_psi_m, 4)],
  ["Total error at the best", "rad", ({ advice }) => number(advice.best_error)],
  ["Working ψm", "rad", ({ psiM }) => number(psiM, 4)],
  ["Error from Δψ", "rad", ({ alone }) => errorOf(alone.amplitude)],
  ["Error from Δθ", "rad", ({ alone }) => errorOf(alone.startPhase)],
  ["Error from motion", "rad", ({ alone }) => errorOf(alone.motion)],
  ["Error from the bench", "rad", ({ alone }) => errorOf(alone.bench), ({ alone }) => alone.bench],
  ["Noise", "rad RMS", ({ alone }) => number(alone.noise?.noise_rms, 2)],
  ["Tolerance of ψm", "", ({ tolerance }) => eitherSign(percent(tolerance?.delta_psi))],
  ["Tolerance of θ", "rad", ({ tolerance }) => eitherSign(number(tolerance?.delta_theta))],
  ["Weights", "", ({ algorithm, saveWeights }) => (saveWeights ? weightsButton(algorithm, saveWeights) : UNKNOWN)],
];

const ROUNDING = 1e-12;
const errorOf = (reply) => number(reply?.error > 0 && reply.error < ROUNDING ? 0 : reply?.error, 2);

function weightsButton(algorithm, onclick) {
  const ariaLabel = `Download the weights of ${algorithm} as CSV`;
  return element("button", { type: "button", className: "quiet", ariaLabel, onclick }, "CSV");
}

function table(studies) {
  const head = ["Algorithm", ...studies.map(({ algorithm }) => algorithm)];
  const rows = ROWS.filter(([, , , isNeeded]) => !isNeeded || studies.some(isNeeded)).map(([name, unit, cell]) => {
    const title = element("th", { scope: "row" }, `${name} `, element("span", { className: "unit" }, unit));
    return element("tr", {}, title, ...studies.map((study) => element("td", {}, cell(study))));
  });
  const columns = element("tr", {}, ...head.map((name) => element("th", { scope: "col" }, name)));
  const made = element("table", {}, element("thead", {}, columns), element("tbody", {}, ...rows));
  return element("div", { className: "scroller" }, made);
}

/** Each note once, with the names of its algorithms unless it holds for all. */
function notesOf(studies) {
  // Without a range, the first note is among the warnings.
  const distinct = new Set(studies.flatMap(({ advice }) => advice.notes.slice(advice.ranges.length ? 0 : 1)));
  return [...distinct].map((note) => {
    const names = studies.filter(({ advice }) => advice.notes.includes(note)).map(({ algorithm }) => algorithm);
    return names.length === studies.length ? note : `${names.join(", ")}: ${note}`;
  });
}

function warningsOf({ algorithm, advice, alone, tolerance }) {
  const warnings = [advice, ...Object.values(alone), tolerance].flatMap((reply) => reply?.warnings ?? []);
  if (!advice.ranges.length) warnings.unshift({ code: "no range", message: advice.notes[0] });
  return warnings.map(({ code, message }) => ({ code, message: `${algorithm}: ${message}` }));
}

export function comparison(studies, values) {
  const limited = "max_error" in values;
  const title = limited ? `For an error within ${quantity(values.max_error, "rad")}` : "By the paper's rule";
  const notes = [...notesOf(studies), ...(limited ? [] : ["Give a largest error to see the tolerances."])];
  return [warningsCard(studies.flatMap(warningsOf)), card("advice", title, table(studies), notesList(notes))];
}

/** The plots' alternative texts. */
export function describePlots({ algorithm, advice }) {
  return {
    budget: `The error budget of ${algorithm} by source against ψm. Recommended ψm: ${rangesOf(advice)}.`,
    error: `The analytic and the simulated phase error of ${algorithm} against ψm, with the guard bands.`,
    tolerance: `The largest Δψ and Δθ that ${algorithm} tolerates, against ψm.`,
  };
}
